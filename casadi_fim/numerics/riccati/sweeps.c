/* The Riccati sweeps of sweeps.py. Most entries of the transitions and of the Jacobian are zero, so they are packed. */

/* Line r has `values` at `places`, from `starts[r]` up to `starts[r + 1]`. */
typedef struct {
    int32_t *starts, *places;
    double *values;
} Packed;

typedef struct {
    Count stages, width, rows, unknowns;
    const Count *opened, *row_stages;
    int32_t *first_row, *by_stage; /* Stage k has the rows `by_stage[first_row[k]]` and on, up to those of the next. */
    Packed by_rows, by_columns, jacobian;
} Stages;

static double *pack_one(Packed *to, double *space, const double *from, Count blocks, Count lines, Count length,
                        int is_transposed) {
    const Count total = blocks * lines * length, across = is_transposed ? 1 : length, along = is_transposed ? lines : 1;
    int32_t *starts = to->starts = (int32_t *)carve(&space, blocks * lines / 2 + 1), count = 0;
    to->places = (int32_t *)carve(&space, total / 2 + 1), to->values = carve(&space, total + 1);
    for (Count block = 0; block < blocks; block++, from += lines * length)
        for (Count line = 0; line < lines; line++) {
            *starts++ = count;
            for (Count j = 0; j < length; j++) {
                const double value = from[line * across + j * along];
                to->places[count] = j, to->values[count] = value, count += value != 0;
            }
        }
    *starts = count;
    return space;
}

/* `space` starts with the structure, and has the room that sweeps.py reckons. */
void pack(double *space, int stages, int width, int rows, const Count *opened, const Count *row_stages,
          const double *transitions, const double *jacobian) {
    Stages *qp = (Stages *)carve(&space, sizeof *qp / sizeof *space + 1);
    *qp = (Stages){stages, width, rows, 0, opened, row_stages};
    qp->first_row = (int32_t *)carve(&space, stages / 2 + 2), qp->by_stage = (int32_t *)carve(&space, rows / 2 + 1);
    memset(qp->first_row, 0, (stages + 2) * sizeof *qp->first_row);
    for (Count row = 0; row < rows; row++) qp->first_row[row_stages[row] + 2]++;
    for (Count k = 0; k < stages; k++) qp->first_row[k + 2] += qp->first_row[k + 1], qp->unknowns += opened[k];
    for (Count row = 0; row < rows; row++) qp->by_stage[qp->first_row[row_stages[row] + 1]++] = row;
    space = pack_one(&qp->by_rows, space, transitions, stages, width, width, 0);
    space = pack_one(&qp->by_columns, space, transitions, stages, width, width, 1);
    pack_one(&qp->jacobian, space, jacobian, 1, rows, width, 0);
}

/* to += line `line` of a packed matrix, times the matrix `rows`. */
INLINE void add_product(double *to, Count length, const Packed *matrix, Count line, const double *rows, Count stride) {
    const Count first = matrix->starts[line];
    combine(to, length, matrix->starts[line + 1] - first, matrix->values + first, 1, rows, stride, matrix->places + first);
}

INLINE double line_times(const Packed *matrix, Count line, const double *vector) {
    double sum = 0;
    for (Count e = matrix->starts[line]; e < matrix->starts[line + 1]; e++)
        sum += matrix->values[e] * vector[matrix->places[e]];
    return sum;
}

/* Adds weight * row' row to the lower triangle of m. `dense` is zero before and after. */
INLINE void add_square(double *m, Count stride, const Packed *jacobian, Count row, double weight, double *dense) {
    const Count first = jacobian->starts[row], count = jacobian->starts[row + 1] - first;
    const int32_t *places = jacobian->places + first;
    const double *values = jacobian->values + first;
    if (count < 4 || 3 * count < stride) {
        for (Count e = 0; e < count; e++)
            for (Count other = 0; other <= e; other++)
                m[places[e] * stride + places[other]] += weight * values[e] * values[other];
        return;
    }
    for (Count e = 0; e < count; e++) dense[places[e]] = values[e];
    for (Count e = 0; e < count; e++) add(m + places[e] * stride, weight * values[e], dense, padded(places[e] + 1));
    for (Count e = 0; e < count; e++) dense[places[e]] = 0;
}

