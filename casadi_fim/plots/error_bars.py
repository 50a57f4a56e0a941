"""How well a fit knows its parameters: ellipses, profiles, and the cost itself."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike
from scipy.interpolate import RectBivariateSpline

from casadi_fim.errors import FimError
from casadi_fim.estimation.fit import Fit, critical_radius
from casadi_fim.estimation.likelihood.arguments import Names, chosen
from casadi_fim.estimation.profiles import Profile
from casadi_fim.estimation.views import cost_grid
from casadi_fim.numerics.values.aliases import Values
from casadi_fim.numerics.values.arrays import Array, finite_array, named_vector, nonzero_sizes, whole_number
from casadi_fim.numerics.values.labels import require_known
from casadi_fim.plots.layout import MUTED, Canvas, add_legend, grid, labelled, literal, panels, require

_ESTIMATE: dict[str, Any] = {"linestyle": "none", "marker": "o", "color": "black", "label": "estimate"}
_TRUTH: dict[str, Any] = {"linestyle": "none", "marker": "*", "markersize": 11, "color": "C3", "label": "true value"}


def ellipses(
    result: Fit, parameters: Names = None, level: float = 0.95, *, truth: Values | None = None, ax: Canvas | None = None
) -> Figure:
    """The joint confidence region of each pair of the named `parameters`, by the plain and the robust covariance.

    By default, all that are neither fixed nor unidentifiable. `truth` marks values to compare with.
    """
    names, errors = require(result, Fit, "estimate").parameter_names, result.standard_errors
    known = np.isfinite(errors) & (errors > 0)
    shown = known if parameters is None else chosen(parameters, "parameters", names)
    if shown.sum() < 2 or (shown & ~known).any():
        usable = ", ".join(np.array(names)[known]) or "none"
        raise FimError(f"Ellipses need two or more parameters with finite error bars; this fit has {usable}.")
    marked, indices = None if truth is None else named_vector(truth, "truth", names), np.flatnonzero(shown)
    side = len(indices) - 1
    figure, axes = grid(side, side, size=(5.5, 4.2) if side == 1 else (2.9, 2.4), ax=ax)
    for row, column in combinations(range(side), 2):
        if ax is None:
            axes[row][column].remove()
        else:
            axes[row][column].set_visible(False)
    angles = np.linspace(0, 2 * np.pi, 361)
    for first, second in combinations(range(len(indices)), 2):
        panel, pair = axes[second - 1][first], indices[[first, second]].tolist()
        for robust, covariance in ((False, result.covariance), (True, result.robust_covariance)):
            if not np.isfinite(block := covariance[np.ix_(pair, pair)]).all():
                continue
            sizes, radius = np.sqrt(np.diag(block)), critical_radius(result, level, robust, 2)
            turn = np.arccos(np.clip(block[0, 1] / nonzero_sizes(sizes).prod(), -1, 1))
            edge = result.parameters[pair, None] + radius * sizes[:, None] * np.cos([angles, angles + turn])
            panel.plot(*edge, "--" if robust else "-", label=f"{100 * level:g}%{', robust' * robust}")
        _mark(panel, result, pair, marked)
    return add_legend(figure, [axes[second - 1][first] for first, second in combinations(range(len(indices)), 2)])


def profiles(result: Fit | Profile | Mapping[str, Profile], *, ax: Canvas | None = None) -> Figure:
    """The profiles from `Fit.profile`, with their intervals. Given a fit, it computes them all."""
    curves = labelled(result.profile() if isinstance(result, Fit) else result, Profile, "Fit.profile").values()
    figure, axes = panels(len(curves), size=(3.8, 2.8), ax=ax)
    for panel, profile in zip(axes, curves, strict=True):
        level = f"{100 * profile.level:g}%"
        panel.plot(profile.values, profile.rise, ".-", label="profile")
        panel.plot(profile.estimate, 0, **_ESTIMATE)
        panel.axhline(profile.threshold, color=MUTED, linestyle="--", label=f"{level} threshold")
        low, high = np.clip(profile.interval, profile.values[0], profile.values[-1])
        panel.axvspan(low, high, alpha=0.12, linewidth=0, label=f"{level} interval")
        panel.set(xlabel=literal(profile.name), ylabel="rise in chi-square")
        panel.set_ylim(min(profile.rise.min(), 0) - 0.08 * profile.threshold, 1.5 * profile.threshold)
        panel.locator_params(axis="x", nbins=4)
        if profile.estimate and np.abs(profile.values).max() > 100 * abs(profile.estimate):
            if profile.values[0] > 0:
                panel.set_xscale("log")
            else:
                panel.set_xscale("symlog", linthresh=abs(profile.estimate))
        if not profile.converged:
            panel.set_title("not converged", color="C3")
    return add_legend(figure, axes)


def cost_contours(
    result: Fit,
    parameters: Sequence[str] | None = None,
    ranges: ArrayLike | Mapping[str, Sequence[float]] | None = None,
    *,
    truth: Values | None = None,
    points: int = 31,
    executor: Executor | None = None,
    ax: Canvas | None = None,
) -> Figure:
    """The estimator's cost over two named `parameters`, by default the first two free ones, with the rest as fitted.

    `ranges` is (low, high) for each, in order or by name; by default four standard errors each way, or half the value
    where those are infinite. A straight valley is a combination that the data cannot identify. `truth` marks values
    to compare with.
    """
    names = require(result, Fit, "estimate").parameter_names
    if parameters is None:
        parameters = sorted(names, key=lambda name: name in result.fixed)[:2]
    if chosen(parameters, "parameters", names).sum() != 2 or np.size(parameters) != 2:
        raise FimError(
            f"Contours need two different parameters out of {', '.join(names)}, but got {parameters!r:.100}."
        )
    pair = [names.index(name) for name in parameters]
    marked = None if truth is None else named_vector(truth, "truth", names)
    if isinstance(ranges, Mapping):
        require_known(list(ranges), parameters, "ranges")
        ranges = [
            ranges.get(name, usual) for name, usual in zip(parameters, _default_ranges(result, pair), strict=True)
        ]
    limits = _default_ranges(result, pair) if ranges is None else finite_array(ranges, "ranges")
    if limits.shape != (2, 2) or (limits[:, 0] >= limits[:, 1]).any():
        raise FimError(f"ranges must be two pairs (low, high) with low < high, but is {ranges!r:.100}.")
    across, up = (np.linspace(low, high, whole_number(points, "points", least=3)) for low, high in limits)
    costs = np.ma.masked_invalid(cost_grid(result, pair, across, up, executor))
    if not costs.count():
        raise FimError("The model cannot be integrated anywhere in these ranges. Choose them nearer the estimate.")
    across, up, costs = _refined(across, up, costs)
    # Even steps in the root of the rise are evenly spaced lines around a quadratic minimum.
    lowest = costs.min()
    rises = np.linspace(0, np.sqrt(costs.max() - lowest) or 1.0, 13)[1:] ** 2
    figure, (panel,) = panels(1, size=(6.2, 4.4), ax=ax)
    filled = panel.contourf(across, up, costs, np.r_[lowest, lowest + rises], colors=_shades(len(rises)))
    panel.contour(across, up, costs, lowest + rises[:-1], colors="white", linewidths=0.5, linestyles="solid")
    digits = max(0, 1 - int(np.floor(np.log10(rises[1]))))
    label = "cost"
    panel.figure.colorbar(filled, ax=panel, label=label, format=lambda cost, _: f"{round(cost, digits):.8g}")
    _mark(panel, result, pair, marked)
    return add_legend(figure, [panel])


def _refined(across: Array, up: Array, costs: Any) -> tuple[Array, Array, Any]:
    """On a grid ten times as fine, by cubic splines. A valley that is narrower than the grid would show as islands."""
    if np.ma.is_masked(costs):
        return across, up, costs
    spline = RectBivariateSpline(up, across, costs.data, kx=min(3, len(up) - 1), ky=min(3, len(across) - 1))
    across, up = (np.linspace(side[0], side[-1], 10 * len(side) - 9) for side in (across, up))
    return across, up, spline(up, across).clip(costs.min())


def _shades(count: int) -> Array:
    return np.asarray(colormaps["YlGnBu"](np.linspace(0.03, 0.85, count)))


def _default_ranges(result: Fit, pair: list[int]) -> Array:
    values, errors = result.parameters[pair], result.standard_errors[pair]
    reach = np.where(np.isfinite(errors) & (errors > 0), 4 * errors, nonzero_sizes(values) / 2)
    low, high = (
        np.where(errors > 0, side[pair], far) for side, far in zip(result.bounds, (-np.inf, np.inf), strict=True)
    )
    return np.column_stack([np.maximum(values - reach, low), np.minimum(values + reach, high)])


def _mark(panel: Axes, result: Fit, pair: list[int], truth: Array | None) -> None:
    panel.plot(*result.parameters[pair], **_ESTIMATE)
    if truth is not None:
        panel.plot(*truth[pair], **_TRUTH)
    panel.set(xlabel=literal(result.parameter_names[pair[0]]), ylabel=literal(result.parameter_names[pair[1]]))
    panel.xaxis.set_major_locator(MaxNLocator(4))
