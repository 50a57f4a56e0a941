/* Steps the CVODES that ships inside CasADi through a pass, on a generated right-hand side.
 * native.py holds all policy: the driver only steps, samples and stores.
 * CVODES runs in each segment's own time `tau`, which counts up from 0 whichever way the pass goes. */
#include "types.h"
#include "vectors.h"
#include "weights.h"
#include "rate.h"
#include "newton.h"
#include "switches.h"
#include "bridge.h"

static void track_range(Pass *p) {
    double *restrict y = p->y, *restrict lows = p->lows, *restrict highs = p->highs;
    for (int64_t i = 0, size = p->code->size; i < size; i++) {
        lows[i] = y[i] < lows[i] ? y[i] : lows[i];
        highs[i] = y[i] > highs[i] ? y[i] : highs[i];
    }
}

/* Whether the pass has come to the next of these times. */
static int is_due(const Pass *p, const double *times, int64_t done, int64_t count) {
    return done < count && (times[met(p, done, count)] - p->time) * p->work->direction <= 0;
}

static void sample_here(Pass *p, int last) {
    Work *w = p->work;
    while (w->samples_done < p->sample_count && (last || is_due(p, p->sample_times, w->samples_done, p->sample_count)))
        memcpy(p->samples + met(p, w->samples_done++, p->sample_count) * p->code->size, p->y, p->code->size * sizeof(double));
}

static int apply_events(Pass *p, int last) {
    Work *w = p->work;
    while (w->events_done < p->event_count && (last || is_due(p, p->event_times, w->events_done, p->event_count))) {
        const int64_t index = met(p, w->events_done++, p->event_count);
        double *before = memcpy(p->before_events + index * p->code->size, p->y, p->code->size * sizeof(double));
        if (find_event(p, p->time, before, p->event_data + index * p->code->event_width, p->y))
            return p->last_nan_step = p->steps, NOT_FINITE;
        track_range(p);
    }
    return 0;
}

static void pass_edge(Pass *p) {
    Work *w = p->work;
    if (!is_due(p, p->edges, w->edges_done, p->edge_count) || ++w->edges_done == p->edge_count || !p->jumps) return;
    const double *jump = p->jumps + met(p, w->edges_done - 1, p->edge_count - 1) * p->code->size;
    for (int64_t i = 0; i < p->code->size; i++) p->y[i] += jump[i];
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

/* A segment runs to the next edge or event, unless a crossing cuts it short. */
static int enter_segment(Pass *p) {
    Work *w = p->work;
    w->origin = p->time, w->finish = p->edges[met(p, w->edges_done, p->edge_count)];
    if (w->events_done < p->event_count) {
        double event = p->event_times[met(p, w->events_done, p->event_count)];
        if (to_tau(w, event) < to_tau(w, w->finish)) w->finish = event;
    }
    w->length = to_tau(w, w->finish), w->tau = 0, w->in_segment = 1, w->earlier_failures = p->convergence_failures;
    confine_curves(p, w->origin, w->finish);
    if (p->code->switch_count) settle(p);
    return p->code->cvodes->CVodeReInit(w->memory, 0, w->y);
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
        p->code->cvodes->CVodeGetDky(w->memory, tau > 0 ? tau : 0, 0, w->probe);
        memcpy(p->samples + index * p->code->size, w->probe_values, p->code->size * sizeof(double));
    }
}

/* One piece for each step, through CVODES's own interpolant, in ascending time whichever way the pass goes. */
WIDE static void store_step(Pass *p, double previous_tau) {
    Work *w = p->work;
    const int64_t n = p->stored;
    double *values = w->node_values, *piece = p->piece_coefficients + p->pieces * ORDER * n;
    for (int k = 1; k < ORDER - 1; k++) {
        p->code->cvodes->CVodeGetDky(w->memory, previous_tau + (w->tau - previous_tau) * p->code->nodes[k], 0, w->probe);
        memcpy(values + met(p, k, ORDER) * n, w->probe_values, n * sizeof(double));
    }
    memcpy(values + met(p, ORDER - 1, ORDER) * n, p->y, n * sizeof(double));
    memcpy(piece, values, n * sizeof(double));
    for (int power = 1; power < ORDER; power++) {
        const double *row = p->code->to_coefficients + power * ORDER;
        EACH(n, Part sum = {0}; for (int k = 1; k < ORDER; k++) sum += row[k] * (AT(values + k * n) - AT(values));
             AT(piece + power * n) = sum);
    }
    p->piece_ends[p->pieces++] = p->time;
}

static int step(Pass *p) {
    Work *w = p->work;
    const Cvodes *cv = p->code->cvodes;
    const double previous_tau = w->tau, previous_time = p->time, stop = next_stop(p);
    long failures = 0;
    copy(w->node_values + met(p, 0, ORDER) * p->stored, p->y, p->stored);
    cv->CVodeSetStopTime(w->memory, stop);
    int flag = cv->CVode(w->memory, stop, w->y, &w->tau, ONE_STEP);
    cv->CVodeGetNumNonlinSolvConvFails(w->memory, &failures);
    p->convergence_failures = w->earlier_failures + failures;
    if (flag < 0) return flag;
    p->steps++;
    w->idle_steps = w->tau - previous_tau <= 8 * DBL_EPSILON * w->tau ? w->idle_steps + 1 : 0;
    if (w->idle_steps > 100) return STALLED;
    const int crossed = p->code->switch_count && cut_at_crossing(p, previous_tau);
    p->time = to_time(w, w->tau);
    w->in_segment = !crossed && w->tau < w->length;
    track_range(p);
    take_samples(p);
    if (p->stored && p->time != previous_time) store_step(p, previous_tau);
    return crossed ? cross(p) : 0;
}

