"""Integrating an experiment: the error control that every verb gets, and the checks on the outputs that it reads."""

import warnings
from collections.abc import Callable

import casadi as ca
import numpy as np

from casadi_fim.dynamics.equations import has_singular_outputs, measurement_of, output_slopes, reading_of
from casadi_fim.dynamics.model import Model, derived, fresh_symbols
from casadi_fim.dynamics.small_states import watch_for
from casadi_fim.errors import FimWarning, IntegrationError
from casadi_fim.numerics.batch import Batch
from casadi_fim.numerics.integrator import TIGHT_TOLERANCE, Integrator
from casadi_fim.numerics.kernel import Kernel
from casadi_fim.numerics.symbolic.powers import Bases
from casadi_fim.numerics.values.arrays import Array, Mask

_NOTICEABLE = 1e-3  # An error of this share of an output spoils its logarithm's slope, or its proportional noise.


def integrator_for(
    model: Model,
    kernel: Kernel,
    sizes: Array,
    constants: Array,
    least: Callable[[Array], Array] | None = None,
    *,
    reads_outputs: bool = True,
) -> Integrator:
    """For a kernel whose state starts with the model's. `sizes` and `least` are an `Integrator`'s."""
    return Integrator(kernel, sizes, least, watch_for(model, constants, reads_outputs, kernel.block_size))


class OutputChecks:
    """What the integration's error can do to outputs that are singular somewhere. False if the model has none."""

    def __init__(self, model: Model, differentiated: bool) -> None:
        _, x, _, _ = point = fresh_symbols(model)
        y, self._names = reading_of(model, model.output(*point), point, differentiated), model.output_names
        self._bases = Bases(list(point), y)
        measured, variances = measurement_of(model, point)
        slopes = output_slopes(model, point, measured) if differentiated else None
        self._doubts = None
        if slopes is not None and ca.depends_on(ca.vertcat(ca.vec(slopes), variances), x):
            # By how many noises each output changes when the states change by a share of themselves, over that share;
            # and likewise by what share the output's weight changes.
            gains, weights = ca.fabs(slopes) @ ca.fabs(x) / ca.sqrt(variances), ca.sum2(slopes**2) / variances
            self._doubts = Batch(point, [gains, ca.fabs(ca.jacobian(weights, x)) @ ca.fabs(x) / (2 * weights)])

    def __bool__(self) -> bool:
        return bool(self._bases or self._doubts)

    def require_real(self, times: Array, *point: Array, peaks: Array, tolerance: float = TIGHT_TOLERANCE) -> None:
        """`point` is the states, the inputs and the constants. Raises IntegrationError."""
        if self._bases and len(times):
            self._bases.require_real(times, *point, peaks=peaks, tolerance=tolerance, owner="outputs")

    def warn_of_cancellation(self, times: Array, *point: Array) -> None:
        """An output may magnify a difference that is no larger than the states' errors, as ln(1 - x) does near 1."""
        if self._doubts is None or not len(times):
            return
        gains, doubts = self._doubts(times, *point)
        if len(lost := np.argwhere((gains > 1 / _NOTICEABLE) & (10 * TIGHT_TOLERANCE * doubts > _NOTICEABLE))):
            warnings.warn(
                f"The output {self._names[lost[0, 1]]} magnifies a difference that is lost in the integration's error, "
                "so its information is unreliable. Make that difference a state, or add a constant noise.",
                FimWarning,
                stacklevel=2,
            )


def output_checks(model: Model, differentiated: bool = True) -> OutputChecks | None:
    if not has_singular_outputs(model):
        return None
    return derived(model, ("output checks", differentiated), lambda: OutputChecks(model, differentiated))


def require_finite_outputs(times: Array, *values: Array, measured: Mask | None = None, noisy: bool = False) -> None:
    """Each of `values` has a row for each time. With a mask, the output is the slowest index in that row."""
    for array in values:
        if np.isfinite(array).all():
            continue
        bad = (
            ~np.isfinite(array)
            if measured is None
            else ~np.isfinite(array).reshape(*measured.shape, -1).all(2) & measured
        )
        if bad.any():
            raise IntegrationError(
                f"The outputs or their derivatives are NaN or infinite at t = {times[bad.any(axis=1)].min():.6g}. "
                f"Look for {'a noise whose variance is zero there, ' * noisy}a division by zero, or a root or "
                "logarithm of a value that reaches zero."
            )