WIDE int factor(const Stages *qp, const double *blocks, const double *diagonal, const double *weights, double *factors) {
    const Count d = qp->width, stride = padded(d), area = stride * stride;
    double *m = calloc(4 * area + stride, sizeof *m), *value = m + area, *half = value + area, *turned = half + area;
    if (!m) return 1;
    double *pivot = factors + qp->unknowns * d;
    for (Count k = qp->stages - 1; k >= 0; k--) {
        const Count kept = d - qp->opened[k];
        clear(m, area);
        for (Count i = 0; i < d; i++) {
            for (Count j = 0; j <= i; j++) m[i * stride + j] = blocks[(k * d + i) * d + j];
            m[i * stride + i] += diagonal[k * d + i];
        }
        for (Count r = qp->first_row[k]; r < qp->first_row[k + 1]; r++)
            add_square(m, stride, &qp->jacobian, qp->by_stage[r], weights[qp->by_stage[r]], turned + area);
        if (k < qp->stages - 1) {
            const Count onward = d - qp->opened[k + 1];
            clear(half, area);
            for (Count j = 0; j < d; j++)
                add_product(half + j * stride, padded(onward), &qp->by_columns, k * d + j, value, stride);
            for (Count i = 0; i < onward; i++)
                for (Count j = 0; j < d; j++) turned[i * stride + j] = half[j * stride + i];
            for (Count j = 0; j < d; j++)
                add_product(m + j * stride, padded(j + 1), &qp->by_columns, k * d + j, turned, stride);
        }
        for (Count i = d - 1; i >= kept; i--) {
            double *row = m + i * stride;
            if (!(row[i] > 0) || !isfinite(row[i])) return free(m), 1;
            scale(row, 1 / sqrt(row[i]), i + 1);
            for (Count j = 0; j < i; j++) add(m + j * stride, -row[j], row, padded(j + 1));
            copy(pivot -= d, row, i + 1);
        }
        for (Count i = 0; i < kept; i++)
            for (Count j = 0; j <= i; j++) value[i * stride + j] = value[j * stride + i] = m[i * stride + j];
    }
    return free(m), 0;
}

/* One stage of the backward sweep, on several columns. `pivots` is the end of the stage's factors, if there are any. */
INLINE void stage_back(const Stages *qp, Count k, const double *pivots, Count columns, double *here, const double *next) {
    const Count d = qp->width;
    for (Count j = 0; k < qp->stages - 1 && j < d; j++)
        add_product(here + j * columns, columns, &qp->by_columns, k * d + j, next, columns);
    for (Count i = d - 1; pivots && i >= d - qp->opened[k]; i--) {
        pivots -= d;
        scale(here + i * columns, 1 / pivots[i], columns);
        for (Count j = 0; j < i; j++) add(here + j * columns, -pivots[j], here + i * columns, columns);
    }
}

WIDE void sweep_back(const Stages *qp, const double *factors, int columns, double *values) {
    const Count size = qp->width * columns;
    for (Count k = qp->stages - 1, unknowns = qp->unknowns; k >= 0; unknowns -= qp->opened[k--]) {
        const double *pivots = factors ? factors + unknowns * qp->width : NULL;
        if (columns == 1) stage_back(qp, k, pivots, 1, values + k * size, values + (k + 1) * size);
        else stage_back(qp, k, pivots, columns, values + k * size, values + (k + 1) * size);
    }
}

INLINE void stage_on(const Stages *qp, Count k, int is_first, const double *pivots, Count columns, double *here) {
    const Count d = qp->width;
    for (Count i = 0; !is_first && i < d; i++)
        add_product(here + i * columns, columns, &qp->by_rows, (k - 1) * d + i, here - d * columns, columns);
    for (Count i = d - qp->opened[k]; pivots && i < d; i++, pivots += d) {
        for (Count j = 0; j < i; j++) add(here + i * columns, -pivots[j], here + j * columns, columns);
        scale(here + i * columns, 1 / pivots[i], columns);
    }
}

/* `values` and `factors` start at stage `first`. */
WIDE void sweep_on(const Stages *qp, const double *factors, int first, int count, int columns, double *values) {
    for (Count k = first; k < first + count; values += qp->width * columns, k++) {
        if (columns == 1) stage_on(qp, k, k == first, factors, 1, values);
        else stage_on(qp, k, k == first, factors, columns, values);
        if (factors) factors += qp->opened[k] * qp->width;
    }
}

void read_rows(const Stages *qp, const double *vectors, double *values) {
    for (Count row = 0; row < qp->rows; row++)
        values[row] = line_times(&qp->jacobian, row, vectors + qp->row_stages[row] * qp->width);
}

void add_rows(const Stages *qp, const double *weights, double *vectors) {
    const Packed jacobian = qp->jacobian;
    for (Count row = 0; row < qp->rows; row++) {
        double *own = vectors + qp->row_stages[row] * qp->width;
        const double weight = weights[row];
        for (Count e = jacobian.starts[row]; e < jacobian.starts[row + 1]; e++)
            own[jacobian.places[e]] += weight * jacobian.values[e];
    }
}
