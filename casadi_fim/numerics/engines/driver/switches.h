/* Finding where a step first crosses a switch, and crossing it. switching/functions.py describes the functions. */

enum { LEVEL, SLOPE, LOW, HIGH, MODE, TILT, ROWS };
enum { MOST_DOUBTS = 4000, DOUBT_DEPTH = 1 << 24 }; /* in one step */

/* On the jets read last. */
static void watch(Pass *p, double t, const double *y, const double *rate, double *rows) {
    Work *w = p->work; /* Where a branch ends with its switch, the motion may not get far past it. */
    call(p, WATCH, t, y, w->constants, rate, w->left_domain ? NULL : w->slack, rows);
}

static void watch_here(Pass *p, double *rows) {
    read_jets(p, p->time);
    find_rate(p, p->time, p->y, p->work->probe_rates);
    watch(p, p->time, p->y, p->work->probe_rates, rows);
}

/* Leaves y in the probe. */
static void watch_in_step(Pass *p, double tau, double *rows) {
    Work *w = p->work;
    p->code->cvodes->CVodeGetDky(w->memory, tau, 0, w->probe);
    p->code->cvodes->CVodeGetDky(w->memory, tau, 1, w->probe_rate);
    for (int64_t i = 0; p->backward && i < p->code->size; i++) w->probe_rates[i] = -w->probe_rates[i];
    read_jets(p, to_time(w, tau));
    watch(p, to_time(w, tau), w->probe_values, w->probe_rates, rows);
}

static int is_outside(double level, const double *rows, int64_t k, int64_t count) {
    return level < rows[LOW * count + k] || level > rows[HIGH * count + k];
}

static int64_t first_crossed(const double *rows, int64_t count) {
    for (int64_t k = 0; k < count; k++)
        if (is_outside(rows[k], rows, k, count)) return k;
    return -1;
}

/* Whether a level may leave and come back between two points: whether a tangent does, by the middle. */
static int is_doubtful(const double *from, const double *to, double duration, int64_t count) {
    for (int64_t k = 0; k < count; k++)
        if (to[LOW * count + k] < to[HIGH * count + k] &&
            (is_outside(from[k] + from[SLOPE * count + k] * duration / 2, to, k, count) ||
             is_outside(to[k] - to[SLOPE * count + k] * duration / 2, to, k, count)))
            return 1;
    return 0;
}

/* The next break of any curve, or else `end`. */
static double next_break(Pass *p, double tau, double end) {
    for (Curve *c = p->curves; p->code->switches_read_channels && c < p->curves + p->curve_count; c++) {
        int64_t i = count_before(c, to_time(p->work, tau), !p->backward) - p->backward;
        while (i >= 0 && i <= c->pieces && to_tau(p->work, c->breaks[i]) <= tau) i += p->backward ? -1 : 1;
        if (i >= 0 && i <= c->pieces) end = fmin(end, to_tau(p->work, c->breaks[i]));
    }
    return end;
}

/* Searches the last step, which began at `clear`, where `seen` was watched. If it crosses a switch, the step is cut
 * back to just past that, `beyond` is what was watched there, and `short_of` is y just before. */
static int cut_at_crossing(Pass *p, double clear) {
    Work *w = p->work;
    const int64_t count = p->code->switch_count, size = p->code->size;
    const double length = w->tau - clear;
    double crossed = INFINITY, stride = length;
    for (int doubts = 0; clear < w->tau;) {
        const double end = crossed < INFINITY ? clear + (crossed - clear) / 2 : w->tau;
        const double tau = next_break(p, clear, fmin(end, fmax(clear + stride, nextafter(clear, INFINITY))));
        if (crossed < INFINITY && (crossed - clear < 1e-17 * length || to_time(w, end) == to_time(w, clear) ||
                                   to_time(w, end) == to_time(w, crossed)))
            break;
        watch_in_step(p, tau, w->ahead);
        if (first_crossed(w->ahead, count) >= 0) {
            crossed = tau, copy(w->beyond, w->ahead, ROWS * count);
        } else if (doubts < MOST_DOUBTS && tau - clear > length / DOUBT_DEPTH &&
                   is_doubtful(w->seen, w->ahead, (tau - clear) * w->direction, count)) {
            stride = (tau - clear) / 2, doubts += tau - clear > 4 * DBL_EPSILON * tau ? 1 : MOST_DOUBTS;
        } else {
            stride *= 2, clear = tau, copy(w->seen, w->ahead, ROWS * count);
        }
    }
    if (crossed == INFINITY) return 0;
    p->code->cvodes->CVodeGetDky(w->memory, clear, 0, w->probe);
    copy(w->short_of, w->probe_values, size);
    p->code->cvodes->CVodeGetDky(w->memory, w->tau = crossed, 0, w->y);
    return 1;
}

