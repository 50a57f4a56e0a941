/* Runs the design's feedback law in a control loop, with the model standing in for the plant.

   cc -std=c99 ${name}.c ${name}_example.c -lm -o example && ./example */

#include <stdio.h>

#include "${name}.h"

#define STEPS 20000

/* One midpoint step, with the input held. On a rig, send u to the actuator and measure x instead. */
static int advance_plant(double t, double step, const double *u, double *x) {
    double rate[${NAME}_NX], middle[${NAME}_NX];
    int i;
    if (${name}_dynamics(t, x, u, ${name}_design_parameters, rate)) return 1;
    for (i = 0; i < ${NAME}_NX; ++i) middle[i] = x[i] + step / 2 * rate[i];
    if (${name}_dynamics(t + step / 2, middle, u, ${name}_design_parameters, rate)) return 1;
    for (i = 0; i < ${NAME}_NX; ++i) x[i] += step * rate[i];
    return 0;
}

int main(void) {
    const double step = ${NAME}_DESIGN_DURATION / STEPS;
    double x[${NAME}_NX], u[${NAME}_NU], planned[${NAME}_NX];
    int i;

    for (i = 0; i < ${NAME}_NX; ++i) x[i] = ${name}_design_start[i];
    for (i = 0; i < STEPS; ++i) {
        if (${name}_design_feedback(i * step, x, u) || advance_plant(i * step, step, u, x)) {
            fprintf(stderr, "The motion is not finite at t = %g. A stiff model needs more STEPS.\n", i * step);
            return 1;
        }
    }
    if (${name}_design_state(${NAME}_DESIGN_DURATION, planned)) return 1;
    for (i = 0; i < ${NAME}_NX; ++i) {
        printf("final %s = %.6g (planned %.6g)\n", ${name}_state_names[i], x[i], planned[i]);
    }
    return 0;
}
