/* The rate and its Jacobian as `casadi.external` functions, for builds of CasADi that hide CVODES from the driver.
 * They take what `casadi.integrator` passes: (t, x, z, p, u). There x is y over its sizes, t runs from 0 to SPAN in
 * every segment, and p is the address of the pass. */

static const double SPAN = 1 << 23;

/* `casadi.external` asks for the shapes when it is made. bridge.py sets them just before, under a lock. */
const long long *bridge_shapes[5 + 2 + 4];

#define DESCRIBE(name, first_result, result_count)                                              \
    long long name##_n_in(void) { return 5; }                                                   \
    long long name##_n_out(void) { return result_count; }                                       \
    const long long *name##_sparsity_in(long long i) { return bridge_shapes[i]; }               \
    const long long *name##_sparsity_out(long long i) { return bridge_shapes[first_result + i]; }

DESCRIBE(daeF, 5, 2)
DESCRIBE(jacF, 7, 4)

void bridge_enter(Pass *p, double origin, double finish, const double *modes) {
    Work *w = p->work;
    w->origin = origin, w->finish = finish, w->length = to_tau(w, finish);
    if (modes) copy(w->modes, modes, p->code->switch_count);
    confine_curves(p, origin, finish);
}

/* `values` holds room for the new y, then the old y and the event's data. */
void bridge_event(Pass *p, double t, double *values) {
    const double *before = values + p->code->size;
    if (find_event(p, t, before, before + p->code->size, values)) values[0] = NAN;
}

/* Leaves y in the probe. */
static Pass *unscale(const double **arguments, double *tau) {
    Pass *p = (Pass *)(uintptr_t)*arguments[3];
    for (int64_t i = 0; i < p->code->size; i++) p->work->probe_values[i] = arguments[1][i] * p->sizes[i];
    *tau = *arguments[0] / SPAN * p->work->length;
    return p;
}

/* To CasADi, NaN is a failure that a shorter step may mend. */
int daeF(const double **arguments, double **results, long long *integers, double *reals, int memory) {
    double tau, *rate = results[0];
    Pass *p = unscale(arguments, &tau);
    const double scale = evaluate(p, tau, p->work->probe_values, rate) ? NAN : p->work->length / SPAN;
    (void)integers, (void)reals, (void)memory;
    for (int64_t i = 0; i < p->code->size; i++) rate[i] *= scale / p->sizes[i];
    return 0;
}

/* Copies of the leading block, column by column, and then the diagonal of what follows them. */
int jacF(const double **arguments, double **results, long long *integers, double *reals, int memory) {
    double tau, *entry = results[0];
    Pass *p = unscale(arguments, &tau);
    Work *w = p->work;
    const Code *code = p->code;
    const int64_t n = code->block_size, first = code->size_in_blocks;
    const double *y = w->probe_values;
    const int failed = evaluate(p, tau, y, w->probe_rates) || difference_block(p, tau, y, w->probe_rates);
    const double scale = failed ? NAN : w->length / SPAN;
    (void)integers, (void)reals, (void)memory;
    for (const int64_t *slots = code->slots; slots < code->slots + n * code->block_count; slots += n)
        for (int64_t j = 0; j < n; j++)
            for (int64_t i = 0; slots[j] >= 0 && i < n; i++)
                if (slots[i] >= 0) *entry++ = scale * w->jacobian[i * n + j] * p->sizes[slots[j]] / p->sizes[slots[i]];
    copy(w->moved, y, code->size);
    for (int64_t j = first; j < code->size; j++) {
        const double step = 1e-8 * fmax(fabs(y[j]), 1e-2 * p->sizes[j]);
        w->moved[j] = y[j] + step;
        *entry++ = evaluate(p, tau, w->moved, w->change) ? NAN : scale * (w->change[j] - w->probe_rates[j]) / step;
        w->moved[j] = y[j];
    }
    return 0;
}
