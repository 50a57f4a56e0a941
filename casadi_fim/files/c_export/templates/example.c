/* Prints the model's rates and outputs at one point.

   cc -std=c99 ${name}.c ${name}_example.c -lm -o example && ./example */

#include <stdio.h>

#include "${name}.h"

int main(void) {
    /* One spare entry each, since C has no empty arrays. */
    double x[${NAME}_NX + 1], u[${NAME}_NU + 1], p[${NAME}_NP + ${NAME}_NS + 1], rate[${NAME}_NX + 1], y[${NAME}_NY];
    const double t = 1.0;
    int i;

    /* Put your own values here. */
    for (i = 0; i <= ${NAME}_NX; ++i) x[i] = 1.0;
    for (i = 0; i <= ${NAME}_NU; ++i) u[i] = 1.0;
    for (i = 0; i <= ${NAME}_NP + ${NAME}_NS; ++i) p[i] = 1.0;

    if (${name}_dynamics(t, x, u, p, rate) || ${name}_outputs(t, x, u, p, y)) {
        fputs("The model is not finite at this point. Put other values in the example.\n", stderr);
        return 1;
    }
    for (i = 0; i < ${NAME}_NX; ++i) printf("rate of %s = %.10g\n", ${name}_state_names[i], rate[i]);
    for (i = 0; i < ${NAME}_NY; ++i) printf("output %s = %.10g\n", ${name}_output_names[i], y[i]);
    return 0;
}
