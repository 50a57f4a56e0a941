/* What the parts of the driver share. binding.py holds the mirror of `Curve`, `Code` and `Pass`. */
#include <float.h>
#include "../../compiling/wide.h"

enum { ADAMS = 1, BDF = 2, FUNCTIONAL = 1, NEWTON = 2, ONE_STEP = 2, LEFT_PRECONDITIONER = 1 }; /* CVODES 2.x */
enum { FINISHED = 0, PAUSED = 1, STALLED = -100, NO_MEMORY = -101, NOT_FINITE = -102, SLIDING = -103 };
enum { ORDER = 5, KRYLOV_DIMENSION = 8, SMALL_BLOCK = 20, WORRYING_FAILURES = 60, REPLACED = 5 };
enum { RATE, EVENT, WATCH, SETTLE, JUMP, FUNCTIONS };

typedef void *Vector;
typedef int (*Generated)(const double **, double **, long long *, double *, int);
typedef int (*WorkSizes)(long long *, long long *, long long *, long long *);
typedef int (*Rate)(double, Vector, Vector, void *);
typedef int (*Factor)(double, Vector, Vector, int, int *, double, void *, Vector, Vector, Vector);
typedef int (*Solve)(double, Vector, Vector, Vector, Vector, double, double, int, void *, Vector);
typedef int (*Product)(Vector, Vector, double, Vector, Vector, void *, Vector);

typedef struct {
    Vector (*N_VMake_Serial)(long, double *);
    void (*N_VDestroy)(Vector);
    void *(*CVodeCreate)(int, int);
    int (*CVodeInit)(void *, Rate, double, Vector);
    int (*CVodeReInit)(void *, double, Vector);
    void (*CVodeFree)(void **);
    int (*CVodeSVtolerances)(void *, double, Vector);
    int (*CVodeWFtolerances)(void *, int (*)(Vector, Vector, void *));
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
    int (*CVSpilsSetJacTimesVecFn)(void *, Product);
    void (*replaced[REPLACED])(void); /* vectors.h */
} Cvodes;

typedef struct {
    const double *breaks, *coefficients;
    int64_t pieces, order, channels;
    int64_t first, last, piece; /* the pieces that the segment overlaps, and the one used last */
} Curve;

/* What is the same for every pass of a kernel. */
typedef struct {
    const Cvodes *cvodes;
    Generated functions[FUNCTIONS]; /* those that the kernel lacks are null */
    WorkSizes work_sizes[FUNCTIONS];
    const int64_t *slots; /* for each block and each of its rows, the place in y, or -1 */
    const double *nodes, *to_coefficients;
    double slack, same_tilt;
    int64_t size, block_size, block_count, size_in_blocks, event_width;
    int64_t switch_count, switches_read_channels, most_rebounds;
} Code;

typedef struct {
    const Code *code;
    Curve *curves;
    const double *constants, *sizes, *edges, *fences, *sample_times, *event_times, *event_data, *watch;
    double *y, *lows, *highs, *jumps, *samples, *before_events;
    double tolerance;
    int64_t constant_count, curve_count, edge_count, fence_count, sample_count, event_count, stored, backward, stiff;
    int64_t watch_count;
    double time, *piece_ends, *piece_coefficients, *crossing_times, *turns;
    int64_t steps, convergence_failures, last_nan_step, pieces, crossings, turn_count, turn_width;
    struct Work *work;
} Pass;

typedef struct Work {
    void *memory;
    Vector y, probe, probe_rate, tolerances;
    double *probe_values, *probe_rates, *absolute, *levels, *jets, *constants, *node_values, *kernel_reals;
    const double **arguments;
    double **results;
    long long *kernel_integers;
    int64_t channel_count, edges_done, events_done, samples_done, fence, earlier_failures, idle_steps;
    double origin, finish, direction, length, tau;
    int in_segment;

    double *jacobian, *factors, *column, *moved, factored_gamma; /* newton.h */
    int64_t *pivots;
    int showing_identity;

    double *modes, *spare_constants, *slack, *seen, *ahead, *beyond, *short_of, *change; /* switches.h */
    int64_t *rebounds;
    int left_domain;
} Work;

/* The index of the k-th of `count` ascending items that the pass meets. */
static int64_t met(const Pass *p, int64_t k, int64_t count) { return p->backward ? count - 1 - k : k; }

static double to_tau(const Work *w, double t) { return (t - w->origin) * w->direction; }

static double to_time(const Work *w, double tau) {
    const double t = w->origin + w->direction * tau;
    return tau >= w->length || (t - w->finish) * w->direction > 0 ? w->finish : t;
}

WIDE static int all_finite(const double *values, int64_t count) {
    union { Four lanes; double lane[4]; } sum = {{0}};
    EACH(count, *(Part *)&sum += AT(values));
    return isfinite(sum.lane[0] + sum.lane[1] + sum.lane[2] + sum.lane[3]);
}
