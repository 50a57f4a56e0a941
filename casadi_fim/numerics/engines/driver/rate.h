/* Reading the curves, and calling the generated functions. */

/* The number of breaks before t, or also at t. */
static int64_t count_before(const Curve *c, double t, int inclusive) {
    int64_t low = 0, high = c->pieces + 1;
    while (low < high) {
        int64_t middle = (low + high) / 2;
        if (c->breaks[middle] < t || (inclusive && c->breaks[middle] == t)) low = middle + 1;
        else high = middle;
    }
    return low;
}

static int64_t clamp(int64_t value, int64_t low, int64_t high) { return value < low ? low : value > high ? high : value; }

/* Confines reading to the pieces between two times, so that no rounding reads across a jump. */
static void confine_curves(Pass *p, double from, double to) {
    for (Curve *c = p->curves; c < p->curves + p->curve_count; c++) {
        c->first = clamp(count_before(c, fmin(from, to), 1) - 1, 0, c->pieces - 1);
        c->last = clamp(count_before(c, fmax(from, to), 0) - 1, c->first, c->pieces - 1);
        c->piece = p->backward ? c->last : c->first;
    }
}

/* Moves to the piece that holds t, and tells how far through it that is. */
static double seek(Curve *c, double t) {
    while (c->piece < c->last && t >= c->breaks[c->piece + 1]) c->piece++;
    while (c->piece > c->first && t < c->breaks[c->piece]) c->piece--;
    return (t - c->breaks[c->piece]) / (c->breaks[c->piece + 1] - c->breaks[c->piece]);
}

WIDE static void read_channels(Pass *p, double t) {
    double *values = p->work->jets;
    for (Curve *c = p->curves; c < p->curves + p->curve_count; values += c++->channels) {
        double s = seek(c, t);
        s = s < 0 ? 0 : s > 1 ? 1 : s;
        const int64_t channels = c->channels, order = c->order;
        const double *coefficients = c->coefficients + c->piece * order * channels;
        EACH(channels, Part value = {0};
             for (int64_t k = order - 1; k >= 0; k--) value = value * s + AT(coefficients + k * channels);
             AT(values) = value);
    }
}

/* The channels, and after them their first and their second derivatives. */
static void read_jets(Pass *p, double t) {
    double *slopes = p->work->jets + p->work->channel_count;
    read_channels(p, t);
    for (Curve *c = p->curves; c < p->curves + p->curve_count; slopes += c++->channels) {
        const double s = seek(c, t), speed = s < 0 || s > 1 ? 0 : 1 / (c->breaks[c->piece + 1] - c->breaks[c->piece]);
        const double *coefficients = c->coefficients + c->piece * c->order * c->channels;
        for (int64_t j = 0; j < c->channels; j++) {
            double slope = 0, bend = 0;
            for (int64_t k = c->order - 1; k > 0; k--) {
                bend = bend * s + slope;
                slope = slope * s + k * coefficients[k * c->channels + j];
            }
            slopes[j] = slope * speed, slopes[p->work->channel_count + j] = bend * speed * speed;
        }
    }
}

/* On the channels read last. Not zero if it fails. */
static int call(Pass *p, int function, double t, const double *y, const double *constants, const double *fifth,
                const double *sixth, double *result) {
    Work *w = p->work;
    const double **a = w->arguments;
    a[0] = &t, a[1] = y, a[2] = w->jets, a[3] = constants, a[4] = fifth, a[5] = sixth, w->results[0] = result;
    return p->code->functions[function](a, w->results, w->kernel_integers, w->kernel_reals, 0);
}

/* The modes that the levels have at this very point. `modes` may not overlap the work's constants. */
static void find_modes(Pass *p, double t, const double *y, double *modes) {
    for (int64_t k = 0; k < p->code->switch_count; k++) modes[k] = NAN;
    call(p, SETTLE, t, y, p->work->constants, modes, NULL, modes);
}

/* dy/dt, on the channels read last. Not zero if it is not finite. */
static int find_rate(Pass *p, double t, const double *y, double *rate) {
    Work *w = p->work;
    if (!call(p, RATE, t, y, w->constants, NULL, NULL, rate) && all_finite(rate, p->code->size)) return 0;
    if (p->code->switch_count) { /* A branch such as sqrt(x) may not go on past its switch. */
        w->left_domain = 1;
        find_modes(p, t, y, w->spare_constants + p->constant_count);
        if (!call(p, RATE, t, y, w->spare_constants, NULL, NULL, rate) && all_finite(rate, p->code->size)) return 0;
    }
    p->last_nan_step = p->steps;
    return 1;
}

/* dy/dtau. To CVODES, 1 is a failure that a shorter step may mend. */
static int evaluate(Pass *p, double tau, const double *y, double *rate) {
    const double t = p->work->origin + p->work->direction * tau;
    read_channels(p, t);
    if (find_rate(p, t, y, rate)) return 1;
    const int64_t negated = p->backward * p->code->size;
    EACH(negated, AT(rate) = -AT(rate));
    return 0;
}

static int rate_for_cvodes(double tau, Vector y, Vector rate, void *data) {
    Pass *p = data;
    return evaluate(p, tau, entries(y), entries(rate));
}

/* Not zero if the new y is not finite. */
static int find_event(Pass *p, double t, const double *y, const double *data, double *new_y) {
    confine_curves(p, t, t);
    read_channels(p, t);
    return call(p, EVENT, t, y, p->constants, data, NULL, new_y) || !all_finite(new_y, p->code->size);
}
