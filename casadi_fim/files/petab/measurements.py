"""The measurement table, sorted into the groups that become recordings."""

import math
from collections import defaultdict
from collections.abc import Container, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from casadi_fim.files.petab.observables import Observable, Overrides
from casadi_fim.files.petab.tables import Row
from casadi_fim.numerics.values.arrays import Array

MEASUREMENT_COLUMNS = ("observableId", "simulationConditionId", "time", "measurement")


class Run(NamedTuple):
    before: str  # The condition of the pre-equilibration; empty for none.
    condition: str
    is_at_rest: bool  # Measured at an infinite time.

    def __str__(self) -> str:
        return self.condition + " at rest" * self.is_at_rest + (f" after {self.before}" if self.before else "")


class Measurement(NamedTuple):
    time: float
    value: float
    overrides: Overrides
    deviation: float | None  # If it is a plain number.


@dataclass(frozen=True)
class Group:
    """Measurements of one run, in which each observable has one set of overrides, but for numeric deviations."""

    run: Run
    series: dict[str, list[Measurement]]

    def overrides(self, observable: str) -> Overrides:
        """Where the deviations differ, those of the median one stand for a new measurement."""
        series = sorted(self.series[observable], key=lambda measurement: measurement.deviation or 0.0)
        return series[len(series) // 2].overrides

    def tables(self, outputs: list[str]) -> tuple[Array, Array, Array | None]:
        """The times, with one repeated for each replicate; the values; and the deviations that differ by row."""
        placed = {}
        for id, series in self.series.items():
            replicates: dict[float, int] = defaultdict(int)
            is_varied = len({measurement.deviation for measurement in series}) > 1
            for time, value, _, deviation in series:
                placed[(time, replicates[time]), outputs.index(id)] = value, deviation if is_varied else math.nan
                replicates[time] += 1
        rows = {sample: index for index, sample in enumerate(sorted({sample for sample, _ in placed}))}
        table = np.full((len(rows), len(outputs), 2), np.nan)
        for (sample, column), pair in placed.items():
            table[rows[sample], column] = pair
        times = np.array([time for time, _ in rows])
        return times, table[..., 0], None if np.isnan(table[..., 1]).all() else table[..., 1]


def grouped(rows: list[Row], observables: Mapping[str, Observable], conditions: Container[str]) -> list[Group]:
    runs: dict[Run, dict[str, dict[object, list[Measurement]]]] = defaultdict(lambda: defaultdict(dict))
    for row in rows:
        if (id := row.id("observableId")) not in observables:
            raise row.error(f"the observable {id} is not in the observable table.")
        run, measurement = _read(row, observables[id])
        if strangers := [name for name in (run.before, run.condition) if name and name not in conditions]:
            raise row.error(f"the condition {strangers[0]} is not in the condition table.")
        is_numeric = measurement.deviation is not None
        variant = is_numeric, observables[id].of_output(measurement.overrides) if is_numeric else measurement.overrides
        runs[run][id].setdefault(variant, []).append(measurement)
    groups = []
    for run, measured in runs.items():
        variants = {id: list(series.values()) for id, series in measured.items()}
        for index in range(max(map(len, variants.values()))):
            groups.append(Group(run, {id: each[index] for id, each in variants.items() if index < len(each)}))
    return groups


def _read(row: Row, observable: Observable) -> tuple[Run, Measurement]:
    time, value, overrides = row.number("time"), row.number("measurement"), observable.overrides(row)
    deviation = observable.numeric_deviation(overrides)
    if time < 0:
        raise row.error(f"time is {time:g}, but a run starts at 0.")
    if math.isinf(value) or (observable.is_log and value <= 0):
        raise row.error(f"measurement is {value:g}, but must be finite, and positive for a logarithmic observable.")
    if deviation is not None and not 0 < deviation < math.inf:
        raise row.error(f"the noise's standard deviation is {deviation:g}, but must be positive.")
    run = Run(row.text("preequilibrationConditionId"), row.id("simulationConditionId"), math.isinf(time))
    return run, Measurement(0.0 if run.is_at_rest else time, value, overrides, deviation)
