"""Finding the equilibrium that a model settles to, and its derivatives in the constants.

The model is integrated over ever longer spans until it rests. If its Jacobian there is regular, Newton's method
polishes the point and the implicit function theorem gives the derivatives. If not, there is a family of equilibria, as
under a conservation law, and the way there decides which: the sensitivities are then integrated until they rest too.
"""

import functools
from collections.abc import Callable

import casadi as ca
import numpy as np

from casadi_fim.dynamics.equations import rate_of
from casadi_fim.dynamics.experiment.formula import Derivatives
from casadi_fim.dynamics.model import Model, derived, fresh_symbols
from casadi_fim.dynamics.sensitivity import ExtendedModel, extend
from casadi_fim.errors import IntegrationError
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.integrator import TIGHT_TOLERANCE, Integrator
from casadi_fim.numerics.passes import Pass, Schedule
from casadi_fim.numerics.values.arrays import Array, Mask, nonzero_sizes

# A relative change this small, over nine tenths of all the time so far, is rest: integration errors are not far below.
_REST = 1e-7
# This close to a stable equilibrium, with rates that are linear to this fraction on the way, the model will reach it.
_NEAR = 1e-3
# A part of the rate that no move could cancel is rounding noise below this, relative to the terms in that rate.
_UNBALANCED = 1e-11
# Each span is ten times the last, so these cover time scales as far apart as floating point can tell.
_SPANS = 18
# A motion that takes this many steps in a span, and has not lost 1% of its swing, is a lasting oscillation.
_RESTLESS_STEPS = 20_000


def settle(model: Model, guess: Derivatives, input: Array, constants: Array, order: int) -> Derivatives:
    """The derivatives are in as many constants as those of `guess`. Raises IntegrationError."""
    count = guess.first.shape[1]
    if not len(guess.value):
        return guess
    equations = derived(model, ("settling", count), lambda: _Equations(model, count))
    key = (order, *(part.tobytes() for part in (*guess, input, constants)))
    if (found := equations.recent.get(key)) is None:
        found = equations.solve(guess, input, constants, order)
        equations.recent = dict([*list(equations.recent.items())[-7:], (key, found)])
    return Derivatives(*(part.copy() for part in found))


