/* CasADi's CVODES has no direct linear solver, so Newton steps use GMRES, preconditioned with the LU factors of
 * I - gamma J for the kernel's leading block J. A difference quotient is accurate enough for that. */
static int difference_block(Pass *p, double tau, const double *y, const double *rate, double *moved, double *changed) {
    const int64_t n = p->code->block_size;
    memcpy(moved, y, p->code->size * sizeof *y);
    for (int64_t j = 0; j < n; j++) {
        double step = 1e-8 * fmax(fabs(y[j]), 1e-2 * p->sizes[j]);
        moved[j] = y[j] + step;
        if (evaluate(p, tau, moved, changed)) return 1;
        for (int64_t i = 0; i < n; i++) p->work->jacobian[i * n + j] = (changed[i] - rate[i]) / step;
        moved[j] = y[j];
    }
    return 0;
}

static int factor_block(double tau, Vector y, Vector rate, int reuse, int *fresh, double gamma, void *data,
                        Vector spare1, Vector spare2, Vector spare3) {
    Pass *p = data;
    double *(*values)(Vector) = p->code->cvodes->N_VGetArrayPointer, *a = p->work->factors;
    const int64_t n = p->code->block_size;
    (void)spare3;
    *fresh = !reuse;
    if (!reuse && difference_block(p, tau, values(y), values(rate), values(spare1), values(spare2))) return 1;
    for (int64_t i = 0; i < n * n; i++) a[i] = (i % (n + 1) == 0) - gamma * p->work->jacobian[i];
    for (int64_t k = 0; k < n; k++) {
        int64_t pivot = k;
        for (int64_t i = k + 1; i < n; i++)
            if (fabs(a[i * n + k]) > fabs(a[pivot * n + k])) pivot = i;
        if (a[pivot * n + k] == 0) return 1;
        p->work->pivots[k] = pivot;
        for (int64_t j = 0; j < n; j++) {
            double held = a[k * n + j];
            a[k * n + j] = a[pivot * n + j], a[pivot * n + j] = held;
        }
        for (int64_t i = k + 1; i < n; i++) {
            double multiple = a[i * n + k] /= a[k * n + k];
            for (int64_t j = k + 1; multiple != 0 && j < n; j++) a[i * n + j] -= multiple * a[k * n + j];
        }
    }
    return 0;
}

static int solve_blocks(double tau, Vector y, Vector rate, Vector residual, Vector solution, double gamma,
                        double accuracy, int side, void *data, Vector spare) {
    Pass *p = data;
    const int64_t n = p->code->block_size;
    const double *a = p->work->factors;
    double *all = p->code->cvodes->N_VGetArrayPointer(solution), *z = p->work->column;
    (void)tau, (void)y, (void)rate, (void)gamma, (void)accuracy, (void)side, (void)spare;
    memmove(all, p->code->cvodes->N_VGetArrayPointer(residual), p->code->size * sizeof *z);
    for (const int64_t *slots = p->code->slots; slots < p->code->slots + n * p->code->block_count; slots += n) {
        for (int64_t i = 0; i < n; i++) z[i] = slots[i] < 0 ? 0 : all[slots[i]];
        for (int64_t i = 0; i < n; i++) {
            double value = z[p->work->pivots[i]];
            z[p->work->pivots[i]] = z[i];
            for (int64_t j = 0; j < i; j++) value -= a[i * n + j] * z[j];
            z[i] = value;
        }
        for (int64_t i = n - 1; i >= 0; i--) {
            double value = z[i];
            for (int64_t j = i + 1; j < n; j++) value -= a[i * n + j] * z[j];
            z[i] = value / a[i * n + i];
            if (slots[i] >= 0) all[slots[i]] = z[i];
        }
    }
    return 0;
}
