/* The sweeps of chain.py, compiled. plain.py holds the same functions in NumPy, and says what each does.
 * Matrices are stored by rows. Most entries of the transitions and of the rows are zero, and are skipped. */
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

typedef struct {
    Count stages, width, rows;
    const double *transitions, *slopes;
    const Count *opened, *row_stages;
} Chain;

static inline void add(double *restrict to, double factor, const double *restrict from, Count count) {
    if (factor != 0)
        for (Count i = 0; i < count; i++) to[i] += factor * from[i];
}

static void scale(double *values, double factor, Count count) {
    for (Count i = 0; i < count; i++) values[i] *= factor;
}

/* to += F from, or F' from, where `to` and `from` have `columns` columns. */
static void carry(double *to, const double *f, int transposed, const double *from, Count d, Count columns) {
    for (Count i = 0; i < d; i++)
        for (Count j = 0; j < d; j++)
            add(to + (transposed ? j : i) * columns, f[i * d + j], from + (transposed ? i : j) * columns, columns);
}

EXPORT int factor(const Chain *c, const double *curvatures, const double *weights, double *factors) {
    const Count d = c->width, area = d * d;
    double *half = malloc(3 * area * sizeof *half), *turned = half + area, *value = turned + area;
    if (!half) return 1;
    memcpy(factors, curvatures, c->stages * area * sizeof *factors);
    for (Count row = 0; row < c->rows; row++) {
        const double *slope = c->slopes + row * d;
        double *m = factors + c->row_stages[row] * area;
        for (Count i = 0; i < d; i++) add(m + i * d, weights[row] * slope[i], slope, d);
    }
    for (Count k = c->stages - 1; k >= 0; k--) {
        double *m = factors + k * area;
        const Count kept = d - c->opened[k];
        if (k < c->stages - 1) {
            memset(half, 0, area * sizeof *half);
            carry(half, c->transitions + k * area, 1, value, d, d);
            for (Count i = 0; i < d; i++)
                for (Count j = 0; j < d; j++) turned[j * d + i] = half[i * d + j];
            carry(m, c->transitions + k * area, 1, turned, d, d);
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
        const double *f = c->transitions + k * d * d;
        for (Count i = 0; k < c->stages - 1 && i < d - c->opened[k + 1]; i++)
            for (Count j = 0; j < d; j++) add(v + j * columns, f[i * d + j], v + size + i * columns, columns);
        for (Count i = d - 1; factors && i >= d - c->opened[k]; i--) {
            const double *pivot = factors + (k * d + i) * d;
            scale(v + i * columns, 1 / pivot[i], columns);
            for (Count j = 0; j < i; j++) add(v + j * columns, -pivot[j], v + i * columns, columns);
        }
    }
}

EXPORT void sweep_on(const Chain *c, const double *factors, Count columns, double *values) {
    const Count d = c->width, size = d * columns;
    for (Count k = 0; k < c->stages; k++) {
        double *v = values + k * size;
        if (k) carry(v, c->transitions + (k - 1) * d * d, 0, v - size, d, columns);
        for (Count i = d - c->opened[k]; factors && i < d; i++) {
            const double *pivot = factors + (k * d + i) * d;
            for (Count j = 0; j < i; j++) add(v + i * columns, -pivot[j], v + j * columns, columns);
            scale(v + i * columns, 1 / pivot[i], columns);
        }
    }
}

EXPORT void read_rows(const Chain *c, const double *vectors, double *values) {
    for (Count row = 0; row < c->rows; row++) {
        const double *slope = c->slopes + row * c->width, *v = vectors + c->row_stages[row] * c->width;
        double sum = 0;
        for (Count i = 0; i < c->width; i++) sum += slope[i] * v[i];
        values[row] = sum;
    }
}

EXPORT void add_rows(const Chain *c, const double *weights, double *vectors) {
    for (Count row = 0; row < c->rows; row++)
        add(vectors + c->row_stages[row] * c->width, weights[row], c->slopes + row * c->width, c->width);
}
