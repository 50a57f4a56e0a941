/* The functions of collocation.py. */

enum { NODES = 5, STAGES = NODES - 1 };
/* For more states than this, sweeps through the sparse Jacobian cost less than an elimination, if they converge. */
enum { FEW_STATES = 8, MAX_SWEEPS = 40 };
static const double SWEEP_TOLERANCE = 1e-8; /* The rule's own error is about 1e-6. */

typedef struct {
    Count states, count, width; /* `count` is the rows of a map. */
    const int32_t *starts, *columns;
    const double *jacobian, *sizes; /* `jacobian` is at the cell's first node. */
    Count nonzeros;
    double weights[STAGES * STAGES], *maps;
} Cell;

/* to += row `row` of the Jacobian at a node, times the map there. */
INLINE void add_mapped(double *to, const Cell *c, Count node, Count row) {
    const Count first = c->starts[row];
    combine(to, c->width, c->starts[row + 1] - first, c->jacobian + node * c->nonzeros + first, 1,
            c->maps + node * c->count * c->width, c->width, c->columns + first);
}

/* Picard's iteration, a state at a time. Zero if it does not converge, as on a stiff cell. */
WIDE static int iterate(const Cell *c, double *space) {
    const Count n = c->states, w = c->width, area = c->count * w;
    double *rates = carve(&space, STAGES * w), *before = carve(&space, w), *changes = carve(&space, w);
    double *largest = space, last = INFINITY;
    for (Count sweep = 0, rises = 0; sweep < MAX_SWEEPS && rises <= STAGES; sweep++) {
        clear(changes, 2 * w);
        for (Count i = 0; i < n; i++) {
            double *end = c->maps + STAGES * area + i * w;
            const double inverse = 1 / c->sizes[i];
            clear(rates, STAGES * w), copy(before, end, w);
            for (Count j = 0; j < STAGES; j++) add_mapped(rates + j * w, c, j + 1, i);
            for (Count j = 0; j < STAGES; j++) {
                double *row = c->maps + (j + 1) * area + i * w;
                clear(row, w), row[i] = 1;
                combine(row, w, STAGES, c->weights + j * STAGES, 1, rates, w, NULL);
            }
            for (Count l = 0; l < w; l++) {
                changes[l] = larger(fabs(end[l] - before[l]) * inverse, changes[l]);
                largest[l] = larger(fabs(end[l]) * inverse, largest[l]);
            }
        }
        double change = 0, total = 0;
        for (Count l = 0; l < w; l++) change = larger(changes[l] / (largest[l] + 1e-300), change), total += largest[l];
        if (change <= SWEEP_TOLERANCE && isfinite(total)) return 1;
        rises += !(change < 0.9 * last), last = change;
    }
    return 0;
}

WIDE static void solve_directly(const Cell *c, double *system) {
    const Count n = c->states, w = c->width, first = padded(STAGES * n), stride = first + padded(w), area = c->count * w;
    clear(system, STAGES * n * stride);
    for (Count j = 0; j < STAGES; j++)
        for (Count i = 0; i < n; i++) {
            double *row = system + (j * n + i) * stride;
            row[j * n + i] = row[first + i] = 1;
            for (Count l = 0; l < STAGES; l++)
                for (Count e = c->starts[i]; e < c->starts[i + 1]; e++) {
                    const double entry = c->weights[j * STAGES + l] * c->jacobian[(l + 1) * c->nonzeros + e];
                    if (c->columns[e] < n) row[l * n + c->columns[e]] -= entry;
                    else add(row + first, entry, c->maps + (l + 1) * area + c->columns[e] * w, w);
                }
        }
    eliminate(system, STAGES * n, first, stride);
    for (Count j = 0; j < STAGES; j++)
        for (Count i = 0; i < n; i++) copy(c->maps + (j + 1) * area + i * w, system + (j * n + i) * stride + first, w);
}

WIDE int collocate(int cells, int states, int others, int terms, int width, const double *tableau, const int32_t *starts,
                   const int32_t *columns, const double *jacobian, const double *direct, const double *widths,
                   const double *sizes, double *maps, double *gradients) {
    Cell c = {states, states + others, width, starts, columns, jacobian, sizes, starts[states + terms], {0}, maps};
    double *space = malloc((STAGES * c.states + 8) * (padded(STAGES * states) + padded(width) + 1) * sizeof *space);
    if (!space) return 1;
    for (Count cell = 0; cell < cells; cell++, c.jacobian += NODES * c.nonzeros, c.maps += NODES * c.count * width) {
        for (Count j = 0; j < STAGES * STAGES; j++) c.weights[j] = widths[cell] * tableau[j];
        for (Count node = 0; node < NODES; node++, direct += others * width) {
            double *map = c.maps + node * c.count * width;
            clear(map, states * width), copy(map + states * width, direct, others * width);
            for (Count i = 0; i < states; i++) map[i * width + i] = 1;
        }
        if (states <= FEW_STATES || !iterate(&c, space)) solve_directly(&c, space);
        clear(gradients, NODES * terms * width);
        for (Count node = 0; node < NODES; node++)
            for (Count term = 0; term < terms; term++, gradients += width) add_mapped(gradients, &c, node, states + term);
    }
    return free(space), 0;
}

WIDE int condense(int cells, int count, int width, const int32_t *starts, const int32_t *columns, const double *hessians,
                  const double *maps, double *blocks) {
    const Count w = width, stride = padded(w), nonzeros = starts[count];
    double *pushed = malloc(((count + w) * stride + count + nonzeros + 1) * sizeof *pushed), *sum = pushed + count * stride;
    double *finite = sum + w * stride;
    if (!pushed) return 1;
    for (Count cell = 0; cell < cells; cell++, blocks += w * w) {
        clear(sum, w * stride);
        for (Count node = 0; node < NODES; node++, hessians += nonzeros, maps += count * w) {
            int is_zero = 1;
            for (Count e = 0; e < nonzeros; e++) is_zero &= (finite[e] = isfinite(hessians[e]) ? hessians[e] : 0) == 0;
            if (is_zero) continue;
            clear(pushed, count * stride);
            for (Count i = 0; i < count; i++)
                combine(pushed + i * stride, w, starts[i + 1] - starts[i], finite + starts[i], 1, maps, w, columns + starts[i]);
            for (Count j = 0; j < w; j++) combine(sum + j * stride, padded(j + 1), count, maps + j, w, pushed, stride, NULL);
        }
        for (Count i = 0; i < w; i++)
            for (Count j = 0; j <= i; j++) blocks[i * w + j] = blocks[j * w + i] = sum[i * stride + j];
    }
    return free(pushed), 0;
}
