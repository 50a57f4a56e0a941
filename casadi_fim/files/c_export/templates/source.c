/* The functions that ${name}.h describes. */

#include "${name}.h"

#include <math.h>

${name_lists}
static int ${name}_check(const double *values, long count) {
    long i;
    for (i = 0; i < count; ++i) {
        if (!isfinite(values[i])) return 1;
    }
    return 0;
}

${definitions}