/* Takes at most `steps` steps, and fewer if they seem stiff. Their pieces and crossings fill those arrays from the start. */
int pass_advance(Pass *p, int64_t steps) {
    const int64_t failures = p->convergence_failures;
    for (p->pieces = p->crossings = 0; steps > 0 && p->convergence_failures <= failures + WORRYING_FAILURES; steps--) {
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

static void *carve(uintptr_t *free_space, int64_t count) {
    *free_space += 8 * count;
    return (void *)(*free_space - 8 * count);
}

/* Shares out memory from `space` on, and tells where that ends. So a first call, on a stand-in, measures it. */
static uintptr_t lay_out(Pass *p, Work *w, uintptr_t space) {
    const Code *code = p->code;
    const int64_t size = code->size, block = p->stiff ? code->block_size : 0, switches = code->switch_count;
    long long most[4] = {6, 1, 0, 0}, wanted[4];
    for (int f = 0; f < FUNCTIONS; f++)
        if (code->functions[f]) {
            code->work_sizes[f](wanted, wanted + 1, wanted + 2, wanted + 3);
            for (int k = 0; k < 4; k++) most[k] = wanted[k] > most[k] ? wanted[k] : most[k];
        }
    w->arguments = carve(&space, most[0]), w->results = carve(&space, most[1]);
    w->kernel_integers = carve(&space, most[2]), w->kernel_reals = carve(&space, most[3]);
    for (int64_t i = 0; i < p->curve_count; i++) w->channel_count += p->curves[i].channels;
    w->jets = carve(&space, 3 * w->channel_count), w->node_values = carve(&space, ORDER * p->stored);
    w->probe_values = carve(&space, size), w->probe_rates = carve(&space, size), w->absolute = carve(&space, size);
    w->levels = carve(&space, code->block_size);
    w->constants = carve(&space, p->constant_count), w->modes = carve(&space, switches);
    w->spare_constants = carve(&space, p->constant_count + switches), w->rebounds = carve(&space, switches);
    w->seen = carve(&space, ROWS * switches), w->ahead = carve(&space, ROWS * switches);
    w->beyond = carve(&space, ROWS * switches), w->slack = carve(&space, size);
    w->short_of = carve(&space, size), w->change = carve(&space, size);
    w->jacobian = carve(&space, block * block), w->factors = carve(&space, block * block);
    w->pivots = carve(&space, block), w->column = carve(&space, block * code->block_count);
    w->moved = carve(&space, size);
    return space;
}

int pass_open(Pass *p) {
    const Cvodes *cv = p->code->cvodes;
    const int64_t size = p->code->size;
    Work stand_in = {0}, *w = p->work = calloc(1, sizeof(Work) + lay_out(p, &stand_in, 0));
    if (!w) return NO_MEMORY;
    lay_out(p, w, (uintptr_t)(w + 1));
    copy(w->constants, p->constants, p->constant_count), copy(w->spare_constants, p->constants, p->constant_count);
    for (int64_t i = 0; i < size; i++) w->slack[i] = p->code->slack * (w->absolute[i] = p->tolerance * p->sizes[i]);
    for (int64_t k = 0; k < p->code->switch_count; k++) w->seen[k] = NAN;
    w->direction = p->backward ? -1 : 1;
    p->time = p->edges[met(p, 0, p->edge_count)], p->last_nan_step = -1;
    if (!cv) return 0; /* for the bridge */

    w->y = make_vector(cv, size, p->y), w->tolerances = make_vector(cv, size, w->absolute);
    w->probe = make_vector(cv, size, w->probe_values), w->probe_rate = make_vector(cv, size, w->probe_rates);
    w->memory = p->stiff ? cv->CVodeCreate(BDF, NEWTON) : cv->CVodeCreate(ADAMS, FUNCTIONAL);
    if (!w->y || !w->probe || !w->probe_rate || !w->tolerances || !w->memory) return NO_MEMORY;
    cv->CVodeSetErrFile(w->memory, NULL);
    cv->CVodeSetUserData(w->memory, p);
    cv->CVodeSetMaxErrTestFails(w->memory, 30); /* enough to close in on a switch that is hidden in a call */
    cv->CVodeSetMaxConvFails(w->memory, 30);
    if (cv->CVodeInit(w->memory, rate_for_cvodes, 0, w->y)) return NO_MEMORY;
    if (p->watch_count ? cv->CVodeWFtolerances(w->memory, weigh) : cv->CVodeSVtolerances(w->memory, p->tolerance, w->tolerances))
        return NO_MEMORY;
    if (p->stiff && cv->CVSpgmr(w->memory, LEFT_PRECONDITIONER, KRYLOV_DIMENSION)) return NO_MEMORY;
    if (p->stiff && cv->CVSpilsSetJacTimesVecFn(w->memory, multiply)) return NO_MEMORY;
    return p->stiff ? cv->CVSpilsSetPreconditioner(w->memory, renew, precondition) : 0;
}

void pass_close(Pass *p) {
    Work *w = p->work;
    if (!w) return;
    if (w->memory) p->code->cvodes->CVodeFree(&w->memory);
    if (w->y) p->code->cvodes->N_VDestroy(w->y);
    if (w->probe) p->code->cvodes->N_VDestroy(w->probe);
    if (w->probe_rate) p->code->cvodes->N_VDestroy(w->probe_rate);
    if (w->tolerances) p->code->cvodes->N_VDestroy(w->tolerances);
    free(p->turns), free(w);
    p->work = NULL;
}
