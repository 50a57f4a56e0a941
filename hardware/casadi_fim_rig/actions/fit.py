"""From a recorded run to estimates."""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

import casadi_fim as cf
from casadi_fim.examples import CartPendulum
from casadi_fim.files.atomic import write_atomically
from casadi_fim.files.paths import FilePath, as_path
from casadi_fim_rig.pictures import save_figure
from casadi_fim_rig.runs.reading import read_run


def fit(
    run: FilePath, guess: ArrayLike | None = None, *, pendulum: CartPendulum | None = None, out: FilePath | None = None
) -> cf.Fit:
    """Estimate the pendulum's unknowns from a run's table alone. Each angle's noise is estimated along with them.

    `pendulum` is the paper's by default, and `guess` its parameters. The folder `out` gets the table and the plots.
    """
    pendulum = pendulum or CartPendulum()
    result = cf.estimate(
        pendulum.model,
        pendulum.parameters if guess is None else guess,
        read_run(run, pendulum.model),
        bounds=(0, np.inf),
        noise="per_output",
    )
    if out is not None:
        _report(result, as_path(out))
    return result


def _report(result: cf.Fit, folder: Path) -> None:
    from casadi_fim import plots  # not at the top: Matplotlib would slow the start of every other command

    write_atomically(folder / "estimates.txt", f"{result}\n")
    save_figure(plots.fit(result), folder / "fit.png")
    save_figure(plots.residuals(result), folder / "residuals.png")
