"""From a table's columns to what a recording holds: values, their deviations and their detection limits."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from casadi_fim.errors import FimError
from casadi_fim.files.table import Table
from casadi_fim.files.table.problems import notify
from casadi_fim.files.table.request import under
from casadi_fim.files.timeseries.choices import Measured
from casadi_fim.files.timeseries.timeline import Timeline
from casadi_fim.numerics.values.arrays import Array, Mask


class Measurements(NamedTuple):
    times: Array
    values: Array
    deviations: Array | None
    limits: Array | None


def measurements(log: Timeline, columns: Measured) -> Measurements:
    table, outputs, deviations = log.table, columns.values, columns.deviations
    values, limit = _stacked(table, outputs), _stacked(table, columns.limits)
    is_under = ~np.isnan(_stacked(table, [under(key) for key in outputs]))
    limit = np.where(is_under & ~np.isnan(values), values, limit)
    if (unknown := np.argwhere(is_under & np.isnan(limit))).size:
        row, output = unknown[0]
        cause = f"column {outputs[output]!r} is under a limit that the cell does not state"
        raise FimError(table.at(row, f"{cause}. Pass detection_limit=, or write it, as in <0.05."))
    values = np.where(is_under, limit, values)
    kept = _kept_rows(log, values)
    for column, own in zip(outputs, values[kept].T, strict=True):
        if column is not None and np.isnan(own).all():
            notify(f"{table.source}: column {column!r} has no values.")
    deviation = _stacked(table, deviations)
    if (wrong := np.argwhere((deviation <= 0) & ~np.isnan(values) & kept[:, None])).size:
        cause = f"a deviation must be positive, but {deviations[wrong[0, 1]]!r} gives {deviation[*wrong[0]]:g}"
        raise FimError(table.at(wrong[0, 0], f"{cause}. Empty the cell to use the model's noise."))
    extras = [None if np.isnan(extra[kept]).all() else extra[kept] for extra in (deviation, limit)]
    return Measurements(log.times[kept], values[kept], *extras)


def _stacked(table: Table, sources: Sequence[Hashable]) -> Array:
    """Each source is a column, or one number for every row. What the table lacks is missing."""
    fills = [source if isinstance(source, float) else table.columns.get(source, np.nan) for source in sources]
    return np.column_stack([np.broadcast_to(fill, len(table.lines)) for fill in fills])


def _kept_rows(log: Timeline, values: Array) -> Mask:
    started, measured = log.times >= 0, ~np.isnan(values).all(axis=1)
    if not (started & measured).any():
        raise FimError(f"{log.table.source}: no output has a value from t = 0 on. Check outputs= and time_zero.")
    if (early := np.flatnonzero(measured & ~started)).size:
        count = f"{early.size} of the {measured.sum()} samples"
        notify(log.table.at(early[0], f"{count} are before time_zero, so they are left out."))
    return started & measured if log.table.is_merged else started


def setting_values(table: Table, columns: Mapping[str, str]) -> dict[str, float]:
    """Settings from columns that repeat them in each row, or give them once."""
    settings = {}
    for name, column in columns.items():
        if column not in table.columns:
            raise FimError(
                f"{table.source}: there is no column {column!r} for the model's setting {name}. Pass its value or its "
                f"column, as in settings={{{name!r}: 1.0}}."
            )
        distinct = np.unique(table[column][~np.isnan(table[column])])
        if len(distinct) != 1:
            raise FimError(
                f"{table.source}: the setting {name} must have one value in a run, but column {column!r} has "
                f"{len(distinct)}. Choose a run with where=, or give the number in settings=."
            )
        settings[name] = float(distinct[0])
    return settings
