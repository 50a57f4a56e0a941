/* The functions of survey.py. `larger` and `smaller` pass over a NaN in their first argument. */

enum { CHECKS = 3 };

void extremes(int rows, int columns, const double *values, double *figures) {
    double *highs = figures, *lows = figures + columns;
    for (Count j = 0; j < columns; j++) {
        double high = -INFINITY, low = INFINITY;
        int has_nan = 0;
        for (const double *value = values + j; value < values + (Count)rows * columns; value += columns)
            high = larger(*value, high), low = smaller(*value, low), has_nan |= *value != *value;
        highs[j] = has_nan ? NAN : high, lows[j] = low;
    }
}

void magnitudes(int rows, int columns, const double *values, const double *weights, double *sums) {
    clear(sums, columns);
    for (Count i = 0; i < rows; i++, values += columns)
        for (Count j = 0; j < columns; j++) sums[j] += isfinite(values[j]) ? weights[i] * fabs(values[j]) : 0;
}

/* `rules` has the rows of TO_BERNSTEIN, and then those of TO_CHECKS. */
void survey(int cells, int columns, int first, int bounded, const double *rules, const double *values,
            const double *bounds, double *figures, double *coefficients) {
    double *errors = figures + 2 * columns, *tops = errors + columns, *close_errors = tops + columns;
    extremes(NODES * cells + CHECKS * (cells - 1), columns, values, figures);
    for (Count j = 0; j < columns; j++) errors[j] = close_errors[j] = 0, tops[j] = -INFINITY;
    for (Count cell = 0; cell < cells; cell++)
        for (Count j = 0; j < columns; j++) {
            const double *checks = values + (NODES * cells + CHECKS * cell) * columns + j;
            double nodes[NODES], error = 0, top = -INFINITY;
            for (Count n = 0; n < NODES; n++) nodes[n] = values[(NODES * cell + n) * columns + j];
            for (Count n = 0; n < CHECKS && cell < cells - 1; n++)
                error = larger(fabs(dot(rules + (NODES + n) * NODES, nodes, NODES) - checks[n * columns]), error);
            errors[j] = larger(error, errors[j]);
            const Count k = j - first;
            if (k < 0 || k >= bounded) continue;
            for (Count n = 0; n < NODES; n++) nodes[n] -= bounds[k];
            for (Count n = 0; n < NODES; n++)
                top = larger(coefficients[(k * cells + cell) * NODES + n] = dot(rules + n * NODES, nodes, NODES), top);
            if (cell < cells - 1) tops[k] = larger(top, tops[k]);
            if (fabs(top) < error) close_errors[k] = larger(error, close_errors[k]);
        }
}
