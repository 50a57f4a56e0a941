/* Piece i is a polynomial in s, which runs from 0 at breaks[i] to 1 at breaks[i + 1].
   coefficients is pieces by order by channels, with the constant term first. */
struct ${name}_curve {
    const double *breaks, *coefficients;
    long pieces, order, channels;
};

static int ${name}_curve_at(const struct ${name}_curve *curve, double t, double *out) {
    const double *piece;
    double s;
    long first = 0, last = curve->pieces - 1, channel, power;
    while (first < last) { /* A break belongs to the piece on its right. */
        const long middle = first + (last - first + 1) / 2;
        if (t >= curve->breaks[middle]) first = middle;
        else last = middle - 1;
    }
    piece = curve->coefficients + first * curve->order * curve->channels;
    s = fmin(fmax((t - curve->breaks[first]) / (curve->breaks[first + 1] - curve->breaks[first]), 0.0), 1.0);
    for (channel = 0; channel < curve->channels; ++channel) {
        out[channel] = 0.0;
        for (power = curve->order - 1; power >= 0; --power) {
            out[channel] = out[channel] * s + piece[power * curve->channels + channel];
        }
    }
    return ${name}_check(out, curve->channels);
}

${data}
int ${name}_design_feedback(double t, const double *x, double *out) {
    double state[${NAME}_NX + 1], gain[${NAME}_NU * ${NAME}_NX + 1]; /* C has no empty arrays. */
    int i, j;
    if (${name}_design_input(t, out) || ${name}_design_state(t, state) || ${name}_design_gain(t, gain)) return 1;
    for (i = 0; i < ${NAME}_NU; ++i) {
        for (j = 0; j < ${NAME}_NX; ++j) out[i] += gain[i * ${NAME}_NX + j] * (state[j] - x[j]);
    }
    return ${name}_check(out, ${NAME}_NU);
}
