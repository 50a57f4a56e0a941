"""Reading signals, such as measured inputs, from logs."""

from collections.abc import Iterable, Sequence

from casadi_fim.errors import FimError
from casadi_fim.files.table import Key, Source, open_table
from casadi_fim.files.table.request import Where
from casadi_fim.files.timeseries.inputs import signal_from_columns
from casadi_fim.files.timeseries.reading import Clock, Column, Reading, as_column, is_selection
from casadi_fim.files.timeseries.timeline import Run, TimeZero
from casadi_fim.numerics.curves.signal import Signal


def read_signal(
    path: Source,
    names: Column | Sequence[Column],
    *,
    time: Clock = "time",
    interpolation: str = "linear",
    time_zero: TimeZero = None,
    time_scale: float | None = None,
    time_format: str | None = None,
    rate: float | None = None,
    run: Run = None,
    where: Where | None = None,
    sheet: Key | None = None,
    decimal: str | None = None,
) -> Signal:
    """Read the column or columns `names` as a signal. The sources and options are those of `read_recording`.

    Steps that `write_csv` wrote come back as steps.
    """
    is_list = isinstance(names, Iterable) and not isinstance(names, str) and not is_selection(names)
    columns = [as_column(name) for name in (names if isinstance(names, Iterable) and is_list else [names])]
    if not columns:
        raise FimError("names is empty; give a column's name or position, or a list of them.")
    reading = Reading(time, time_zero, time_scale, time_format, rate, run, where, sheet, decimal)
    log = reading.read(open_table(path), columns)
    return signal_from_columns(log, columns, interpolation)
