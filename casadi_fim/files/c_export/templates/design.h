/* The design, which runs from t = 0 to this time. Outside that span its functions keep their first or last value. */
#define ${NAME}_DESIGN_DURATION ${duration}

/* The p that it was made for, settings included, and the NZ values of the extended state at t = 0, before any dose. */
extern const double ${name}_design_parameters[];
extern const double ${name}_design_start[];

/* The ascending times of the doses, and what each adds to the extended state: DOSES by NZ. */
#define ${NAME}_DESIGN_DOSES ${doses}
extern const double ${name}_design_dose_times[];
extern const double ${name}_design_doses[];

/* When to measure; with no samples, throughout. A sample at the time of a dose is taken just before it. */
#define ${NAME}_DESIGN_SAMPLES ${samples}
extern const double ${name}_design_sample_times[];

/* The planned input. out is NU. */
int ${name}_design_input(double t, double *out);

/* The planned state; at the time of a dose, the one just after it. out is NX. */
int ${name}_design_state(double t, double *out);

/* The feedback gain. out is NU by NX. */
int ${name}_design_gain(double t, double *out);

/* The input to apply at the measured state x: input(t) + gain(t) (state(t) - x). out is NU.
   The correction is not limited, so clip the result to what the actuator can do. */
int ${name}_design_feedback(double t, const double *x, double *out);
