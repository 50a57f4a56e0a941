"""An experiment together with what was measured in it."""

from typing import Any

import numpy as np

from casadi_fim.dynamics.experiment import Experiment
from casadi_fim.errors import FimError
from casadi_fim.numerics.arrays import as_array, read_only


class Recording:
    """`measurements` is (samples, outputs) at the experiment's `sample_times`, or flat for one output.

    NaN is a missing value.
    """

    def __init__(self, experiment: Experiment, measurements: Any) -> None:
        if not isinstance(experiment, Experiment):
            raise FimError(f"A Recording's first argument must be an Experiment, but is {type(experiment).__name__}.")
        if experiment.sample_times is None:
            raise FimError("A Recording needs to know when it was measured: give its Experiment sample_times.")
        values, count = as_array(measurements, "measurements"), len(experiment.sample_times)
        if values.ndim not in (1, 2) or len(values) != count:
            raise FimError(
                f"measurements must have shape ({count}, outputs), a row for each sample time, but has {values.shape}."
            )
        if np.isinf(values).any():
            raise FimError(f"measurements is infinite in row {np.argwhere(np.isinf(values))[0, 0]}; NaN marks a gap.")
        self.experiment = experiment
        self.times = experiment.sample_times
        self.measurements = read_only(values.reshape(count, -1))

    def __repr__(self) -> str:
        samples, outputs = self.measurements.shape
        return f"<Recording: {samples} samples of {outputs} outputs, {np.isnan(self.measurements).sum()} missing>"