static void add_jump(Pass *p, const double *new_modes, double which) {
    Work *w = p->work;
    const double *sides[] = {p->y, w->short_of}; /* A branch may have a value on one side only. */
    for (int side = 0; p->code->functions[JUMP] && side < 2; side++)
        if (!call(p, JUMP, p->time, sides[side], w->constants, new_modes, &which, w->change) &&
            all_finite(w->change, p->code->size)) {
            for (int64_t i = 0; i < p->code->size; i++) p->y[i] += w->change[i];
            return;
        }
}

/* Appends a row to the turns, whose room doubles at each power of two. */
static int note_turn(Pass *p, const double *new_modes, int64_t which) {
    const Work *w = p->work;
    const int64_t size = p->code->size, jets = 3 * w->channel_count, count = p->code->switch_count;
    p->turn_width = 2 + size + jets + 2 * count;
    if (!(p->turn_count & (p->turn_count - 1))) {
        double *larger = realloc(p->turns, (2 * p->turn_count + 1) * p->turn_width * sizeof(double));
        if (!larger) return NO_MEMORY;
        p->turns = larger;
    }
    double *row = p->turns + p->turn_count++ * p->turn_width;
    row[0] = p->time, row[1] = which;
    copy(row += 2, p->y, size), copy(row + size, w->jets, jets);
    copy(row + size + jets, w->modes, count), copy(row + size + jets + count, new_modes, count);
    return 0;
}

/* Switches that change together are taken in turn, as each moves with the unknowns in its own way. */
static int cross(Pass *p) {
    Work *w = p->work;
    const int64_t count = p->code->switch_count;
    double *rows = w->beyond, *new_modes = w->ahead, *proposed = w->spare_constants + p->constant_count;
    p->crossing_times[p->crossings++] = p->time;
    read_jets(p, p->time);
    for (int64_t k, turn = 0; turn < 2 * count && (k = first_crossed(rows, count)) >= 0; turn++) {
        const double heading = rows[MODE * count + k] - w->modes[k], approach = rows[SLOPE * count + k];
        const double *tilts = rows + TILT * count, same = p->code->same_tilt * fabs(tilts[k]);
        for (int64_t i = 0; i < count; i++)
            proposed[i] = i == k || fabs(tilts[i] - tilts[k]) < same ? rows[MODE * count + i] : w->modes[i];
        call(p, SETTLE, p->time, p->y, w->spare_constants, rows, NULL, new_modes);
        if (p->stored && note_turn(p, new_modes, k)) return NO_MEMORY;
        add_jump(p, new_modes, k);
        copy(w->modes, new_modes, count);
        w->left_domain = 0;
        watch_here(p, rows);
        const int rebounds = heading * approach * w->direction > 0 && rows[SLOPE * count + k] * approach < 0;
        if ((w->rebounds[k] = rebounds ? w->rebounds[k] + 1 : 0) >= p->code->most_rebounds) return SLIDING;
    }
    copy(w->seen, rows, ROWS * count);
    return 0;
}

/* At a restart, after which y and the channels may differ from what was `seen`. */
static void settle(Pass *p) {
    Work *w = p->work;
    read_jets(p, p->time);
    call(p, SETTLE, p->time, p->y, w->constants, w->seen, NULL, w->ahead);
    copy(w->modes, w->ahead, p->code->switch_count);
    w->left_domain = 0;
    watch_here(p, w->seen);
}
