/* Steps the CVODES that ships inside CasADi through a pass, on a generated right-hand side.
 * native.py holds the mirror of each public struct, and all policy: this file only steps, samples and stores.
 * CVODES runs in each segment's own time `tau`, which counts up from 0 whichever way the pass goes. */
#include <float.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

enum { ADAMS = 1, BDF = 2, FUNCTIONAL = 1, NEWTON = 2, ONE_STEP = 2, LEFT_PRECONDITIONER = 1 }; /* CVODES 2.x */
enum { FINISHED = 0, PAUSED = 1, STALLED = -100, NO_MEMORY = -101, NOT_FINITE = -102 };
enum { ORDER = 5, KRYLOV_DIMENSION = 8 };

typedef void *Vector;
typedef int (*Generated)(const double **, double **, long long *, double *, int);
typedef int (*WorkSizes)(long long *, long long *, long long *, long long *);
typedef int (*Rate)(double, Vector, Vector, void *);
typedef int (*Factor)(double, Vector, Vector, int, int *, double, void *, Vector, Vector, Vector);
typedef int (*Solve)(double, Vector, Vector, Vector, Vector, double, double, int, void *, Vector);

typedef struct {
    Vector (*N_VMake_Serial)(long, double *);
    double *(*N_VGetArrayPointer)(Vector);
    void (*N_VDestroy)(Vector);
    void *(*CVodeCreate)(int, int);
    int (*CVodeInit)(void *, Rate, double, Vector);
    int (*CVodeReInit)(void *, double, Vector);
    void (*CVodeFree)(void **);
    int (*CVodeSVtolerances)(void *, double, Vector);
    int (*CVodeSetUserData)(void *, void *);
    int (*CVodeSetErrFile)(void *, void *);
    int (*CVodeSetMaxErrTestFails)(void *, int);
    int (*CVodeSetMaxConvFails)(void *, int);
    int (*CVodeSetStopTime)(void *, double);
    int (*CVode)(void *, double, Vector, double *, int);
    int (*CVodeGetDky)(void *, double, int, Vector);
    int (*CVodeGetNumNonlinSolvConvFails)(void *, long *);
    int (*CVSpgmr)(void *, int, int);
    int (*CVSpilsSetPreconditioner)(void *, Factor, Solve);
} Cvodes;

typedef struct {
    const double *breaks, *coefficients;
    int64_t pieces, order, channels;
    int64_t first, last, piece; /* the pieces that the segment overlaps, and the one used last */
} Curve;

typedef struct {
    const Cvodes *cvodes;
    Generated kernel, event;
    WorkSizes kernel_work, event_work;
    const int64_t *slots;
    Curve *curves;
    const double *constants, *sizes, *edges, *fences, *sample_times, *event_times, *event_data, *nodes, *to_coefficients;
    double *y, *lows, *highs, *jumps, *samples, *before_events, *piece_ends, *piece_coefficients;
    double tolerance, time;
    int64_t size, block_size, block_count, curve_count, edge_count, fence_count, sample_count, stored;
    int64_t event_count, event_width, backward, stiff;
    int64_t steps, convergence_failures, last_nan_step, pieces;
    struct Work *work;
} Pass;

typedef struct Work {
    void *memory;
    Vector y, probe, tolerances;
    double *probe_values, *channels, *node_values, *jacobian, *factors, *column, *kernel_reals;
    const double **arguments;
    double **results;
    long long *kernel_integers;
    int64_t *pivots;
    int64_t edges_done, events_done, samples_done, fence, earlier_failures, idle_steps;
    double origin, finish, direction, length, tau;
    int in_segment;
} Work;

/* The index of the k-th of `count` ascending items that the pass meets. */
static int64_t met(const Pass *p, int64_t k, int64_t count) { return p->backward ? count - 1 - k : k; }

static double to_tau(const Work *w, double t) { return (t - w->origin) * w->direction; }

static double *read_curve(Curve *c, double t, double *values) {
    while (c->piece < c->last && t >= c->breaks[c->piece + 1]) c->piece++;
    while (c->piece > c->first && t < c->breaks[c->piece]) c->piece--;
    double s = (t - c->breaks[c->piece]) / (c->breaks[c->piece + 1] - c->breaks[c->piece]);
    s = s < 0 ? 0 : s > 1 ? 1 : s;
    const int64_t channels = c->channels, order = c->order;
    const double *coefficients = c->coefficients + c->piece * order * channels;
    for (int64_t j = 0; j < channels; j++) {
        double value = 0;
        for (int64_t k = order - 1; k >= 0; k--) value = value * s + coefficients[k * channels + j];
        values[j] = value;
    }
    return values + channels;
}

