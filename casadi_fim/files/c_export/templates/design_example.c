/* Runs the design's feedback law in a control loop, with the model standing in for the plant.

   cc -std=c99 ${name}.c ${name}_example.c -lm -o example && ./example */

#include <math.h>
#include <stdio.h>

#include "${name}.h"

#define STEPS 20000

/* One midpoint step, with the input held. On a rig, send u to the actuator and measure x instead. */
static int advance_plant(double t, double step, const double *u, double *x) {
    double rate[${NAME}_NX + 1], middle[${NAME}_NX + 1];
    int i;
    if (${name}_dynamics(t, x, u, ${name}_design_parameters, rate)) return 1;
    for (i = 0; i < ${NAME}_NX; ++i) middle[i] = x[i] + step / 2 * rate[i];
    if (${name}_dynamics(t + step / 2, middle, u, ${name}_design_parameters, rate)) return 1;
    for (i = 0; i < ${NAME}_NX; ++i) x[i] += step * rate[i];
    return 0;
}

int main(void) {
    /* One spare entry each, since C has no empty arrays. */
    double x[${NAME}_NX + 1], u[${NAME}_NU + 1], planned[${NAME}_NX + 1], t = 0.0, next;
    int i, dose = 0;

    for (i = 0; i < ${NAME}_NX; ++i) x[i] = ${name}_design_start[i];
    for (; t < ${NAME}_DESIGN_DURATION; t = next) {
        for (; dose < ${NAME}_DESIGN_DOSES && ${name}_design_dose_times[dose] <= t; ++dose) {
            for (i = 0; i < ${NAME}_NX; ++i) x[i] += ${name}_design_doses[dose * ${NAME}_NZ + i];
        }
        next = dose < ${NAME}_DESIGN_DOSES ? ${name}_design_dose_times[dose] : ${NAME}_DESIGN_DURATION;
        next = fmin(next, t + ${NAME}_DESIGN_DURATION / STEPS);
        if (${name}_design_feedback(t, x, u) || advance_plant(t, next - t, u, x)) {
            fprintf(stderr, "The motion is not finite at t = %g. A stiff model needs more STEPS.\n", t);
            return 1;
        }
    }
    if (${name}_design_state(${NAME}_DESIGN_DURATION, planned)) return 1;
    for (i = 0; i < ${NAME}_NX; ++i) {
        printf("final %s = %.6g (planned %.6g)\n", ${name}_state_names[i], x[i], planned[i]);
    }
    return 0;
}
