"""Reading a measured run from a log."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from casadi_fim.dynamics.experiment.description import Experiment
from casadi_fim.dynamics.experiment.doses import Dose
from casadi_fim.dynamics.experiment.free import Free
from casadi_fim.dynamics.experiment.steady import StateLike, Steady, by_name
from casadi_fim.dynamics.model import Model, require_model
from casadi_fim.errors import FimError
from casadi_fim.estimation.recording import Recording
from casadi_fim.files.table import Key, Source, open_table
from casadi_fim.files.table.request import Where
from casadi_fim.files.timeseries import choices
from casadi_fim.files.timeseries.choices import Columns, NumbersOrColumns
from casadi_fim.files.timeseries.description import Description, read_description
from casadi_fim.files.timeseries.inputs import notice_smooth_input, notice_unknown_start, signal_from_columns
from casadi_fim.files.timeseries.measurements import measurements, setting_values
from casadi_fim.files.timeseries.reading import Clock, Reading, Selection
from casadi_fim.files.timeseries.timeline import Run, Timeline, TimeZero
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.values.aliases import TimeFunctions
from casadi_fim.numerics.values.labels import named


def read_recording(
    path: Source,
    model: Model,
    *,
    initial_state: StateLike | Steady | None = None,
    time: Clock = "time",
    inputs: Columns = None,
    outputs: Columns = None,
    input: TimeFunctions | None = None,
    interpolation: str | None = None,
    settings: Mapping[str, float | Free | str] | None = None,
    doses: Dose | Sequence[Dose] | None = None,
    deviations: NumbersOrColumns = None,
    detection_limit: NumbersOrColumns = None,
    time_zero: TimeZero = None,
    time_scale: float | None = None,
    time_format: str | None = None,
    rate: float | None = None,
    run: Run = None,
    where: Where | None = None,
    sheet: Key | None = None,
    decimal: str | None = None,
) -> Recording:
    """Read a run of `model` from a text table, a workbook, a .mat or .npz file, a ROS bag, a DataFrame or a dict.

    `inputs` and `outputs` map the model's names to columns, or list the columns in the model's order. A column is a
    name, or a position from 0; a name that is left out is its own column's. An output mapped to None was not measured.
    `interpolation` joins the input's samples, by default with "hold". If the log has no input, pass it as `input`.

    `initial_state`, `settings` and `doses` are an Experiment's, and `deviations` and `detection_limit` a Recording's.
    A setting, a deviation or a limit may be a column's name. A recording that `write_csv` wrote brings all of these.

    `time_zero` is the clock's reading at `initial_state`, or "first" for the first row; earlier samples are left out.
    `time_scale` multiplies the times, and `time_format` tells `strptime` how to read them. Without a time column, give
    the `rate` of the rows. Of stacked runs, `run` picks one by its position, and `where` by {column: value}.
    """
    require_model(model)
    source = open_table(path)
    written = read_description(source.first_line, source.origin.name)
    stored = written.experiment if written else None
    reading = Reading(time, time_zero, time_scale, time_format, rate, run, where, sheet, decimal)
    if written:
        reading = _on_written_clock(reading, source.origin.name)
    if initial_state is None:
        if stored is None and model.state_names:
            raise FimError(f"Pass initial_state=, the values of {', '.join(model.state_names)} at t = 0.")
        initial_state = stored.initial_state if stored else []
    if input is not None and (inputs is not None or _names_columns(input)):
        raise FimError("Pass either inputs=, which names columns, or input=, a signal, callable or constant.")

    keeps_input = bool(written and not written.interpolation and input is inputs is interpolation is None)
    if written and keeps_input:
        input_columns: Sequence[Key | Selection] = written.inputs
    else:
        input_columns = choices.input_columns(model, inputs, written) if input is None else []
    measured = choices.measured_columns(model, outputs, deviations, detection_limit, written)
    given_settings: dict[str, Any] = {name: name for name in model.setting_names}
    given_settings |= (stored.settings if stored else {}) | by_name(settings, "settings")
    setting_columns = {name: column for name, column in given_settings.items() if isinstance(column, str)}
    optional = [*measured.optional, *setting_columns.values()]
    log = reading.read(source, [*input_columns, *measured.required], optional, measured.values)

    duration = max(float(log.times[-1]), stored.duration if stored else 0.0)
    if duration <= 0:
        raise FimError(log.table.at(-1, "no sample comes after t = 0. Check the time column and time_zero."))
    if written and keeps_input:
        input = _written_input(log, written)
    elif input_columns:
        if interpolation is None and not written:
            notice_smooth_input(log, input_columns)
        interpolation = interpolation or (written.interpolation if written else None) or "hold"
        input = signal_from_columns(log, input_columns, interpolation, measured.required, model.input_names)
        if not written:
            notice_unknown_start(log)
    samples = measurements(log, measured)
    experiment = Experiment(
        initial_state=initial_state,
        duration=duration,
        input=input,
        sample_times=samples.times,
        settings=given_settings | setting_values(log.table, setting_columns),
        doses=stored.doses if stored and doses is None else doses,
    )
    values = named(samples.values, model.output_names)
    return Recording(experiment, values, deviations=samples.deviations, detection_limit=samples.limits)


def _names_columns(input: object) -> bool:
    return any(isinstance(entry, str) for entry in (input.values() if isinstance(input, Mapping) else [input]))


def _on_written_clock(reading: Reading, source: str) -> Reading:
    if reading.time_zero not in (None, 0) or reading.time_scale not in (None, 1) or reading.rate is not None:
        raise FimError(
            f"{source} describes its experiment on its own clock, so takes no time_zero, time_scale or rate. To change "
            "the clock, delete its first line and pass initial_state= and the rest."
        )
    return replace(reading, time_zero=0)


def _written_input(log: Timeline, written: Description) -> Curve | None:
    """The exact input, unless the columns that show it have been edited."""
    curve = written.experiment.input
    if curve is not None and curve.channels == len(written.inputs):
        for column, values, peak in zip(written.inputs, curve.at(log.times).T, curve.peaks(), strict=True):
            if (edited := np.flatnonzero(np.abs(log.table[column] - values) > 1e-9 * peak)).size:
                cause = f"column {column!r} differs from the input in the file's first line"
                raise FimError(log.table.at(edited[0], f"{cause}. Pass interpolation= to use the column instead."))
    return curve
