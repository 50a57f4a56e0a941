${places}
${signature} {
    const double *arg[${sz_arg}] = {${arguments}};
    double *res[${sz_res}] = {out};
    casadi_int iw[${sz_iw}] = {0};
    double w[${sz_w}] = {0};
    if (${kernel}(arg, res, iw, w, 0)) return 1;
    return ${name}_spread(out, ${size}, ${kernel}_places, ${nonzeros});
}
