/* `Curve.at`, for times that mostly ascend. */

void curve_at(int pieces, int order, int channels, const double *breaks, const double *coefficients, int count,
              int wanted, const double *times, double *values) {
    for (Count k = 0, piece = 0; k < count; k++, values += wanted) {
        const double t = times[k];
        if (t < breaks[piece]) piece = 0;
        for (Count leap = 1; piece + 1 < pieces && t >= breaks[piece + 1];)
            if (piece + leap < pieces && t >= breaks[piece + leap]) piece += leap, leap *= 2;
            else leap /= 2;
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
