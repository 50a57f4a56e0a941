"""A fit in words and a table."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from casadi_fim.numerics.values.tables import format_table

if TYPE_CHECKING:
    from casadi_fim.estimation.fit import Fit

_MOST_LISTED_STATES = 12


def describe(fit: "Fit") -> str:
    is_validation = len(fit.fixed) == len(fit.parameters)
    # Weighted by noise that was sized from these very residuals, their sum is always about their number.
    tells_misfit = fit.noise not in ("per_output", "process")
    return "\n".join(
        [
            fit.message if fit.converged else f"NOT CONVERGED. {fit.message}",
            _outputs(fit) if is_validation else _parameters(fit),
            *_initial_states(fit),
            f"Residual sum of squares {fit.residual_sum_of_squares:.8g} on " * tells_misfit
            + f"{fit.degrees_of_freedom} degrees of freedom; rank {fit.rank} of {len(fit.parameters) - len(fit.fixed)}"
            + (f"; log-likelihood {fit.log_likelihood:.8g}." if np.isfinite(fit.log_likelihood) else "."),
            *_noise(fit),
            *_remarks(fit),
            *(f"Warning: {warning}" for warning in fit.warnings),
        ]
    )


def _parameters(fit: "Fit") -> str:
    robust, notes = fit.recommended == "robust", dict.fromkeys(fit.on_bound, "on bound")
    columns = [fit.standard_errors, fit.robust_standard_errors, fit.intervals]
    rows = [
        [name, value, *["-"] * 4, "fixed"]
        if name in fit.fixed
        else [name, value, f"{error:.3g}", f"{wider:.3g}", *interval, notes.get(name, "")]
        for name, value, error, wider, interval in zip(fit.parameter_names, fit.parameters, *columns, strict=True)
    ]
    header = ["parameter", "value", "std. error", "robust error", "robust " * robust + "95% from", "to", ""]
    return format_table(header, rows)


def _outputs(fit: "Fit") -> str:
    rows = []
    for name, residuals in zip(fit.output_names, np.concatenate(fit.residuals).T, strict=True):
        if len(errors := residuals[np.isfinite(residuals)]):
            rows.append([name, str(len(errors)), errors.mean(), np.sqrt(np.mean(errors**2)), np.abs(errors).max()])
    return format_table(["output", "values", "mean residual", "rms", "largest"], rows)


def _initial_states(fit: "Fit") -> Iterator[str]:
    if not fit.fitted_states or len(fit.fitted_states) * len(fit.recordings) > _MOST_LISTED_STATES:
        return
    errors = fit.robust_initial_state_errors if fit.recommended == "robust" else fit.initial_state_errors
    for index, (values, sizes) in enumerate(zip(fit.initial_states, errors, strict=True)):
        triples = zip(fit.state_names, values, sizes, strict=True)
        listed = ", ".join(
            f"{name} {x:.6g}" + f" +- {size:.2g}" * bool(size >= 0)
            for name, x, size in triples
            if name in fit.fitted_states
        )
        yield f"Initial state{f' of recording {index}' * (len(errors) > 1)}: {listed}."


def _noise(fit: "Fit") -> Iterator[str]:
    sizes = np.sqrt(np.diag(fit.noise_covariance))
    measured = np.any([np.isfinite(run.measurements).any(axis=0) for run in fit.recordings], axis=0)
    listed = ", ".join(f"{fit.output_names[j]} {sizes[j]:.3g}" for j in np.flatnonzero(measured))
    is_one = fit.noise == "pooled" and len(set(sizes[measured])) == 1
    has_own = any(run.deviations is not None for run in fit.recordings)
    source = {"known": "as given" if has_own else "from the model", "fitted": "from the fitted model"}
    amounts = f"{sizes[measured][0]:.3g}" if is_one else listed
    yield f"Noise standard deviation, {source.get(fit.noise, 'estimated')}: {amounts}."
    if fit.noise == "process" and len(fit.process_noise):
        pairs = zip(fit.state_names, fit.process_noise, strict=True)
        yield f"Process noise, estimated: {', '.join(f'{name} {size:.3g}' for name, size in pairs if size) or 'none'}."


def _remarks(fit: "Fit") -> Iterator[str]:
    names, correlations = fit.parameter_names, np.triu(fit.correlations, 1)
    strong = sorted(np.argwhere(np.abs(correlations) > 0.95).tolist(), key=lambda at: -abs(correlations[*at]))
    if strong:
        pairs = (f"{names[i]} and {names[j]} {correlations[i, j]:+.4f}" for i, j in strong[:4])
        yield f"Strongest correlations: {', '.join(pairs)}."
    if len(fit.start_costs) > 1:
        margin = 0.1 * fit.cost / max(fit.degrees_of_freedom, 1)
        reached = (fit.start_costs <= fit.start_costs.min() + margin).sum()
        yield f"{reached} of {len(fit.start_costs)} starts reached the lowest cost."