static int evaluate(Pass *p, double tau, const double *y, double *rate) {
    Work *w = p->work;
    double t = w->origin + w->direction * tau, *channels = w->channels, total = 0;
    for (int64_t i = 0; i < p->curve_count; i++) channels = read_curve(p->curves + i, t, channels);
    w->arguments[0] = &t, w->arguments[1] = y, w->arguments[2] = w->channels, w->arguments[3] = p->constants;
    w->results[0] = rate;
    int failed = p->kernel(w->arguments, w->results, w->kernel_integers, w->kernel_reals, 0);
    const double direction = w->direction;
    for (int64_t i = 0; i < p->size; i++) total += rate[i] *= direction;
    if (!failed && isfinite(total)) return 0;
    p->last_nan_step = p->steps;
    return 1; /* recoverable: CVODES tries a shorter step */
}

static int rate_for_cvodes(double tau, Vector y, Vector rate, void *data) {
    Pass *p = data;
    return evaluate(p, tau, p->cvodes->N_VGetArrayPointer(y), p->cvodes->N_VGetArrayPointer(rate));
}

/* CasADi's CVODES has no direct linear solver, so Newton steps use GMRES, preconditioned with the LU factors of
 * I - gamma J for the kernel's leading block J. A difference quotient is accurate enough for that. */
