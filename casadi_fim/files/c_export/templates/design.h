/* The design, which runs from t = 0 to this time. Outside that span its functions keep their first or last value. */
#define ${NAME}_DESIGN_DURATION ${duration}

/* The NP parameter values that it was made for, and the NZ values of the extended state at t = 0. */
extern const double ${name}_design_parameters[];
extern const double ${name}_design_start[];

/* The planned input. out is NU. */
int ${name}_design_input(double t, double *out);

/* The planned state. out is NX. */
int ${name}_design_state(double t, double *out);

/* The feedback gain. out is NU by NX. */
int ${name}_design_gain(double t, double *out);

/* The input to apply at the measured state x: input(t) + gain(t) (state(t) - x). out is NU.
   The correction is not limited, so clip the result to what the actuator can do. */
int ${name}_design_feedback(double t, const double *x, double *out);
