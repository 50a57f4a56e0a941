/* The method of interior_point.py, under the same names. */

typedef struct {
    double fraction_to_boundary, centring, blocked, recentring, centrality, inexactness;
    double min_start, max_start, max_shortfall, max_steps;
} Settings;

typedef struct {
    const Stages *qp;
    const Settings *settings;
    const double *gradient, *values, *lower, *upper, *compliance, *prices;
    double *z, *slack, *above, *excess, *below, *regularisation, *factors;
    /* A Newton step, and the lengths that it may be taken to. */
    double *weights, *residuals, *target, *change, *slack_change, *excess_change;
    double primal, dual;
    /* Woodbury's identity: the pairs after half a sweep, and the middle matrix less their Gram matrix. */
    Count columns;
    double *swept, *middle, *system, *halfway;
} Solver;

static double yielding(double value, double lower, double compliance, double mu) {
    const double root = sqrt(value * value + 4 * compliance * mu);
    return lower < 0 ? value / compliance : value > 0 ? (value + root) / (2 * compliance) : 2 * mu / (root - value);
}

static void central(double value, double price, double mu, double *slack, double *excess) {
    const double spread = fabs(value) * price / (2 * mu), lesser = mu / price * (1 + 1 / (sqrt(1 + spread * spread) + spread));
    *slack = lesser + larger(-value, 0), *excess = lesser + larger(value, 0);
}

static void start_hinge(Solver *s, Count i, double mu) {
    const double price = s->prices[i], z = s->z[i], least = s->settings->min_start * mu;
    central(s->values[i], price, mu, s->slack + i, s->excess + i);
    const double above = z > 0 ? larger(z, least / s->slack[i]) : mu / s->slack[i];
    const double below = z > 0 ? larger(price - z, least / s->excess[i]) : mu / s->excess[i];
    s->z[i] = s->above[i] = above <= below ? above : price - below, s->below[i] = below <= above ? below : price - above;
}

static void start(Solver *s, double mu) {
    for (Count i = 0; i < s->qp->rows; i++) {
        if (s->prices[i]) {
            start_hinge(s, i, mu);
            continue;
        }
        const double value = s->values[i], lower = s->lower[i], upper = s->upper[i];
        const double slack = larger(fabs(value), 2 * mu / upper), least = mu / slack;
        double z = s->z[i];
        if (lower == 0 && z > 0) z = larger(z, s->settings->min_start * least);
        else if (lower == 0) z = value > 0 ? larger(least, s->settings->min_start * upper) : least;
        z = s->z[i] = smaller(larger(z, s->settings->max_start * lower), s->settings->max_start * upper);
        if (s->compliance[i]) z = s->z[i] = yielding(value, lower, s->compliance[i], mu);
        s->above[i] = z - lower, s->below[i] = upper - z;
        s->slack[i] = lower < 0 || s->compliance[i] ? mu / s->above[i] : slack, s->excess[i] = mu / s->below[i];
    }
}

/* Sweeps the pairs back, a stage at a time, and keeps their rows at the unknowns. `pair_rows` is -1 for no row. */
WIDE static void sweep_pairs(Solver *s, const double *pairs, const int32_t *pair_rows, const double *middle, double *two) {
    const Stages *qp = s->qp;
    const Count d = qp->width, columns = s->columns, stride = padded(columns), size = d * stride;
    for (Count k = qp->stages - 1, unknowns = qp->unknowns; k >= 0; k--) {
        double *here = two + k % 2 * size;
        clear(here, size);
        for (Count i = 0; i < d; i++)
            if (pair_rows[k * d + i] >= 0) copy(here + i * stride, pairs + pair_rows[k * d + i] * columns, columns);
        stage_back(qp, k, s->factors + unknowns * d, stride, here, two + (k + 1) % 2 * size);
        unknowns -= qp->opened[k];
        copy(s->swept + unknowns * stride, here + (d - qp->opened[k]) * stride, qp->opened[k] * stride);
    }
    clear(s->system, columns * stride);
    for (Count first = 0, block = 32; first < qp->unknowns; first += block) { /* A block stays in the nearest cache. */
        const double *rows = s->swept + first * stride;
        const Count count = first + block < qp->unknowns ? block : qp->unknowns - first;
        for (Count i = 0; i < columns; i++) combine(s->system + i * stride, padded(i + 1), count, rows + i, stride, rows, stride, NULL);
    }
    for (Count i = 0; i < columns; i++)
        for (Count j = 0; j <= i; j++)
            s->middle[i * columns + j] = s->middle[j * columns + i] = middle[i * columns + j] - s->system[i * stride + j];
}

/* In place. */
static void solve_small(Solver *s, const double *matrix, double *right) {
    const Count n = s->columns, stride = n + 1;
    for (Count i = 0; i < n; i++) copy(s->system + i * stride, matrix + i * n, n), s->system[i * stride + n] = right[i];
    eliminate(s->system, n, n, stride);
    for (Count i = 0; i < n; i++) right[i] = s->system[i * stride + n];
}

