"""An experiment together with what was measured in it."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from casadi_fim.dynamics.experiment.description import Experiment
from casadi_fim.errors import FimError
from casadi_fim.numerics.values.aliases import MaybeNone
from casadi_fim.numerics.values.arrays import Array, as_array, labelled_columns, read_only
from casadi_fim.numerics.values.labels import Labels, labels_of, named, require_known

# A row for each sample and a column for each output, or columns by name. A DataFrame is an ArrayLike.
Table: TypeAlias = ArrayLike | Mapping[str, ArrayLike]


class Recording:
    """`measurements` is (samples, outputs) at the experiment's `sample_times`, or flat for one output.

    A dict or a DataFrame is matched to a model's outputs by name, and may leave some out. NaN or a mask is a gap.

    `deviations` are standard deviations that replace the model's white noise. A measurement at or under its
    `detection_limit` only says that the value was under it. Each is a number, or one for each output, sample or
    value; NaN is none.
    """

    def __init__(
        self,
        experiment: Experiment,
        measurements: Table,
        *,
        deviations: Table | None = None,
        detection_limit: Table | None = None,
    ) -> None:
        if not isinstance(experiment, Experiment):
            raise FimError(f"A Recording's first argument must be an Experiment, but is {type(experiment).__name__}.")
        if experiment.sample_times is None:
            raise FimError("A Recording needs to know when it was measured: give its Experiment sample_times.")
        (values, labels), count = labelled_columns(measurements, "measurements"), len(experiment.sample_times)
        if values.ndim not in (1, 2) or len(values) != count:
            raise FimError(
                f"measurements must have shape ({count}, outputs), a row for each sample time, but has {values.shape}."
            )
        values = read_only(np.ascontiguousarray(values.reshape(count, -1)))
        _require_no_infinity(values, "measurements")
        self.experiment = experiment
        self.times: Array = experiment.sample_times
        self.output_names: tuple[str, ...] | None = labels.names if labels else None
        self.measurements: Array = named(values, labels) if labels else values
        self.deviations: Array | MaybeNone = self._for_each_value(deviations, "deviations")
        self.detection_limit: Array | MaybeNone = self._for_each_value(detection_limit, "detection_limit")
        if self.deviations is not None and (wrong := (self.deviations <= 0) & np.isfinite(values)).any():
            raise FimError(
                f"deviations must be positive, but is {self.deviations[wrong][0]:g} in row {np.argwhere(wrong)[0, 0]}. "
                "NaN leaves a value to the model's noise."
            )

    def _for_each_value(self, given: Table | None, name: str) -> Array | None:
        if given is None:
            return None
        samples, outputs = shape = self.measurements.shape
        labels = labels_of(given, columns=getattr(given, "shape", None) == (samples,))
        if labels and labels.source != "result" and (self.output_names or labels.source == "dict"):
            if not self.output_names:
                raise FimError(f"{name} is given by name, so give measurements by name too: as a dict or a DataFrame.")
            require_known(labels.names, self.output_names, name)
            table = np.full(shape, np.nan)
            for key, column in given.items():  # type: ignore[union-attr]
                if (values := as_array(column, name)).shape not in ((), (samples,)):
                    raise FimError(f"{name} of {key} must be one number or {samples}, but has shape {values.shape}.")
                table[:, self.output_names.index(str(key))] = values
        else:
            table = as_array(given, name)
            if table.shape == (samples,) and samples != outputs:
                table = table[:, None]
            if table.shape not in ((), (outputs,), (samples, 1), (1, outputs), shape):
                raise FimError(
                    f"{name} must be one number, one for each output or each sample, or have the measurements' shape "
                    f"{shape}, but has {table.shape}."
                )
        table = np.array(np.broadcast_to(table, shape))
        _require_no_infinity(table, name)
        return read_only(table)

    def __repr__(self) -> str:
        samples, outputs = self.measurements.shape
        gaps, under = np.isnan(self.measurements).sum(), under_limit(self).sum()
        remark = f", {under} under the detection limit" if under else ""
        return f"<Recording: {samples} samples of {outputs} outputs, {gaps} missing{remark}>"


Recordings: TypeAlias = Recording | Sequence[Recording]


def _require_no_infinity(table: Array, name: str) -> None:
    if np.isinf(table).any():
        raise FimError(f"{name} is infinite in row {np.argwhere(np.isinf(table))[0, 0]}; NaN marks a gap.")


def under_limit(recording: Recording) -> np.ndarray:
    """The values of which only that is known."""
    if recording.detection_limit is None:
        return np.zeros(recording.measurements.shape, bool)
    return recording.measurements <= recording.detection_limit


def rearranged(recording: Recording, rows: np.ndarray, columns: np.ndarray, times: Array | None = None) -> Recording:
    """These `rows` and `columns`, unlabelled, and at `times` if those are others. An index of -1 gives a gap."""

    def picked(table: Array | None) -> Array | MaybeNone:
        return None if table is None else np.pad(table, (0, 1), constant_values=np.nan)[np.ix_(rows, columns)]

    return Recording(
        recording.experiment if times is None else recording.experiment.with_sample_times(times),
        picked(recording.measurements),
        deviations=picked(recording.deviations),
        detection_limit=picked(recording.detection_limit),
    )


def in_order_of(recording: Recording, names: Sequence[str], which: str) -> Recording:
    """With a column for each of these outputs, in their order. `which` names the recording in an error."""
    labels: Labels | None = labels_of(recording.measurements)
    if labels is not None and labels.source != "result" and labels.names != tuple(names):
        if labels.source == "dict" or set(labels.names) & set(names):
            return _by_name(recording, labels.names, names, which)
        labels.positions(names, f"{which}'s measurements")  # Gives notice that foreign labels are taken in order.
    if (count := recording.measurements.shape[1]) != len(names):
        raise FimError(
            f"{which} has {count} columns of measurements, but the model has {len(names)} outputs "
            f"({', '.join(names)}). Fill an output that was not measured with NaN, or give the columns by name."
        )
    return recording


def _by_name(recording: Recording, given: tuple[str, ...], names: Sequence[str], which: str) -> Recording:
    require_known(given, names, f"{which}'s measurements")
    columns = np.array([given.index(name) if name in given else -1 for name in names])
    matched = rearranged(recording, np.arange(len(recording.times)), columns)
    matched.output_names, matched.measurements = tuple(names), named(matched.measurements, Labels(tuple(names)))
    return matched
