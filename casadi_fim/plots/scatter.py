"""The scatter of Monte Carlo estimates."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from casadi_fim.errors import FimError
from casadi_fim.estimation.trials import MonteCarlo
from casadi_fim.numerics.values.arrays import Array
from casadi_fim.plots.layout import Canvas, add_legend, labelled, literal, panels


def histograms(results: MonteCarlo | Mapping[str, MonteCarlo], *, ax: Canvas | None = None) -> Figure:
    """Each parameter's estimates, against the normal density of the Cramer-Rao bound.

    A dict of results by label gives each a row on its own scale.
    """
    runs = labelled(results, MonteCarlo, "monte_carlo")
    names = next(iter(runs.values())).parameter_names
    if any(run.parameter_names != names for run in runs.values()):
        raise FimError("These Monte Carlo results are for different parameters; plot them apart.")
    figure, axes = panels(len(runs) * len(names), columns=len(names) if len(runs) > 1 else 3, ax=ax)
    for place, panel in enumerate(axes):
        row, index = divmod(place, len(names))
        label, run = list(runs.items())[row]
        values, truth = run.estimates[:, index], run.parameters[index]
        entry = f"{label}: " * bool(label) + f"{len(values)} fits" + f", {run.failed} failed" * bool(run.failed)
        bins = int(np.clip(np.sqrt(2 * len(values)), 5, 60))
        panel.hist(values, bins, density=True, color=f"C{row}", alpha=0.45, label=entry)
        reach = max(np.abs(values - truth).max() * 1.05, 3.5 * np.sqrt(run.cramer_rao[index, index]))
        across = np.linspace(truth - reach, truth + reach, 801)
        density = _normal(across, truth, run.cramer_rao[index, index])
        panel.plot(across, density, color=f"C{row}", label=f"{label}: " * bool(label) + "Cramer-Rao")
        panel.axvline(truth, color="black", linestyle=":", label="true value")
        panel.set(xlabel=literal(names[index]), ylabel="probability density", title=label, xlim=across[[0, -1]])
        panel.set_ylim(0, 1.1 * max(density.max(), np.histogram(values, bins, density=True)[0].max()))
        panel.locator_params(axis="x", nbins=5)
    return add_legend(figure, axes)


def _normal(values: Array, mean: float, variance: float) -> Array:
    return np.exp(-((values - mean) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