/* Turns the gradient in `target` into the minimum. */
WIDE static void minimise(Solver *s) {
    const Stages *qp = s->qp;
    const Count d = qp->width, stride = padded(s->columns);
    double *along = s->halfway + qp->unknowns;
    sweep_back(qp, s->factors, 1, s->target);
    for (Count k = 0, u = 0; k < qp->stages; k++)
        for (Count i = d - qp->opened[k]; i < d; i++) s->halfway[u++] = -s->target[k * d + i];
    if (s->columns) {
        clear(along, stride);
        combine(along, stride, qp->unknowns, s->halfway, 1, s->swept, stride, NULL);
        solve_small(s, s->middle, along);
        for (Count u = 0; u < qp->unknowns; u++) s->halfway[u] += dot(s->swept + u * stride, along, s->columns);
    }
    clear(s->target, qp->stages * d);
    for (Count k = 0, u = 0; k < qp->stages; k++)
        for (Count i = d - qp->opened[k]; i < d; i++) s->target[k * d + i] = s->halfway[u++];
    sweep_on(qp, s->factors, 0, qp->stages, 1, s->target);
}

static void newton_step(Solver *s, double aim) {
    const Count rows = s->qp->rows;
    const double fraction = s->settings->fraction_to_boundary;
    for (Count i = 0; i < rows; i++) {
        s->slack_change[i] = aim / s->above[i];
        s->excess_change[i] = s->upper[i] < INFINITY ? aim / s->below[i] : 0;
        s->residuals[i] = s->values[i] - s->compliance[i] * s->z[i] + s->slack_change[i] - s->excess_change[i];
        s->change[i] = s->z[i] + s->weights[i] * s->residuals[i];
    }
    copy(s->target, s->gradient, s->qp->stages * s->qp->width);
    add_rows(s->qp, s->change, s->target);
    minimise(s);
    read_rows(s->qp, s->target, s->change);
    double primal = 1, dual = 1;
    for (Count i = 0; i < rows; i++) {
        const double change = s->change[i] = s->weights[i] * (s->residuals[i] + s->change[i]);
        const double slack = s->slack_change[i] -= s->slack[i] + s->slack[i] / s->above[i] * change;
        if (primal * slack < -fraction * s->slack[i]) primal = -fraction * s->slack[i] / slack;
        if (dual * change < -fraction * s->above[i]) dual = -fraction * s->above[i] / change;
        if (s->upper[i] == INFINITY) continue;
        const double excess = s->excess_change[i] -= s->excess[i] - s->excess[i] / s->below[i] * change;
        if (primal * excess < -fraction * s->excess[i]) primal = -fraction * s->excess[i] / excess;
        if (dual * change > fraction * s->below[i]) dual = fraction * s->below[i] / change;
    }
    s->primal = primal, s->dual = dual;
}

/* The sum of all the products, or of those of the inequalities alone. */
static double complementarity(const Solver *s, int all) {
    double sum = 0;
    for (Count i = 0; i < s->qp->rows; i++)
        sum += (all || s->lower[i] == 0) * s->slack[i] * s->above[i] + ((all || s->prices[i]) && s->upper[i] < INFINITY ? s->excess[i] * s->below[i] : 0);
    return sum;
}

/* Takes the step, and tells whether the point is then central, and not held back by the dual regularisation. */
static int take_step(Solver *s, double mu, Count products, double *vectors) {
    const Count rows = s->qp->rows, size = s->qp->stages * s->qp->width;
    for (Count i = 0; i < size; i++) vectors[i] += s->primal * (s->target[i] - vectors[i]);
    double worth = fabs(dot(s->gradient, vectors, size)), error = 0;
    for (Count i = 0; i < rows; i++) {
        const double change = s->dual * s->change[i];
        s->z[i] += change, s->above[i] += change, s->slack[i] += s->primal * s->slack_change[i];
        error += fabs(s->slack[i] * s->above[i] - mu);
        if (s->upper[i] == INFINITY) continue;
        s->below[i] -= change, s->excess[i] += s->primal * s->excess_change[i];
        error += fabs(s->excess[i] * s->below[i] - mu);
        worth += fabs(s->z[i] * s->values[i] - s->prices[i] * larger(s->values[i], 0));
    }
    int is_short = 0;
    for (Count i = 0; i < rows; i++)
        if (fabs(s->regularisation[i] * s->change[i] * s->z[i]) > s->settings->max_shortfall * (worth + mu))
            s->regularisation[i] *= s->settings->max_shortfall, is_short = 1;
    return !is_short && error <= larger(s->settings->centrality * mu * products, s->settings->inexactness * worth);
}

static double curvature(const Stages *qp, const double *blocks, const double *diagonal, const double *vectors) {
    double sum = 0;
    for (Count i = 0, d = qp->width; i < qp->stages * d; i++)
        sum += vectors[i] * (dot(blocks + i * d, vectors + i - i % d, d) + diagonal[i] * vectors[i]);
    return sum;
}

