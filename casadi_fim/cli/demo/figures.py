"""The paper's result figures, drawn from our simulation."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib import pyplot
from matplotlib.figure import Figure

from casadi_fim import plots
from casadi_fim.cli.demo.study import WEIGHED, Study
from casadi_fim.files.atomic import open_atomically
from casadi_fim.numerics.values.arrays import Array

_MASS_AND_DAMPING = np.array([(0.06, 0.16), (0.0, 0.6)])


def draw(study: Study, folder: Path) -> int:
    """Returns the number of figures."""
    count = 0
    for name, caption, figure in _figures(study):
        figure.supxlabel(f"{caption} (simulated)", fontsize="medium")
        with open_atomically(folder / f"{name}.png") as file:
            figure.savefig(file, format="png")
        pyplot.close(figure)
        count += 1
    return count


def _shared_ranges(study: Study) -> Array:
    """The same before and after, so that the two valleys can be compared, and wide enough for both estimates."""
    estimates = np.array([run.fit.parameters for run in study.runs.values()])
    ends = np.vstack([_MASS_AND_DAMPING.T, estimates])
    margins = 0.1 * np.ptp(ends, axis=0)
    ends = np.vstack([ends, estimates - margins, estimates + margins])
    return np.column_stack([ends.min(axis=0), ends.max(axis=0)])


def _figures(study: Study) -> Iterator[tuple[str, str, Figure]]:
    motion = plots.trajectories(study.best, ["acceleration", "cart", "angle1", "angle2"])
    yield "trajectories", "The motion before and after optimisation, in SI units", motion
    yield "convergence", "Projection descent", plots.convergence(study.best)
    yield (
        "histograms",
        "Monte Carlo estimates",
        plots.histograms({name: run.trials for name, run in study.runs.items()}),
    )
    for name, run in study.runs.items():
        yield f"fit_{name}", f"The fit to a run of the {name} input", plots.fit(run.fit)
        contours = plots.cost_contours(run.fit, ranges=_shared_ranges(study), truth=WEIGHED, points=31)
        yield f"contours_{name}", f"The estimator's cost under the {name} input", contours
    truth = [study.cart.constants[name] for name in study.two_masses.parameter_names]
    contours = plots.cost_contours(study.two_masses, truth=truth, points=25)
    yield "contours_two_masses", "Without damping, the two masses cannot be told apart", contours
