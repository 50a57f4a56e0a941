/* The functions of assembly.py. `rules` has TO_BERNSTEIN, and then FRACTIONS. */

typedef struct {
    Count cells, stage, width, slot, states, integrals, paths, costs, finals, path_row, end_row, scenarios, own_width;
    Count own[]; /* And after those the final terms' nodes. */
} Placement;

INLINE Count path_row(const Placement *p, Count path, Count cell) {
    return p->path_row + (path * p->scenarios * p->cells + cell) * NODES;
}

/* A row of a cell's vector is added to a row of its stage. */
static void add_own(const Placement *p, double *to, double factor, const double *from) {
    for (Count i = 0; i < p->own_width; i++) to[p->own[i]] += factor * from[i];
}

void assemble(const double *rules, const Placement *p, const double *weights, int map_rows, double share, const double *maps,
              const double *terms, double *transitions, double *gradient, double *at_instants, double *jacobian) {
    const Count d = p->width, w = p->own_width, first_final = 1 + p->integrals + p->paths;
    const Count area = (first_final + p->costs + p->finals) * w;
    for (Count cell = 0; cell < p->cells; cell++) {
        const double *own = terms + cell * NODES * area, *end = maps + (cell * NODES + STAGES) * map_rows * w;
        double *next = transitions + ((p->stage + cell) * d + p->slot) * d;
        for (Count i = 0; i < p->states && cell < p->cells - 1; i++)
            for (Count j = 0; j < w; j++) next[i * d + p->own[j]] = end[i * w + j];
        for (Count n = 1; n < NODES && cell < p->cells - 1; n++) {
            add_own(p, gradient + (p->stage + cell) * d, share * weights[cell * NODES + n], own + n * area);
            for (Count i = 0; i < p->integrals; i++)
                add_own(p, next + (p->states + i) * d, weights[cell * NODES + n], own + n * area + (1 + i) * w);
        }
        for (Count k = 0; k < p->paths; k++)
            for (Count b = 0; b < NODES; b++)
                for (Count j = 0; j < w; j++) {
                    double sum = 0;
                    for (Count n = 0; n < NODES; n++) sum += rules[b * NODES + n] * own[n * area + (1 + p->integrals + k) * w + j];
                    jacobian[(path_row(p, k, cell) + b) * d + p->own[j]] = sum;
                }
    }
    for (Count k = 0; k < p->costs + p->finals; k++) {
        const Count node = p->own[w + k], stage = p->stage + node / NODES;
        const double *term = terms + node * area + (first_final + k) * w;
        if (k >= p->costs) add_own(p, jacobian + (p->end_row + (p->integrals + k - p->costs) * p->scenarios) * d, 1, term);
        if (k < p->costs) add_own(p, gradient + stage * d, share, term);
        if (k < p->costs && k) add_own(p, at_instants + stage * d, share, term);
    }
}

void term_weights(const double *rules, const Placement *p, const double *quadrature, double share, const double *multipliers,
                  const double *costates, double *weights) {
    const Count first_path = p->states + 1 + p->integrals, count = first_path + p->paths + p->costs + p->finals;
    const double *ends = multipliers + p->end_row, *fractions = rules + NODES * NODES;
    for (Count cell = 0; cell < p->cells; cell++)
        for (Count n = 0; n < NODES; n++) {
            double *row = weights + (cell * NODES + n) * count;
            const double weight = quadrature[cell * NODES + n];
            for (Count i = 0; costates && i < p->states && cell < p->cells - 1; i++) {
                const double *edge = costates + (p->stage + cell) * p->width + p->slot + i;
                row[i] = weight * (edge[0] + fractions[n] * (edge[p->width] - edge[0]));
            }
            row[p->states] = share * weight;
            for (Count i = 0; i < p->integrals; i++) row[p->states + 1 + i] = weight * ends[i * p->scenarios];
            for (Count k = 0; k < p->paths; k++)
                for (Count b = 0; b < NODES; b++)
                    row[first_path + k] += multipliers[path_row(p, k, cell) + b] * rules[b * NODES + n];
        }
    for (Count k = 0; k < p->costs + p->finals; k++)
        weights[p->own[p->own_width + k] * count + first_path + p->paths + k] =
            k < p->costs ? share : ends[(p->integrals + k - p->costs) * p->scenarios];
}
