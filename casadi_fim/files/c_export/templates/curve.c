${breaks}${coefficients}
int ${name}_design_${what}(double t, double *out) {
    static const struct ${name}_curve curve = {${name}_${what}_breaks, ${name}_${what}_coefficients, ${shape}};
    return ${name}_curve_at(&curve, fmin(fmax(t, 0.0), ${NAME}_DESIGN_DURATION), out) || isnan(t);
}
