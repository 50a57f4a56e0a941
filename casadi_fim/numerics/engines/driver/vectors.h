/* CVODES spends most of a step in the operations of its vectors, which SUNDIALS lets each vector supply for itself.
 * These replace the serial ones in the vectors of a pass, and CVODES's own clones inherit them. */

typedef void (*Operation)(void);
typedef struct {
    struct { long length; int owns_data; double *data; } *content;
    Operation *operations;
} Serial;
enum { OPERATIONS = 25 };

INLINE double *entries(Vector v) { return ((Serial *)v)->content->data; }
INLINE int64_t length_of(Vector v) { return ((Serial *)v)->content->length; }

WIDE static void linear_sum(double a, Vector first, double b, Vector second, Vector result) {
    const int64_t n = length_of(first);
    double *x = entries(first), *y = entries(second), *z = entries(result);
    EACH(n, AT(z) = a * AT(x) + b * AT(y));
}

WIDE static void scaled(double factor, Vector given, Vector result) {
    const int64_t n = length_of(given);
    double *x = entries(given), *z = entries(result);
    EACH(n, AT(z) = factor * AT(x));
}

WIDE static void inverses(Vector given, Vector result) {
    const int64_t n = length_of(given);
    double *x = entries(given), *z = entries(result);
    EACH(n, AT(z) = 1.0 / AT(x));
}

static void magnitudes(Vector given, Vector result) {
    double *x = entries(given), *z = entries(result);
    for (int64_t i = 0, n = length_of(given); i < n; i++) z[i] = fabs(x[i]);
}

WIDE static double weighted_rms(Vector given, Vector weights) {
    const int64_t n = length_of(given);
    double *x = entries(given), *w = entries(weights);
    union { Four lanes; double lane[4]; } sum = {{0}};
    EACH(n, const Part product = AT(x) * AT(w); *(Part *)&sum += product * product);
    return sqrt((sum.lane[0] + sum.lane[1] + sum.lane[2] + sum.lane[3]) / n);
}

/* Each is found by its address, so nothing is assumed about the order of SUNDIALS's table. */
static Vector make_vector(const Cvodes *cv, int64_t size, double *data) {
    const Operation own[REPLACED] = {
        (Operation)linear_sum, (Operation)scaled, (Operation)inverses, (Operation)magnitudes, (Operation)weighted_rms};
    Serial *v = cv->N_VMake_Serial(size, data);
    for (int k = 0; v && k < OPERATIONS; k++)
        for (int r = 0; r < REPLACED; r++)
            if (v->operations[k] == cv->replaced[r]) v->operations[k] = own[r];
    return v;
}
