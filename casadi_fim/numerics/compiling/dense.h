/* Dense arithmetic for the routines. Matrices are stored by rows. */
typedef int64_t Count;

INLINE Count padded(Count count) { return (count + 3) & ~(Count)3; }
INLINE double larger(double a, double b) { return a > b ? a : b; }
INLINE double smaller(double a, double b) { return a < b ? a : b; }
INLINE void clear(double *to, Count count) { memset(to, 0, count * sizeof *to); }

/* The next `count` numbers of a block that was allocated at once. */
INLINE double *carve(double **space, Count count) { return (*space += count) - count; }

INLINE double dot(const double *a, const double *b, Count count) {
    double sum = 0;
    for (Count i = 0; i < count; i++) sum += a[i] * b[i];
    return sum;
}

INLINE void add(double *to, double factor, const double *from, Count length) {
    EACH(length, AT(to) += factor * AT(from));
}

INLINE void scale(double *values, double factor, Count length) {
    for (Count i = 0; i < length; i++) values[i] *= factor;
}

/* to += the sum of weights[e * step] times row `chosen[e]` of `rows`, or row e if there is no list.
 * Every matrix product is made of these sums, which stay in registers. */
INLINE void combine(double *to, Count length, Count count, const double *weights, Count step, const double *rows,
                    Count stride, const int32_t *chosen) {
    Count i = 0;
    for (; i + 16 <= length; i += 16) {
        Four *sums = (Four *)(to + i), a = sums[0], b = sums[1], c = sums[2], d = sums[3];
        for (Count e = 0; e < count; e++) {
            const Four *row = (const Four *)(rows + (chosen ? chosen[e] : e) * stride + i);
            const double weight = weights[e * step];
            a += weight * row[0], b += weight * row[1], c += weight * row[2], d += weight * row[3];
        }
        sums[0] = a, sums[1] = b, sums[2] = c, sums[3] = d;
    }
    for (; i + 4 <= length; i += 4) {
        Four sum = *(Four *)(to + i);
        for (Count e = 0; e < count; e++)
            sum += weights[e * step] * *(const Four *)(rows + (chosen ? chosen[e] : e) * stride + i);
        *(Four *)(to + i) = sum;
    }
    for (; i < length; i++) {
        double sum = to[i];
        for (Count e = 0; e < count; e++) sum += weights[e * step] * rows[(chosen ? chosen[e] : e) * stride + i];
        to[i] = sum;
    }
}

/* Gaussian elimination with partial pivoting on n rows of [matrix, right sides], which leaves the solutions in place
 * of the right sides. They start at column `first` and end at `stride`. A singular matrix gives NaN or infinity. */
WIDE static void eliminate(double *rows, Count n, Count first, Count stride) {
    for (Count k = 0; k < n; k++) {
        double *pivot = rows + k * stride, *best = pivot;
        for (double *row = pivot + stride; row < rows + n * stride; row += stride)
            if (fabs(row[k]) > fabs(best[k])) best = row;
        for (Count j = k; best != pivot && j < stride; j++) {
            const double held = pivot[j];
            pivot[j] = best[j], best[j] = held;
        }
        const double inverse = pivot[k] = 1 / pivot[k];
        const Count from = k & ~(Count)3; /* What lies left of the diagonal is never read again. */
        for (double *row = pivot + stride; row < rows + n * stride; row += stride)
            if (row[k] != 0) add(row + from, -row[k] * inverse, pivot + from, stride - from);
    }
    for (Count k = n - 1; k >= 0; k--) {
        double *row = rows + k * stride;
        scale(row + k + 1, -1, n - k - 1);
        combine(row + first, stride - first, n - k - 1, row + k + 1, 1, row + stride + first, stride, NULL);
        scale(row + first, row[k], stride - first);
    }
}