class _Equations:
    """Those of the model with its time held at 0, and its first `count` constants as the unknowns."""

    def __init__(self, model: Model, count: int) -> None:
        _, x, u, c = fresh_symbols(model)
        rate, constants = model.dynamics(0, x, u, c), ca.vertsplit(c)
        self._names, self._count = model.state_names, count
        self._held = Model(states=x, inputs=u, parameters=constants[:count], settings=constants[count:], dynamics=rate)
        rate = rate_of(model, (ca.SX(0), x, u, c), False)
        self._linearised = ca.Function("f", [x, u, c], [rate, ca.jacobian(rate, x)])
        self.recent: dict[tuple[object, ...], Derivatives] = {}  # Several experiments often start from one state.

    def solve(self, guess: Derivatives, input: Array, constants: Array, order: int) -> Derivatives:
        x, sizes = self._rest(guess.value, input, constants)
        regular = self._newton_step(x, sizes, input, constants)[2]
        for _ in range(3 * regular):
            x = x + self._newton_step(x, sizes, input, constants)[0] * sizes
        if not self._count:
            return guess._replace(value=x)
        if regular:
            return self._by_implicit_function(x, input, constants, order)
        return self._by_integration(guess, sizes, input, constants, order)

    def _at(self, x: Array, input: Array, constants: Array) -> tuple[Array, Array]:
        rate, jacobian = (part.full() for part in self._linearised(x, input, constants))
        return rate.ravel(), np.nan_to_num(jacobian, posinf=0.0, neginf=0.0)

    def _newton_step(self, x: Array, sizes: Array, input: Array, constants: Array) -> tuple[Array, bool, bool]:
        """The step relative to `sizes`, whether it would cancel the rate, and whether the Jacobian is regular."""
        rate, jacobian = self._at(x, input, constants)
        if not np.isfinite(rate).all():
            return np.full(len(x), np.inf), False, False
        terms = np.abs(jacobian) @ sizes
        balanced, wanted = jacobian * sizes / nonzero_sizes(terms)[:, None], -rate / nonzero_sizes(terms)
        step, _, rank, _ = np.linalg.lstsq(balanced, wanted, rcond=_REST)
        return (
            np.asarray(step, dtype=float),
            bool((np.abs(balanced @ step - wanted) <= _UNBALANCED * (terms > 0)).all()),
            bool(rank == len(x)),
        )

    def _rest(self, guess: Array, input: Array, constants: Array) -> tuple[Array, Array]:
        """The state at rest, or as good as, and the sizes against which that was judged."""

        def has_arrived(x: Array, sizes: Array, is_still: bool) -> bool:
            step, cancels, regular = self._newton_step(x, sizes, input, constants)
            distance = np.abs(step).max()
            if is_still and cancels and distance <= _REST:
                return True
            if not regular or distance > _NEAR or np.linalg.eigvals(self._at(x, input, constants)[1]).real.max() >= 0:
                return False
            return np.abs(self._newton_step(x + step * sizes, sizes, input, constants)[0]).max() <= _NEAR * distance

        return self._follow(extend(self._held, 0), guess, np.zeros(len(guess)), input, constants, has_arrived)

    def _by_integration(
        self, guess: Derivatives, sizes: Array, input: Array, constants: Array, order: int
    ) -> Derivatives:
        extended, n = extend(self._held, order), len(sizes)

        def has_arrived(y: Array, all_sizes: Array, is_still: bool) -> bool:
            return is_still and self._newton_step(y[:n], all_sizes[:n], input, constants)[1]

        floors = 1e-3 * extended.sizes(sizes, constants[: self._count])
        end, _ = self._follow(extended, extended.pack(*guess), floors, input, constants, has_arrived)
        return self._unstacked(end, order)

    def _by_implicit_function(self, x: Array, input: Array, constants: Array, order: int) -> Derivatives:
        """Each order's rate is the Jacobian times that order's derivatives, plus terms in the lower orders."""
        n, jacobian = len(x), self._at(x, input, constants)[1]
        y = extend(self._held, order).pack(x)
        rate = derived(self._held, ("rate", order), functools.partial(self._extended_rate, order))
        for part in (slice(n, n * (1 + self._count)), slice(n * (1 + self._count), None))[:order]:
            forcing = rate(y, input, constants).full()[part].reshape(-1, n)
            y[part] = -np.linalg.solve(jacobian, forcing.T).T.ravel()
        return self._unstacked(y, order)

    def _extended_rate(self, order: int) -> ca.Function:
        extended = extend(self._held, order)
        return ca.Function("f", [extended.state, extended.u, extended.p], [extended.rate])

    def _unstacked(self, y: Array, order: int) -> Derivatives:
        columns = y.reshape(-1, len(self._names)).T
        result = Derivatives.of_numbers(columns[:, 0], self._count, order)
        i, j = np.triu_indices(result.second.shape[1])
        result.first[:] = columns[:, 1 : 1 + self._count]
        result.second[:, i, j] = result.second[:, j, i] = columns[:, 1 + self._count :]
        return result

    def _absent(self, x: Array, peaks: Array, was_zero: Mask, input: Array, constants: Array) -> Mask:
        """The states that nothing feeds. All that they hold is the rounding of stiff steps, which never rests."""
        absent = was_zero & (peaks < np.finfo(float).eps * peaks.max())
        while (absent & (peaks > 0)).any():
            if not (is_fed := absent & (self._at(np.where(absent, 0.0, x), input, constants)[0] != 0)).any():
                break
            absent &= ~is_fed
        return absent

    def _follow(
        self,
        extended: ExtendedModel,
        y: Array,
        floors: Array,
        input: Array,
        constants: Array,
        has_arrived: Callable[[Array, Array, bool], bool],
    ) -> tuple[Array, Array]:
        n = len(self._names)
        span = 10 / (np.abs(np.linalg.eigvals(self._at(y[:n], input, constants)[1])).max() or 1.0)
        peaks, last_swing, elapsed = np.abs(y), np.full(len(y), np.inf), 0.0
        first_sizes, was_zero = extended.sizes(y[:n], constants[: self._count]), y[:n] == 0
        integrator = Integrator(extended.kernel, first_sizes, lambda _: np.maximum(floors, 1e-3 * peaks))
        for _ in range(_SPANS):
            task = Pass(Schedule.across(0.0, span), y, [Curve.constant(input, span)], constants, TIGHT_TOLERANCE)
            try:
                outcome = integrator.run(task)
            except IntegrationError as error:
                raise _no_rest(f"it cannot be followed on its way there. {error}") from None
            y, swing, elapsed = outcome.end, outcome.highs - outcome.lows, elapsed + span
            peaks = np.maximum(peaks, outcome.peaks)
            absent = np.flatnonzero(self._absent(y[:n], peaks[:n], was_zero, input, constants))
            y[absent] = swing[absent] = peaks[absent] = 0.0
            sizes = nonzero_sizes(np.maximum(np.abs(y), np.maximum(floors, 1e-2 * peaks)))
            worst = int(np.argmax(swing / sizes))
            if has_arrived(y, sizes, swing[worst] <= _REST * sizes[worst]):
                return y, sizes
            if outcome.steps > _RESTLESS_STEPS and swing[worst] > 0.99 * last_swing[worst] > _REST * sizes[worst]:
                break
            span, last_swing = 9 * elapsed, swing
        what = self._names[worst] if worst < n else f"the sensitivity of {self._names[worst % n]}"
        raise _no_rest(f"{what} still moves by {swing[worst]:.3g} after a time of {elapsed:.3g}.")


def _no_rest(cause: str) -> IntegrationError:
    return IntegrationError(
        f"The model settles to no steady state from Steady's guess: {cause} Check the input, the settings and the "
        "parameter values under which it should rest, or give the initial state itself."
    )
