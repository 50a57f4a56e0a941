"""From a recorded run to estimates."""

import dataclasses
import functools
from pathlib import Path

import numpy as np

import casadi_fim as cf
from casadi_fim.examples import CartPendulum
from casadi_fim.files.atomic import write_atomically
from casadi_fim.files.paths import FilePath, as_path
from casadi_fim.numerics.values.aliases import Values
from casadi_fim_rig.pictures import save_figure
from casadi_fim_rig.runs.reading import read_run


def fit(
    run: FilePath, guess: Values | None = None, *, pendulum: CartPendulum | None = None, out: FilePath | None = None
) -> cf.Fit:
    """Estimate the pendulum's unknowns from a run's table alone. Each angle's noise is estimated along with them.

    `pendulum` is the paper's by default, and `guess` its parameters. The folder `out` gets the table and the plots.
    """
    pendulum = pendulum or CartPendulum()
    recording, later, cart = read_run(run, pendulum.model)
    estimate = functools.partial(cf.estimate, pendulum.model, bounds=(0, np.inf), noise="per_output")
    result = estimate(pendulum.parameters if guess is None else guess, recording)
    if later is not None:
        result = _widened(result, estimate(result.parameters, later, method="single_shooting").parameters)
    result = dataclasses.replace(result, message=f"{result.message}\n{cart.describe_delay()}")
    if out is not None:
        _report(result, as_path(out))
    return result


def _widened(result: cf.Fit, moved: np.ndarray) -> cf.Fit:
    """With one more independent error, whose standard deviation takes the estimate to `moved`."""
    shift, known = moved - result.parameters, result.information
    pull = known.matrix @ shift
    lessened = known.matrix - np.outer(pull, pull) / (1 + shift @ pull)
    return dataclasses.replace(
        result,
        covariance=result.covariance + np.outer(shift, shift),
        robust_covariance=result.robust_covariance + np.outer(shift, shift),
        information=cf.Information(lessened, known.parameter_names, known.parameters, known.scale),
    )


def _report(result: cf.Fit, folder: Path) -> None:
    from matplotlib import pyplot  # not at the top: it would slow the start of every other command

    from casadi_fim import plots

    write_atomically(folder / "estimates.txt", f"{result}\n")
    for name, figure in (("fit", plots.fit(result)), ("residuals", plots.residuals(result))):
        pyplot.close(figure)  # it is for the file alone
        save_figure(figure, folder / f"{name}.png")
