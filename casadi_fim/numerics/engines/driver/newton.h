/* The linear systems (I - gamma J) z = r of stiff steps.
 *
 * J is taken to be copies of its leading block down the diagonal, and the leading block's effect on all later rows.
 * That is exact for states and their first derivatives, and is solved by one LU factorisation and one difference
 * quotient. CasADi's CVODES has no direct solver, so this is GMRES's preconditioner. Where the blocks are all of y it
 * is the answer already, and GMRES is shown the identity. Otherwise GMRES iterates, on difference quotients. */

static int difference_block(Pass *p, double tau, const double *y, const double *rate) {
    const int64_t n = p->code->block_size;
    double *moved = p->work->moved, *changed = p->work->change;
    copy(moved, y, p->code->size);
    for (int64_t j = 0; j < n; j++) {
        double step = 1e-8 * fmax(fabs(y[j]), 1e-2 * p->sizes[j]);
        moved[j] = y[j] + step;
        if (evaluate(p, tau, moved, changed)) return 1;
        for (int64_t i = 0; i < n; i++) p->work->jacobian[i * n + j] = (changed[i] - rate[i]) / step;
        moved[j] = y[j];
    }
    return 0;
}

/* J times the first `count` entries of v. The move suits the smallest component, which may be in a trough. */
static int difference_along(Pass *p, double tau, const double *y, const double *rate, const double *v, int64_t count,
                            double *product) {
    double largest = 1e-300, *moved = p->work->moved;
    for (int64_t i = 0; i < count; i++) {
        const double relative = fabs(v[i]) / (fabs(y[i]) + 1e-4 * p->sizes[i]);
        largest = relative > largest ? relative : largest;
    }
    const double step = 1e-6 / largest, inverse = 1e6 * largest;
    for (int64_t i = 0; i < p->code->size; i++) moved[i] = i < count ? y[i] + step * v[i] : y[i];
    if (evaluate(p, tau, moved, product)) return 1;
    for (int64_t i = 0; i < p->code->size; i++) product[i] = (product[i] - rate[i]) * inverse;
    return 0;
}

static int factor(Work *w, int64_t n, double gamma) {
    double *a = w->factors;
    w->factored_gamma = NAN;
    for (int64_t i = 0; i < n * n; i++) a[i] = -gamma * w->jacobian[i];
    for (int64_t i = 0; i < n; i++) a[i * n + i] += 1;
    for (int64_t k = 0; k < n; k++) {
        int64_t pivot = k;
        for (int64_t i = k + 1; i < n; i++)
            if (fabs(a[i * n + k]) > fabs(a[pivot * n + k])) pivot = i;
        if (a[pivot * n + k] == 0) return 1;
        w->pivots[k] = pivot;
        for (int64_t j = 0; j < n; j++) {
            double held = a[k * n + j];
            a[k * n + j] = a[pivot * n + j], a[pivot * n + j] = held;
        }
        for (int64_t i = k + 1; i < n; i++) {
            double multiple = a[i * n + k] /= a[k * n + k];
            for (int64_t j = k + 1; multiple != 0 && j < n; j++) a[i * n + j] -= multiple * a[k * n + j];
        }
    }
    w->factored_gamma = gamma;
    return 0;
}

/* For `count` blocks at once, each a column. Reaction networks leave most factors zero. */
WIDE static void solve_blocks(Work *w, int64_t n, int64_t count, const int64_t *slots, double *all) {
    const double *a = w->factors;
    double *z = w->column;
    for (int64_t k = 0; k < count; k++)
        for (int64_t r = 0; r < n; r++) z[r * count + k] = slots[k * n + r] < 0 ? 0 : all[slots[k * n + r]];
    for (int64_t r = 0; r < n; r++) {
        double *row = z + r * count, *other = z + w->pivots[r] * count;
        if (other != row) EACH(count, const Part held = AT(row); AT(row) = AT(other); AT(other) = held);
        for (int64_t j = 0; j < r; j++)
            if (a[r * n + j] != 0) EACH(count, AT(row) -= a[r * n + j] * AT(z + j * count));
    }
    for (int64_t r = n - 1; r >= 0; r--) {
        double *row = z + r * count;
        for (int64_t j = r + 1; j < n; j++)
            if (a[r * n + j] != 0) EACH(count, AT(row) -= a[r * n + j] * AT(z + j * count));
        EACH(count, AT(row) /= a[r * n + r]);
    }
    for (int64_t k = 0; k < count; k++)
        for (int64_t r = 0; r < n; r++)
            if (slots[k * n + r] >= 0) all[slots[k * n + r]] = z[r * count + k];
}

/* A small block is worth renewing whenever CVODES offers to. */
static int renew(double tau, Vector y, Vector rate, int reuse, int *fresh, double gamma, void *data, Vector spare1,
                 Vector spare2, Vector spare3) {
    Pass *p = data;
    (void)spare1, (void)spare2, (void)spare3;
    *fresh = !reuse || p->code->block_size <= SMALL_BLOCK;
    return (*fresh && difference_block(p, tau, entries(y), entries(rate))) || factor(p->work, p->code->block_size, gamma);
}

static int precondition(double tau, Vector y, Vector rate, Vector residual, Vector solution, double gamma,
                        double accuracy, int side, void *data, Vector spare) {
    Pass *p = data;
    Work *w = p->work;
    const Code *code = p->code;
    const int64_t n = code->block_size;
    double *z = entries(solution);
    (void)accuracy, (void)side, (void)spare;
    memmove(z, entries(residual), code->size * sizeof *z);
    if (w->showing_identity) return w->showing_identity = 0;
    if (gamma != w->factored_gamma && factor(w, n, gamma)) return 1;
    solve_blocks(w, n, 1, code->slots, z);
    if (code->block_count == 1) return 0;
    if (difference_along(p, tau, entries(y), entries(rate), z, n, w->change)) return 1;
    for (int64_t i = n; i < code->size; i++) z[i] += gamma * w->change[i];
    solve_blocks(w, n, code->block_count - 1, code->slots + n, z);
    return 0;
}

static int multiply(Vector v, Vector product, double tau, Vector y, Vector rate, void *data, Vector spare) {
    Pass *p = data;
    (void)spare;
    if (p->code->size_in_blocks < p->code->size)
        return difference_along(p, tau, entries(y), entries(rate), entries(v), p->code->size, entries(product));
    memset(entries(product), 0, p->code->size * sizeof(double));
    p->work->showing_identity = 1;
    return 0;
}