/* `figures` brings mu, and takes the slope, the curvature, the duality gap and the steps. Not zero if it fails. */
int solve_qp(const Stages *qp, int is_warm, int place_count, int columns, const Settings *settings, const double *gradient,
             const double *blocks, const double *diagonal, const double *pairs, const Count *places, const double *middle,
             const double *values, const double *lower, const double *upper, const double *compliance, const double *prices,
             double *vectors, double *point, double *new_values, double *factors, double *figures) {
    const Count rows = qp->rows, size = qp->stages * qp->width, stride = padded(columns) + 4;
    const Count room = 5 * rows + 2 * size + (qp->unknowns + 2 * qp->width + 2 * stride + 2) * stride;
    const double mu = figures[0];
    double *block = malloc(room * sizeof *block), *space = block;
    if (!block) return 1;
    Solver s = {qp, settings, gradient, values, lower, upper, compliance, prices, .factors = factors, .primal = 1, .columns = columns};
    double **kept[] = {&s.z, &s.slack, &s.above, &s.excess, &s.below, &s.regularisation};
    double **own[] = {&s.weights, &s.residuals, &s.change, &s.slack_change, &s.excess_change};
    for (int i = 0; i < 6; i++) *kept[i] = carve(&point, rows);
    for (int i = 0; i < 5; i++) *own[i] = carve(&space, rows);
    s.target = carve(&space, size), s.halfway = carve(&space, qp->unknowns + stride);
    s.swept = carve(&space, qp->unknowns * padded(columns));
    s.middle = carve(&space, stride * stride), s.system = carve(&space, stride * stride);
    double *two_stages = carve(&space, 2 * qp->width * stride), unmet = 1;
    int32_t *pair_rows = memset(space, -1, size * sizeof *pair_rows);
    for (Count i = 0; i < place_count; i++) pair_rows[places[i]] = i;

    Count products = rows, steps = 0, is_solved = 0;
    for (Count i = 0; i < rows; i++) products += upper[i] < INFINITY;
    if (!is_warm) start(&s, mu);
    for (; !is_solved && steps < settings->max_steps; steps++) {
        for (Count i = 0; i < rows; i++) {
            const double elastic = upper[i] < INFINITY ? s.excess[i] / s.below[i] + s.regularisation[i] + compliance[i] : 0;
            s.weights[i] = s.above[i] / (s.slack[i] + elastic * s.above[i]);
        }
        if (factor(qp, blocks, diagonal, s.weights, factors)) return free(block), 1;
        if (columns) sweep_pairs(&s, pairs, pair_rows, middle, two_stages);
        const double centring = s.primal > settings->blocked ? settings->centring : settings->recentring;
        newton_step(&s, products ? larger(mu, centring * complementarity(&s, 1) / products) : mu);
        unmet *= 1 - s.primal;
        is_solved = take_step(&s, mu, products, vectors) && unmet < settings->inexactness * settings->inexactness;
    }
    read_rows(qp, vectors, new_values);
    add(new_values, 1, values, rows);
    figures[0] = dot(gradient, vectors, size), figures[1] = curvature(qp, blocks, diagonal, vectors);
    figures[2] = is_solved ? complementarity(&s, 0) : INFINITY, figures[3] = steps;
    if (columns) {
        double *along = s.halfway, *solved = s.middle;
        clear(along, columns);
        for (Count i = 0; i < place_count; i++) add(along, vectors[places[i]], pairs + i * columns, columns);
        copy(solved, along, columns), solve_small(&s, middle, solved);
        figures[1] -= dot(along, solved, columns);
    }
    return free(block), !isfinite(figures[0] + figures[1]);
}

/* `figures` brings mu, and takes the three sums. */
void charges(int rows, const double *values, const double *lower, const double *compliance, const double *prices,
             const double *weights, double *figures) {
    const double mu = figures[0];
    double with_barrier = 0, plain = 0, hinges = 0, slacks = 1; /* One logarithm serves for many slacks. */
    for (Count i = 0; i < rows; i++) {
        const double value = values[i], weight = weights[i];
        if (prices[i]) {
            double slack, excess;
            central(value, prices[i], mu, &slack, &excess);
            with_barrier += prices[i] * excess - mu * log(slack * excess), hinges += prices[i] * larger(value, 0);
            continue;
        }
        if (compliance[i]) {
            const double z = yielding(value, lower[i], compliance[i], mu), broken = lower[i] < 0 ? value : larger(value, 0);
            with_barrier += compliance[i] * z * z / 2 - (lower[i] < 0 ? 0 : mu * log(mu / z));
            plain += broken * broken / (2 * compliance[i]);
            continue;
        }
        const double paid = lower[i] < 0 ? weight * fabs(value) : value <= 0 ? 0 : weight * value;
        plain += paid;
        if (lower[i] < 0) with_barrier += paid;
        else if (weight == INFINITY || -value * weight >= mu) {
            const double product = slacks * -value;
            if (product > 1e-200 && product < 1e200) slacks = product;
            else with_barrier -= value < 0 ? mu * (log(slacks) + log(-value)) : -INFINITY, slacks = 1;
        } else with_barrier += weight * value + mu - mu * log(mu / weight);
    }
    figures[0] = with_barrier - mu * log(slacks), figures[1] = plain, figures[2] = hinges;
}
