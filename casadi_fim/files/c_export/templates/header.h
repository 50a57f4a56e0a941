/* The model dx/dt = f(t, x, u, p), y = g(t, x, u, p). Compile ${name}.c as C99 and link with -lm.

   Every function writes all of `out`, which must not overlap an argument, and returns 0. It returns 1 if a value is
   NaN or infinite, and `out` must then not be used. A matrix is dense and stored row by row. A pointer to an empty
   vector may be null. Nothing is allocated and no state is kept, so any thread may call any function. */

#ifndef ${NAME}_H_INCLUDED
#define ${NAME}_H_INCLUDED

#ifdef __cplusplus
extern "C" {
#endif

#define ${NAME}_NX ${nx} /* states x */
#define ${NAME}_NU ${nu} /* inputs u */
#define ${NAME}_NP ${np} /* parameters, the first entries of p */
#define ${NAME}_NS ${ns} /* settings, which follow them in p */
#define ${NAME}_NY ${ny} /* outputs y */

/* The extended state z is x, followed by each column of psi = dx/dp: z[NX * (1 + j) + i] is dx[i]/dp[j]. */
#define ${NAME}_NZ (${NAME}_NX * (1 + ${NAME}_NP))

/* Where each name stands in its vector. */
${index_constants}
/* The names as the model spells them, in UTF-8. Each list ends with a null pointer. */
extern const char *const ${name}_state_names[];
extern const char *const ${name}_input_names[];
extern const char *const ${name}_parameter_names[];
extern const char *const ${name}_setting_names[];
extern const char *const ${name}_output_names[];

${declarations}
#ifdef __cplusplus
}
#endif

#endif
