"""A fit against its data."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from casadi_fim.errors import FimError
from casadi_fim.estimation.fit import Fit
from casadi_fim.estimation.search.plausibility import autocorrelations, series_of
from casadi_fim.estimation.views import fitted_curve
from casadi_fim.plots.layout import MUTED, add_legend, grid, literal, require, time_panels

_MOST_NAMED_RECORDINGS = 6
_MOST_LAGS = 40


def fit(result: Fit, recording: int | None = None) -> Figure:
    """The fitted outputs over the measurements, for the `recording` with that index or for all.

    More than six recordings are laid end to end.
    """
    indices = _indices(require(result, Fit, "estimate"), recording)
    figure, axes = time_panels(result.output_names)
    for index, shift, colour, label in _placements(result, indices):
        run, (times, outputs) = result.recordings[index], fitted_curve(result, index)
        dots: dict[str, Any] = _dots(len(run.times) * len(indices)) | {"color": colour if label else MUTED}
        for panel, measured, fitted in zip(axes, run.measurements.T, outputs.T, strict=True):
            panel.plot(run.times + shift, measured, label=f"{label} measured".strip(), **dots)
            panel.plot(times + shift, fitted, color=colour, linewidth=1.3, label=f"{label} fitted".strip())
    _label_time(figure, indices)
    return add_legend(figure)


def residuals(result: Fit, recording: int | None = None) -> Figure:
    """Measured less fitted against time, and its autocorrelation. Independent noise stays within the bands."""
    indices, tables = _indices(require(result, Fit, "estimate"), recording), result.residuals
    figure, axes = grid(len(result.output_names), 2, size=(5.0, 2.2), sharex="col")
    band: dict[str, Any] = {"color": "C1", "alpha": 0.18, "linewidth": 0, "label": "95% band of independent noise"}
    for output, (name, (left, right)) in enumerate(zip(result.output_names, axes, strict=True)):
        series = series_of([tables[index] for index in indices], output)
        count, size = sum(map(len, series)), np.sqrt(result.noise_covariance[output, output])
        for index, shift, colour, label in _placements(result, indices):
            times = result.recordings[index].times + shift
            left.plot(times, tables[index][:, output], color=colour, label=label or None, **_dots(count))
        if np.isfinite(size):
            left.axhspan(-1.96 * size, 1.96 * size, **band)
        left.set_ylabel(f"{literal(name)} residual")
        if lags := min(_MOST_LAGS, max(map(len, series)) // 2):
            right.bar(np.arange(1, lags + 1), autocorrelations(series, lags), width=0.6)
            right.axhspan(-1.96 / np.sqrt(count), 1.96 / np.sqrt(count), **band)
        right.set(ylabel="autocorrelation", ylim=(-1.05, 1.05))
        right.locator_params(axis="x", integer=True)
    axes[-1][0].set_xlabel("time")
    axes[-1][1].set_xlabel("lag, in samples")
    _label_time(figure, indices)
    return add_legend(figure)


def _indices(result: Fit, recording: int | None) -> list[int]:
    everything = list(range(len(result.recordings)))
    if recording is not None and (not isinstance(recording, int | np.integer) or recording not in everything):
        raise FimError(f"recording must be an index from 0 to {everything[-1]}, or None, but is {recording!r:.100}.")
    return everything if recording is None else [recording]


def _placements(result: Fit, indices: list[int]) -> list[tuple[int, float, str, str]]:
    """Each recording's index, shift in time, colour and label."""
    if 1 < len(indices) <= _MOST_NAMED_RECORDINGS:
        return [(index, 0.0, f"C{index}", f"recording {index}") for index in indices]
    shifts = np.cumsum([0.0, *(result.recordings[index].times[-1] for index in indices[:-1])])
    return [(index, shift, "C0", "") for index, shift in zip(indices, shifts, strict=True)]


def _label_time(figure: Figure, indices: list[int]) -> None:
    for panel in figure.axes:
        if len(indices) > _MOST_NAMED_RECORDINGS and panel.get_xlabel() == "time":
            panel.set_xlabel(f"time, with {len(indices)} recordings end to end")


def _dots(count: int) -> dict[str, Any]:
    size = float(np.clip(40 / np.sqrt(count + 1), 1.8, 5))
    return {"linestyle": "none", "marker": "o", "markersize": size, "markeredgewidth": 0, "alpha": 0.8}
