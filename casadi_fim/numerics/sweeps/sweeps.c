/* The sweeps of chain.py, compiled. plain.py holds the same functions in NumPy, and says what each does.
 * Matrices are stored by rows. Most entries of the transitions and of the slopes are zero, so those are packed. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT
#endif

typedef int64_t Count;

/* Row r has `values` in `columns`, from `starts[r]` up to `starts[r + 1]`. */
typedef struct {
    Count *starts, *columns;
    double *values;
} Packed;

typedef struct {
    Count stages, width, rows;
    const Count *opened, *row_stages;
    Packed transitions, slopes;
} Chain;

#define EACH(entry, matrix, row) for (Count entry = (matrix).starts[row]; entry < (matrix).starts[(row) + 1]; entry++)

static void pack_one(Packed *to, const double *from, Count rows, Count width) {
    Count count = to->starts[0] = 0;
    for (Count row = 0; row < rows; to->starts[++row] = count)
        for (Count j = 0; j < width; j++, from++)
            if (*from != 0) to->columns[count] = j, to->values[count++] = *from;
}

EXPORT void pack(Chain *c, const double *transitions, const double *slopes) {
    pack_one(&c->transitions, transitions, c->stages * c->width, c->width);
    pack_one(&c->slopes, slopes, c->rows, c->width);
}

static inline void add(double *restrict to, double factor, const double *restrict from, Count count) {
    if (count == 1) *to += factor * *from;
    else if (factor != 0)
        for (Count i = 0; i < count; i++) to[i] += factor * from[i];
}

static void scale(double *values, double factor, Count count) {
    for (Count i = 0; i < count; i++) values[i] *= factor;
}

/* to += F' from, for the first `rows` rows of stage k's transition F. Both have `columns` columns. */
static void carry_back(const Chain *c, Count k, Count rows, double *to, const double *from, Count columns) {
    const Packed f = c->transitions;
    for (Count i = 0; i < rows; i++)
        EACH(e, f, k * c->width + i) add(to + f.columns[e] * columns, f.values[e], from + i * columns, columns);
}

EXPORT int factor(const Chain *c, const double *curvatures, const double *weights, double *factors) {
    const Count d = c->width, area = d * d;
    double *half = malloc(3 * area * sizeof *half), *turned = half + area, *value = turned + area;
    if (!half) return 1;
    memcpy(factors, curvatures, c->stages * area * sizeof *factors);
    for (Count row = 0; row < c->rows; row++) {
        const Packed s = c->slopes;
        double *m = factors + c->row_stages[row] * area;
        EACH(e, s, row) /* only the lower triangle is read */
            for (Count other = s.starts[row]; other <= e; other++)
                m[s.columns[e] * d + s.columns[other]] += weights[row] * s.values[e] * s.values[other];
    }
    for (Count k = c->stages - 1; k >= 0; k--) {
        double *m = factors + k * area;
        const Count kept = d - c->opened[k];
        if (k < c->stages - 1) {
            memset(half, 0, area * sizeof *half);
            carry_back(c, k, d, half, value, d);
            for (Count i = 0; i < d; i++)
                for (Count j = 0; j < d; j++) turned[j * d + i] = half[i * d + j];
            carry_back(c, k, d, m, turned, d);
        }
        for (Count i = d - 1; i >= kept; i--) {
            double *pivot = m + i * d;
            if (!(pivot[i] > 0) || !isfinite(pivot[i])) return free(half), 1;
            scale(pivot, 1 / sqrt(pivot[i]), i + 1);
            for (Count j = 0; j < i; j++) add(m + j * d, -pivot[j], pivot, j + 1);
        }
        memset(value, 0, area * sizeof *value);
        for (Count i = 0; i < kept; i++)
            for (Count j = 0; j <= i; j++) value[i * d + j] = value[j * d + i] = m[i * d + j];
    }
    return free(half), 0;
}

EXPORT void sweep_back(const Chain *c, const double *factors, Count columns, double *values) {
    const Count d = c->width, size = d * columns;
    for (Count k = c->stages - 1; k >= 0; k--) {
        double *v = values + k * size;
        if (k < c->stages - 1) carry_back(c, k, d - c->opened[k + 1], v, v + size, columns);
        for (Count i = d - 1; factors && i >= d - c->opened[k]; i--) {
            const double *pivot = factors + (k * d + i) * d;
            scale(v + i * columns, 1 / pivot[i], columns);
            for (Count j = 0; j < i; j++) add(v + j * columns, -pivot[j], v + i * columns, columns);
        }
    }
}

EXPORT void sweep_on(const Chain *c, const double *factors, Count columns, double *values) {
    const Count d = c->width, size = d * columns;
    const Packed f = c->transitions;
    for (Count k = 0; k < c->stages; k++) {
        double *v = values + k * size;
        for (Count i = 0; k && i < d; i++)
            EACH(e, f, (k - 1) * d + i) add(v + i * columns, f.values[e], v - size + f.columns[e] * columns, columns);
        for (Count i = d - c->opened[k]; factors && i < d; i++) {
            const double *pivot = factors + (k * d + i) * d;
            for (Count j = 0; j < i; j++) add(v + i * columns, -pivot[j], v + j * columns, columns);
            scale(v + i * columns, 1 / pivot[i], columns);
        }
    }
}

EXPORT void read_rows(const Chain *c, const double *vectors, double *values) {
    const Packed s = c->slopes;
    for (Count row = 0; row < c->rows; row++) {
        double sum = 0;
        EACH(e, s, row) sum += s.values[e] * vectors[c->row_stages[row] * c->width + s.columns[e]];
        values[row] = sum;
    }
}

EXPORT void add_rows(const Chain *c, const double *weights, double *vectors) {
    const Packed s = c->slopes;
    for (Count row = 0; row < c->rows; row++)
        EACH(e, s, row) vectors[c->row_stages[row] * c->width + s.columns[e]] += weights[row] * s.values[e];
}
