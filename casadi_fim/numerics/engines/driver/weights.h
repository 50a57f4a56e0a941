/* The weights of CVODES's error test. passes.py describes a `Watch`, and its `levels` is the twin of this. */

static const double UNRISEN = 1e-12;

static void find_levels(Pass *p, const double *y, double *levels) {
    const int64_t n = p->code->block_size;
    for (int64_t i = 0; i < n; i++) levels[i] = 1;
    for (const double *row = p->watch; row < p->watch + p->watch_count * (1 + 2 * n); row += 1 + 2 * n) {
        const double *members = row + 1, *scope = members + n;
        double level = 0;
        for (int64_t i = 0; i < n; i++) {
            if (!members[i]) continue;
            const double peak = fmax(p->highs[i], -p->lows[i]), size = fmax(peak, p->sizes[i]);
            level = fmax(level, peak < UNRISEN * size ? UNRISEN : fmax(fabs(y[i]), row[0]) / size);
        }
        for (int64_t i = 0; level < 1 && i < n; i++)
            if (scope[i] && level < levels[i]) levels[i] = level;
    }
}

static int weigh(Vector y, Vector result, void *data) {
    Pass *p = data;
    const Code *code = p->code;
    const double *values = entries(y);
    double *weights = entries(result), *levels = p->work->levels;
    find_levels(p, values, levels);
    copy(weights, p->work->absolute, code->size);
    for (const int64_t *slots = code->slots; slots < code->slots + code->block_size * code->block_count;)
        for (int64_t i = 0; i < code->block_size; i++, slots++)
            if (*slots >= 0) weights[*slots] *= levels[i];
    for (int64_t i = 0; i < code->size; i++) weights[i] = 1 / (p->tolerance * fabs(values[i]) + weights[i] + 1e-250);
    return 0;
}
