"""Recordings, and a fit against them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from casadi_fim.dynamics.experiment.setup import Setup
from casadi_fim.dynamics.model import Model, require_model
from casadi_fim.errors import FimError
from casadi_fim.estimation.fit import Fit
from casadi_fim.estimation.recording import Recording, Recordings, in_order_of, under_limit
from casadi_fim.estimation.search.plausibility import autocorrelations, series_of
from casadi_fim.estimation.views import fitted_curves, weighted_residuals
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.curves.time_function import curve_labels
from casadi_fim.numerics.values.arrays import Array
from casadi_fim.plots.layout import MUTED, Canvas, add_legend, grid, literal, require, time_panels

_MOST_NAMED_RECORDINGS = 6
_MOST_LAGS = 40
_INPUT_POINTS = 1000


def recording(recordings: Recordings, model: Model | None = None, *, ax: Canvas | None = None) -> Figure:
    """The measurements of a recording or a list of them, and below those the inputs. A `model` gives them its names."""
    runs = [require(run, Recording, "Recording or read_recording") for run in _as_list(recordings)]
    outputs = next(
        (run.output_names for run in runs if run.output_names), _numbered("output", runs[0].measurements.shape[1])
    )
    curves = [run.experiment.input for run in runs]
    inputs = next((_channel_names(curve) for curve in curves if curve is not None), ())
    if model is not None:
        require_model(model)
        outputs, inputs = model.output_names, model.input_names
        curves = [Setup(model, run.experiment).input for run in runs]
    runs = [in_order_of(run, outputs, f"Recording {index}") for index, run in enumerate(runs)]
    figure, axes = time_panels([*outputs, *inputs], ax)
    for index, shift, colour, label in _placements(runs, list(range(len(runs)))):
        run, curve = runs[index], curves[index]
        _draw_values(axes, run, shift, colour, label, sum(len(run.times) for run in runs))
        if curve is not None:
            corners = curve.corners[(curve.corners > 0) & (curve.corners < run.times[-1])]
            times = np.sort(np.r_[np.linspace(0, run.times[-1], _INPUT_POINTS), corners, np.nextafter(corners, 0)])
            for panel, values in zip(axes[len(outputs) :], curve.at(times).T, strict=False):
                panel.plot(times + shift, values, color=colour, linewidth=1.3)
    _label_time(axes, len(runs))
    return add_legend(figure, axes)


def fit(result: Fit, recording: int | None = None, *, level: float | None = 0.95, ax: Canvas | None = None) -> Figure:
    """The fitted outputs over the measurements, for the `recording` with that index or for all.

    At that `level`, the dark band holds the true output and the light one a new measurement; None draws neither.
    More than six recordings are laid end to end.
    """
    indices = _indices(require(result, Fit, "estimate"), recording)
    curves, runs = fitted_curves(result, indices, 0.95 if level is None else level), result.recordings
    figure, axes = time_panels(result.output_names, ax)
    for curve, (index, shift, colour, label) in zip(curves, _placements(runs, indices), strict=True):
        _draw_values(axes, runs[index], shift, colour if label else MUTED, label, len(runs[index].times) * len(indices))
        times, bands = (
            curve.times + shift,
            {"prediction": (curve.prediction, 0.13), "confidence": (curve.confidence, 0.3)},
        )
        for output, panel in enumerate(axes):
            panel.plot(times, curve.outputs[:, output], color=colour, linewidth=1.3, label=f"{label} fitted".strip())
            for name, (band, alpha) in bands.items():
                if band is not None and level is not None:
                    entry = f"{100 * level:g}% {name} band" if index == indices[0] else None
                    panel.fill_between(times, *band[:, :, output], color=colour, alpha=alpha, linewidth=0, label=entry)
        for _, row, output in (place for place in result.outliers if place[0] == index):
            where = runs[index].times[row] + shift, runs[index].measurements[row, output]
            axes[output].plot(*where, "o", markerfacecolor="none", color="C3", markersize=9, label="outlier")
    _label_time(axes, len(indices))
    return add_legend(figure, axes)


def residuals(result: Fit, recording: int | None = None, *, ax: Canvas | None = None) -> Figure:
    """Measured less fitted against time, and its autocorrelation. Independent noise stays within the bands.

    Where the noise's size varies, each residual is divided by its own.
    """
    indices, weighted = _indices(require(result, Fit, "estimate"), recording), weighted_residuals(result)
    tables = weighted or [
        np.where(under_limit(r), np.nan, t) for r, t in zip(result.recordings, result.residuals, strict=True)
    ]
    figure, axes = grid(len(result.output_names), 2, size=(5.0, 2.2), sharex="col", ax=ax)
    band: dict[str, Any] = {"color": "C1", "alpha": 0.18, "linewidth": 0, "label": "95% band of independent noise"}
    for output, (name, (left, right)) in enumerate(zip(result.output_names, axes, strict=True)):
        series = series_of([tables[index] for index in indices], output)
        count, size = sum(map(len, series)), 1.0 if weighted else np.sqrt(result.noise_covariance[output, output])
        for index, shift, colour, label in _placements(result.recordings, indices):
            times = result.recordings[index].times + shift
            left.plot(times, tables[index][:, output], color=colour, label=label or None, **_dots(count))
        if np.isfinite(size):
            left.axhspan(-1.96 * size, 1.96 * size, **band)
        left.set_ylabel(f"{literal(name)} residual{' / noise' * bool(weighted)}")
        if lags := min(_MOST_LAGS, max(map(len, series)) // 2):
            right.bar(np.arange(1, lags + 1), autocorrelations(series, lags), width=0.6)
            right.axhspan(-1.96 / np.sqrt(count), 1.96 / np.sqrt(count), **band)
        right.set(ylabel="autocorrelation", ylim=(-1.05, 1.05))
        right.locator_params(axis="x", integer=True)
    axes[-1][0].set_xlabel("time")
    axes[-1][1].set_xlabel("lag, in samples")
    _label_time(axes[-1], len(indices))
    return add_legend(figure, axes)


def _draw_values(axes: Sequence[Axes], run: Recording, shift: float, colour: str, label: str, count: int) -> None:
    """With their own deviations as bars. One under its detection limit is a triangle at the limit."""
    times, under = run.times + shift, under_limit(run)
    for output, (panel, values) in enumerate(zip(axes, np.where(under, np.nan, run.measurements).T, strict=False)):
        panel.plot(times, values, color=colour, label=f"{label} measured".strip(), **_dots(count))
        if run.deviations is not None:
            sizes = run.deviations[:, output]
            panel.vlines(times, values - sizes, values + sizes, color=colour, linewidth=0.8, alpha=0.6)
        if (rows := under[:, output]).any():
            style: dict[str, Any] = _dots(count) | {
                "marker": "v",
                "color": colour,
                "label": "under the detection limit",
            }
            panel.plot(times[rows], run.detection_limit[rows, output], **style)


def _as_list(given: Recordings) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) and given else [given]


def _numbered(name: str, count: int) -> tuple[str, ...]:
    return (name,) if count == 1 else tuple(f"{name} {index}" for index in range(count))


def _channel_names(curve: Curve) -> tuple[str, ...]:
    return labels.names if (labels := curve_labels(curve)) else _numbered("input", curve.channels)


def _indices(result: Fit, recording: int | None) -> list[int]:
    everything = list(range(len(result.recordings)))
    if recording is not None and (not isinstance(recording, int | np.integer) or recording not in everything):
        raise FimError(f"recording must be an index from 0 to {everything[-1]}, or None, but is {recording!r:.100}.")
    return everything if recording is None else [recording]


def _placements(runs: Sequence[Recording], indices: list[int]) -> list[tuple[int, float, str, str]]:
    """Each recording's index, shift in time, colour and label."""
    if 1 < len(indices) <= _MOST_NAMED_RECORDINGS:
        return [(index, 0.0, f"C{index}", f"recording {index}") for index in indices]
    shifts: Array = np.cumsum([0.0, *(runs[index].times[-1] for index in indices[:-1])])
    return [(index, shift, "C0", "") for index, shift in zip(indices, shifts, strict=True)]


def _label_time(axes: Sequence[Axes], count: int) -> None:
    for panel in axes:
        if count > _MOST_NAMED_RECORDINGS and panel.get_xlabel() == "time":
            panel.set_xlabel(f"time, with {count} recordings end to end")


def _dots(count: int) -> dict[str, Any]:
    size = float(np.clip(40 / np.sqrt(count + 1), 1.8, 5))
    return {"linestyle": "none", "marker": "o", "markersize": size, "markeredgewidth": 0, "alpha": 0.8}
