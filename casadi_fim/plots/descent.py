"""How a solve converged."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from casadi_fim.control.solution import Solution
from casadi_fim.estimation.fit import Fit
from casadi_fim.plots.layout import MUTED, Canvas, panels, require


def convergence(result: Solution | Fit, *, ax: Canvas | None = None) -> Figure:
    """The cost at each iteration; for a solve, also the slope, any violation, and where its other starts ended.

    A single Axes gets the cost alone.
    """
    if not isinstance(result, Fit):
        require(result, Solution, "design, optimize or estimate")
    fields = {"cost": "cost"}
    if isinstance(result, Solution):
        fields["slope"] = "|DJ·ζ| / cost"
        if any(step.violation for step in result.history):
            fields["violation"] = "relative violation"
    costs = np.sort(result.start_costs[np.isfinite(result.start_costs)])
    count = 1 if isinstance(ax, Axes) else len(fields) + (len(costs) > 1)
    figure, axes = panels(count, columns=2 if count > 3 else 3, ax=ax)
    for panel, (field, label) in zip(axes, fields.items(), strict=False):
        values = np.array([getattr(step, field) for step in result.history])
        if field != "cost":
            values = np.where(values == 0, np.nan, np.abs(values))
        panel.plot(values, ".-", markersize=3, linewidth=1)
        if np.any(values > 0) and not np.any(values <= 0) and np.nanmax(values) > 10 * np.nanmin(values):
            panel.set_yscale("log")
        panel.set(xlabel="iteration", ylabel=label)
        panel.locator_params(axis="x", integer=True)
    if count > len(fields):
        axes[-1].plot(np.arange(1, len(costs) + 1), costs, "o", color=MUTED, markersize=4)
        axes[-1].set(xlabel="start, best first", ylabel="cost reached")
        axes[-1].locator_params(axis="x", integer=True)
    return figure