static int difference_block(Pass *p, double tau, const double *y, const double *rate, double *moved, double *changed) {
    const int64_t n = p->block_size;
    memcpy(moved, y, p->size * sizeof *y);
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
    double *(*values)(Vector) = p->cvodes->N_VGetArrayPointer, *a = p->work->factors;
    const int64_t n = p->block_size;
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
    const int64_t n = p->block_size;
    const double *a = p->work->factors;
    double *all = p->cvodes->N_VGetArrayPointer(solution), *z = p->work->column;
    (void)tau, (void)y, (void)rate, (void)gamma, (void)accuracy, (void)side, (void)spare;
    memmove(all, p->cvodes->N_VGetArrayPointer(residual), p->size * sizeof *z);
    for (const int64_t *slots = p->slots; slots < p->slots + n * p->block_count; slots += n) {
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

static void track_range(Pass *p) {
    for (int64_t i = 0; i < p->size; i++) {
        p->lows[i] = p->y[i] < p->lows[i] ? p->y[i] : p->lows[i];
        p->highs[i] = p->y[i] > p->highs[i] ? p->y[i] : p->highs[i];
    }
}

/* Whether the pass has come to the next of these times. */
static int is_due(const Pass *p, const double *times, int64_t done, int64_t count) {
    return done < count && (times[met(p, done, count)] - p->time) * p->work->direction <= 0;
}

static void sample_here(Pass *p, int last) {
    Work *w = p->work;
    while (w->samples_done < p->sample_count && (last || is_due(p, p->sample_times, w->samples_done, p->sample_count)))
        memcpy(p->samples + met(p, w->samples_done++, p->sample_count) * p->size, p->y, p->size * sizeof(double));
}

static int apply_events(Pass *p, int last) {
    Work *w = p->work;
    while (w->events_done < p->event_count && (last || is_due(p, p->event_times, w->events_done, p->event_count))) {
        const int64_t index = met(p, w->events_done++, p->event_count);
        double *before = memcpy(p->before_events + index * p->size, p->y, p->size * sizeof(double));
        double *channels = w->channels, total = 0;
        for (Curve *c = p->curves; c < p->curves + p->curve_count; c++) {
            c->first = c->last = c->piece = clamp(count_before(c, p->time, 1) - 1, 0, c->pieces - 1);
            channels = read_curve(c, p->time, channels);
        }
        w->arguments[0] = &p->time, w->arguments[1] = before, w->arguments[2] = w->channels;
        w->arguments[3] = p->constants, w->arguments[4] = p->event_data + index * p->event_width, w->results[0] = p->y;
        int failed = p->event(w->arguments, w->results, w->kernel_integers, w->kernel_reals, 0);
        for (int64_t i = 0; i < p->size; i++) total += p->y[i];
        if (failed || !isfinite(total)) return p->last_nan_step = p->steps, NOT_FINITE;
        track_range(p);
    }
    return 0;
}

static void pass_edge(Pass *p) {
    Work *w = p->work;
    if (!is_due(p, p->edges, w->edges_done, p->edge_count) || ++w->edges_done == p->edge_count || !p->jumps) return;
    const double *jump = p->jumps + met(p, w->edges_done - 1, p->edge_count - 1) * p->size;
    for (int64_t i = 0; i < p->size; i++) p->y[i] += jump[i];
}

/* In ascending time, an instant holds samples, then events, then the jump. */
static int pass_instant(Pass *p) {
    const int last = p->work->edges_done == p->edge_count - 1 && is_due(p, p->edges, p->edge_count - 1, p->edge_count);
    if (p->backward) pass_edge(p);
    else sample_here(p, last);
    if (apply_events(p, last)) return NOT_FINITE;
    if (p->backward) sample_here(p, last);
    else pass_edge(p);
    track_range(p);
    return 0;
}

/* A segment runs to the next edge or event. */
static int enter_segment(Pass *p) {
    Work *w = p->work;
    w->origin = p->time, w->finish = p->edges[met(p, w->edges_done, p->edge_count)];
    if (w->events_done < p->event_count) {
        double event = p->event_times[met(p, w->events_done, p->event_count)];
        if (to_tau(w, event) < to_tau(w, w->finish)) w->finish = event;
    }
    const double low = fmin(w->origin, w->finish), high = fmax(w->origin, w->finish);
    w->length = high - low, w->tau = 0, w->in_segment = 1, w->earlier_failures = p->convergence_failures;
    for (Curve *c = p->curves; c < p->curves + p->curve_count; c++) { /* so that no rounding reads across a jump */
        c->first = clamp(count_before(c, low, 1) - 1, 0, c->pieces - 1);
        c->last = clamp(count_before(c, high, 0) - 1, c->first, c->pieces - 1);
        c->piece = p->backward ? c->last : c->first;
    }
    return p->cvodes->CVodeReInit(w->memory, 0, w->y);
}

static double next_stop(Pass *p) {
    Work *w = p->work;
    while (w->fence < p->fence_count && to_tau(w, p->fences[met(p, w->fence, p->fence_count)]) <= w->tau) w->fence++;
    if (w->fence + 1 >= p->fence_count) return w->length;
    double stop = to_tau(w, p->fences[met(p, w->fence + 1, p->fence_count)]);
    return stop < w->length * (1 - 1e-6) ? stop : w->length;
}

static void take_samples(Pass *p) {
    Work *w = p->work;
    for (; w->samples_done < p->sample_count; w->samples_done++) {
        int64_t index = met(p, w->samples_done, p->sample_count);
        double tau = to_tau(w, p->sample_times[index]);
        if (tau > w->tau || (p->sample_times[index] - w->finish) * w->direction >= 0) return;
        p->cvodes->CVodeGetDky(w->memory, tau > 0 ? tau : 0, 0, w->probe);
        memcpy(p->samples + index * p->size, w->probe_values, p->size * sizeof(double));
    }
}

/* One piece for each step, through CVODES's own interpolant, in ascending time whichever way the pass goes. */
static void store_step(Pass *p, double previous_tau) {
    Work *w = p->work;
    const int64_t n = p->stored;
    double *values = w->node_values, *piece = p->piece_coefficients + p->pieces * ORDER * n;
    for (int k = 1; k < ORDER - 1; k++) {
        p->cvodes->CVodeGetDky(w->memory, previous_tau + (w->tau - previous_tau) * p->nodes[k], 0, w->probe);
        memcpy(values + met(p, k, ORDER) * n, w->probe_values, n * sizeof(double));
    }
    memcpy(values + met(p, ORDER - 1, ORDER) * n, p->y, n * sizeof(double));
    memcpy(piece, values, n * sizeof(double));
    for (int power = 1; power < ORDER; power++)
        for (int64_t j = 0; j < n; j++) {
            double sum = 0;
            for (int k = 1; k < ORDER; k++) sum += p->to_coefficients[power * ORDER + k] * (values[k * n + j] - values[j]);
            piece[power * n + j] = sum;
        }
    p->piece_ends[p->pieces++] = p->time;
}

static int step(Pass *p) {
    Work *w = p->work;
    const double previous_tau = w->tau, previous_time = p->time, stop = next_stop(p);
    long failures = 0;
    memcpy(w->node_values + met(p, 0, ORDER) * p->stored, p->y, p->stored * sizeof(double));
    p->cvodes->CVodeSetStopTime(w->memory, stop);
    int flag = p->cvodes->CVode(w->memory, stop, w->y, &w->tau, ONE_STEP);
    p->cvodes->CVodeGetNumNonlinSolvConvFails(w->memory, &failures);
    p->convergence_failures = w->earlier_failures + failures;
    if (flag < 0) return flag;
    p->steps++;
    w->idle_steps = w->tau - previous_tau <= 8 * DBL_EPSILON * w->tau ? w->idle_steps + 1 : 0;
    if (w->idle_steps > 100) return STALLED;
    w->in_segment = w->tau < w->length;
    p->time = w->origin + w->direction * w->tau;
    if (!w->in_segment || (p->time - w->finish) * w->direction > 0) p->time = w->finish;
    track_range(p);
    take_samples(p);
    if (p->stored && p->time != previous_time) store_step(p, previous_tau);
    return 0;
}

/* Takes at most `steps` steps. Their pieces fill the piece arrays from the start. */
int pass_advance(Pass *p, int64_t steps) {
    for (p->pieces = 0; steps > 0; steps--) {
        int flag;
        if (!p->work->in_segment) {
            if ((flag = pass_instant(p)) < 0) return flag;
            if (p->work->edges_done == p->edge_count) return FINISHED;
            if ((flag = enter_segment(p)) < 0) return flag;
        }
        if ((flag = step(p)) < 0) return flag;
    }
    return PAUSED;
}

static void *carve(char **free_space, int64_t count) {
    *free_space += 8 * count;
    return *free_space - 8 * count;
}

int pass_open(Pass *p) {
    const Cvodes *cv = p->cvodes;
    long long arguments, results, integers, reals;
    int64_t channels = 0, block = p->stiff ? p->block_size : 0;
    p->kernel_work(&arguments, &results, &integers, &reals);
    if (p->event) {
        long long more[4];
        p->event_work(more, more + 1, more + 2, more + 3);
        arguments += more[0], results += more[1], integers += more[2], reals += more[3];
    }
    for (int64_t i = 0; i < p->curve_count; i++) channels += p->curves[i].channels;
    int64_t words = 2 * p->size + channels + ORDER * p->stored + (2 * block + 2) * block;
    Work *w = p->work = calloc(1, sizeof(Work) + 8 * (words + arguments + results + integers + reals));
    if (!w) return NO_MEMORY;
    char *space = (char *)(w + 1);
    double *tolerances = carve(&space, p->size);
    w->probe_values = carve(&space, p->size), w->channels = carve(&space, channels);
    w->node_values = carve(&space, ORDER * p->stored), w->pivots = carve(&space, block);
    w->column = carve(&space, block);
    w->jacobian = carve(&space, block * block), w->factors = carve(&space, block * block);
    w->arguments = carve(&space, arguments), w->results = carve(&space, results);
    w->kernel_integers = carve(&space, integers), w->kernel_reals = carve(&space, reals);
    for (int64_t i = 0; i < p->size; i++) tolerances[i] = p->tolerance * p->sizes[i];
    w->direction = p->backward ? -1 : 1;
    p->time = p->edges[met(p, 0, p->edge_count)], p->last_nan_step = -1;

    w->y = cv->N_VMake_Serial(p->size, p->y), w->probe = cv->N_VMake_Serial(p->size, w->probe_values);
    w->tolerances = cv->N_VMake_Serial(p->size, tolerances);
    w->memory = p->stiff ? cv->CVodeCreate(BDF, NEWTON) : cv->CVodeCreate(ADAMS, FUNCTIONAL);
    if (!w->y || !w->probe || !w->tolerances || !w->memory) return NO_MEMORY;
    cv->CVodeSetErrFile(w->memory, NULL);
    cv->CVodeSetUserData(w->memory, p);
    cv->CVodeSetMaxErrTestFails(w->memory, 30); /* enough to close in on a switch inside the model */
    cv->CVodeSetMaxConvFails(w->memory, 30);
    if (cv->CVodeInit(w->memory, rate_for_cvodes, 0, w->y)) return NO_MEMORY;
    if (cv->CVodeSVtolerances(w->memory, p->tolerance, w->tolerances)) return NO_MEMORY;
    if (p->stiff && cv->CVSpgmr(w->memory, LEFT_PRECONDITIONER, KRYLOV_DIMENSION)) return NO_MEMORY;
    return p->stiff ? cv->CVSpilsSetPreconditioner(w->memory, factor_block, solve_blocks) : 0;
}

void pass_close(Pass *p) {
    Work *w = p->work;
    if (!w) return;
    if (w->memory) p->cvodes->CVodeFree(&w->memory);
    if (w->y) p->cvodes->N_VDestroy(w->y);
    if (w->probe) p->cvodes->N_VDestroy(w->probe);
    if (w->tolerances) p->cvodes->N_VDestroy(w->tolerances);
    free(w);
    p->work = NULL;
}
