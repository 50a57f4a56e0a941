/* The functions of sampling.py, for times that mostly ascend. */

/* The search starts from `piece`, in leaps that grow. */
INLINE Count piece_of(double t, const double *breaks, Count pieces, Count piece) {
    if (t < breaks[piece]) piece = 0;
    for (Count leap = 1; piece + 1 < pieces && t >= breaks[piece + 1];)
        if (piece + leap < pieces && t >= breaks[piece + leap]) piece += leap, leap *= 2;
        else leap /= 2;
    return piece;
}

/* `sampled`. */
void curve_at(int pieces, int order, int channels, const double *breaks, const double *coefficients, int count,
              int wanted, const double *times, double *values) {
    for (Count k = 0, piece = 0; k < count; k++, values += wanted) {
        const double t = times[k];
        piece = piece_of(t, breaks, pieces, piece);
        const double s = smaller(larger((t - breaks[piece]) / (breaks[piece + 1] - breaks[piece]), 0), 1);
        const double *own = coefficients + piece * order * channels;
        for (Count j = 0; j < wanted; j++) {
            double value = own[(order - 1) * channels + j];
            for (Count power = order - 2; power >= 0; power--) value = value * s + own[power * channels + j];
            values[j] = value;
        }
    }
}

/* `power_form`: each level of the recursion raises the functions' degree in place, from the last one down. */
void power_form(int pieces, int order, const double *knots, double *powers) {
    clear(powers, (Count)pieces * order * order);
    for (Count left = order - 1; left < pieces + order - 1; left++, powers += order * order) {
        const double start = knots[left], width = knots[left + 1] - start;
        powers[0] = 1;
        for (Count degree = 1; degree < order; degree++)
            for (Count j = degree - 1; j >= 0; j--) {
                const double first = knots[left - degree + 1 + j], support = knots[left + 1 + j] - first;
                for (Count power = degree; power >= 0; power--) {
                    double *entry = powers + power * order + j, rising = *entry * ((start - first) / support);
                    if (power) rising += entry[-order] * (width / support);
                    entry[1] += rising, entry[0] -= rising;
                }
            }
    }
}

/* `basis_at`. */
void basis_at(int pieces, int order, int is_derivative, const double *breaks, const double *powers, int count,
              const double *times, Count *found, double *values) {
    for (Count k = 0, piece = 0; k < count; k++, values += order) {
        found[k] = piece = piece_of(times[k], breaks, pieces, piece);
        const double width = breaks[piece + 1] - breaks[piece], s = (times[k] - breaks[piece]) / width;
        clear(values, order);
        for (Count power = order - 1; power >= is_derivative; power--)
            for (Count j = 0; j < order; j++)
                values[j] = values[j] * s + powers[(piece * order + power) * order + j] * (is_derivative ? power / width : 1);
    }
}

/* `refined_spline`. */
void refined_spline(int pieces, int channels, const double *knots, const double *coefficients, int size,
                    const double *finer, double *found) {
    for (Count k = 0, piece = 0; k < size; k++) {
        piece = piece_of(finer[k], knots + 3, pieces, piece);
        for (Count j = 0; j < channels; j++) {
            double values[4], low = INFINITY, high = -INFINITY;
            for (Count i = 0; i < 4; i++) {
                values[i] = coefficients[(piece + i) * channels + j];
                low = smaller(values[i], low), high = larger(values[i], high);
            }
            for (Count level = 3; level > 0; level--)
                for (Count i = 0; i < level; i++) {
                    const double left = knots[piece + 4 - level + i], right = knots[piece + 4 + i];
                    values[i] += (finer[k + level] - left) / (right - left) * (values[i + 1] - values[i]);
                }
            found[k * channels + j] = smaller(larger(values[0], low), high);
        }
    }
}

/* `spline_pieces`. */
void spline_pieces(int pieces, int order, int channels, const double *powers, const double *coefficients, double *found) {
    clear(found, (Count)pieces * order * channels);
    for (Count row = 0; row < (Count)pieces * order; row++, found += channels, powers += order)
        for (Count i = 0; i < order; i++)
            for (Count j = 0; j < channels; j++) found[j] += powers[i] * coefficients[(row / order + i) * channels + j];
}
