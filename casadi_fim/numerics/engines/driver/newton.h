/* The linear systems of stiff steps. CasADi's CVODES has no direct solver, so they go through GMRES, with the LU
 * factors of I - gamma J for the kernel's leading block J as its preconditioner.
 *
 * GMRES multiplies by copies of that same stored block, as a modified Newton method does. It then ends in an iteration
 * or two, and a block that has gone stale shows as a failure of Newton's method, which renews it. */

/* A difference quotient is accurate enough. */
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

/* The part of J v that lies after the blocks, among its own rows. */
static int multiply_rest(Pass *p, double tau, const double *v, const double *y, const double *rate, double *moved,
                         double *product) {
    const int64_t first = p->code->size_in_blocks, size = p->code->size;
    double largest = 1e-300;
    for (int64_t i = first; i < size; i++) largest = fmax(largest, fabs(v[i]) / (fabs(y[i]) + 1e-4 * p->sizes[i]));
    const double step = 1e-6 / largest;
    for (int64_t i = 0; i < size; i++) moved[i] = i < first ? y[i] : y[i] + step * v[i];
    if (evaluate(p, tau, moved, product)) return 1;
    for (int64_t i = first; i < size; i++) product[i] = (product[i] - rate[i]) / step;
    return 0;
}

static int multiply(Vector given, Vector product, double tau, Vector y, Vector rate, void *data, Vector spare) {
    Pass *p = data;
    const int64_t n = p->code->block_size;
    double *(*values)(Vector) = p->code->cvodes->N_VGetArrayPointer, *all = values(product), *z = p->work->column;
    const double *v = values(given), *jacobian = p->work->jacobian;
    if (p->code->size_in_blocks < p->code->size && multiply_rest(p, tau, v, values(y), values(rate), values(spare), all))
        return 1;
    for (const int64_t *slots = p->code->slots; slots < p->code->slots + n * p->code->block_count; slots += n) {
        for (int64_t i = 0; i < n; i++) z[i] = slots[i] < 0 ? 0 : v[slots[i]];
        for (int64_t i = 0; i < n; i++)
            if (slots[i] >= 0) {
                double sum = 0;
                for (int64_t j = 0; j < n; j++) sum += jacobian[i * n + j] * z[j];
                all[slots[i]] = sum;
            }
    }
    return 0;
}
