"""The likelihood at one set of unknowns, written as rows of a least-squares problem.

A value with the error r = e / s adds rho(r) + 2 ln s to the objective, which is -2 ln(likelihood) less a constant.
With psi = rho' / 2, half its gradient is psi de / s + (1 - psi r) d(ln s). So it gets two rows of [slopes, residual]:

    [sqrt(w) de / s, psi / sqrt(w)]    and, if its size varies,    [sqrt(2) d(ln s), (1 - psi r) / sqrt(2)]

Their products are the exact gradient and Fisher's information, so Gauss-Newton on them is Fisher's scoring. Under
normal noise psi = r and w = 1. A value under its detection limit has no ln s, and one row with dr in place of de / s.
"""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from casadi_fim.dynamics.noise import noise_of
from casadi_fim.errors import IntegrationError
from casadi_fim.estimation.likelihood.forecast import Forecast
from casadi_fim.estimation.likelihood.losses import likeliest_scale, terms_of
from casadi_fim.estimation.likelihood.observations import centred
from casadi_fim.numerics.values.arrays import Array

if TYPE_CHECKING:
    from casadi_fim.estimation.likelihood.shooting import Shooting

_LARGEST_VALUE = 1e100  # Its square, and sums of such squares, stay finite.
_LEAST_RELATIVE_NOISE = 1e-9  # An output that the model can match exactly would otherwise take all the weight.


class Point:
    """The rows at `unknowns`, integrated to the relative `accuracy`.

    `blocks` holds each segment's: sample by sample, the outputs' rows and then any for their sizes. `objective` is
    what is minimised. `misfit` is the sum of squares of the outputs' rows, and `squares` adds the prior and the gaps:
    for least squares that is the objective. Once `settled`, a loss that resists outliers has the curvature that error
    bars need, rather than the one that suits a search.
    """

    def __init__(
        self, shooting: "Shooting", unknowns: Array, forecasts: list[Forecast], accuracy: float, settled: bool = False
    ) -> None:
        self.shooting, self.unknowns, self.forecasts, self.accuracy = shooting, unknowns, forecasts, accuracy
        self.parameters, self.gap_weights = unknowns[: shooting.count], shooting.gap_weights
        problem, count = shooting.problem, shooting.count
        self.scales = np.ones(problem.seen.shape[1])  # The estimated factors on the outputs' sizes.
        self.prior = (
            np.empty((0, count + 1)) if problem.prior_rows is None else problem.prior_rows(self.parameters).full()
        )
        with np.errstate(all="ignore"):
            self.gaps = {k: self._gap(k) for k, segment in enumerate(shooting.segments) if segment.continues}
            tables = [forecast.rows for forecast in forecasts]
            _require_moderate([*tables, *self.gaps.values()], "The outputs or their derivatives overflow.")
            _require_moderate([self.prior], "The prior or its derivative is not finite at these values.")
            if problem.is_least_squares:
                self.misfit = self.data_objective = sum(float((table[:, :, -1] ** 2).sum()) for table in tables)
            else:
                tables = self._general_rows(settled)
                _require_moderate(tables, "The noise or its derivatives overflow.")
        self.channels = tables[0].shape[1]
        pairs = zip(shooting.segments, tables, strict=True)
        self.blocks = [segment.columns(table.reshape(-1, table.shape[2]), count, 1) for segment, table in pairs]
        self.gap_squares = sum(float(gap[:, -1] @ gap[:, -1]) for gap in self.gaps.values())
        others = self.gap_squares + float(self.prior[:, -1] @ self.prior[:, -1])
        self.squares, self.objective = self.misfit + others, self.data_objective + others

    def _general_rows(self, settled: bool) -> list[Array]:
        problem = self.shooting.problem
        seen, censored, counted = problem.seen, problem.censored, problem.seen & ~problem.censored
        for group in problem.scale_groups:
            mask = seen & group
            levels = (problem.values * self._unscaled_weights)[mask]
            least = _LEAST_RELATIVE_NOISE * (np.sqrt(np.mean(levels**2)) if levels.any() else 1.0)
            self.scales[group] = likeliest_scale(problem.loss, self._unscaled_errors[mask], censored[mask], least)
        r = self.errors
        rho, pull, weight, bend = terms_of(problem.loss, r, censored)
        if settled and counted.any():
            weight[counted] = max(bend[counted].mean(), 0.1 * weight[counted].mean())
        self.data_objective = float(rho[seen].sum() - 2 * np.log(self.weights[counted]).sum())
        roots, tables = np.sqrt(weight), []
        self.misfit = float(((pull / roots)[seen] ** 2).sum())
        for segment, forecast in zip(self.shooting.segments, self.forecasts, strict=True):
            at, sizes = segment.rows, forecast.size_slopes
            slopes = forecast.rows[:, :, :-1] / self.scales[:, None]
            if sizes is not None:
                slopes -= (r * censored)[at][:, :, None] * sizes
            tables.append(np.dstack([slopes * roots[at, :, None], pull[at] / roots[at]]))
            if sizes is not None:
                rows = np.dstack([2 * sizes, 1 - pull[at] * r[at]]) * counted[at, :, None] / np.sqrt(2)
                tables[-1] = np.concatenate([tables[-1], rows], axis=1)
        return tables

    def _gap(self, k: int) -> Array:
        """Rows like a block's, for the gap after segment k. Their derivative in the next node is -`gap_weights`."""
        (segment, following), forecast = self.shooting.segments[k : k + 2], self.forecasts[k]
        gap = forecast.final_state - self.unknowns[following.place]
        slopes = segment.columns(forecast.final_jacobian, self.shooting.count)
        return self.gap_weights[:, None] * np.column_stack([slopes, gap])

    @functools.cached_property
    def _unscaled_errors(self) -> Array:
        return np.concatenate([forecast.rows[:, :, -1] for forecast in self.forecasts])

    @functools.cached_property
    def _unscaled_weights(self) -> Array:
        return np.concatenate([forecast.weights for forecast in self.forecasts])

    @property
    def errors(self) -> Array:
        """Each r, for the samples of all the recordings in a row."""
        return self._unscaled_errors / self.scales

    @property
    def weights(self) -> Array:
        """Likewise, each 1 / s."""
        return self._unscaled_weights / self.scales

    @property
    def outputs(self) -> Array:
        """Likewise, what was forecast."""
        return np.concatenate([forecast.outputs for forecast in self.forecasts])

    @functools.cached_property
    def magnitude(self) -> float:
        """The norm of the weighted measurements. A logarithm's error does not shrink with it."""
        problem = self.shooting.problem
        levels = np.maximum(np.abs(problem.values), noise_of(problem.model).log) * self.weights
        return float(np.sqrt(np.vdot(levels, levels))) or 1.0

    @functools.cached_property
    def variation(self) -> float:
        """The sum of squares that is left by a constant for each output of each recording."""
        problem = self.shooting.problem
        pairs = zip(problem.observed, self.split(self.weights**2), strict=True)
        return sum(float((centred(observed.values, squares) ** 2 * squares).sum()) for observed, squares in pairs)

    @functools.cached_property
    def gradient(self) -> Array:
        """That of half the objective."""
        count, segments, gradient = self.shooting.count, self.shooting.segments, np.zeros(self.shooting.size)
        gradient[:count] = self.prior[:, -1] @ self.prior[:, :-1]
        for k, rows in [*enumerate(self.blocks), *self.gaps.items()]:
            part = rows[:, -1] @ rows
            gradient[:count] += part[:count]
            gradient[segments[k].place] += part[count:-1]
        for k, gap in self.gaps.items():
            gradient[segments[k + 1].place] -= self.gap_weights * gap[:, -1]
        return gradient

    @functools.cached_property
    def parameter_rows(self) -> Array:
        """Rows in the parameters alone: the prior's, and a curvature that scoring leaves out.

        A deviation a enters as a^2, which adds gradient / a to the Hessian. That vanishes at a minimum inside, and is
        all that is left at a = 0, where a noise that the data do not show ends.
        """
        problem, values = self.shooting.problem, self.parameters
        if (
            problem.is_least_squares
            or not (squared := problem.deviations & problem.free & ~problem.logarithmic & (values != 0)).any()
        ):
            return self.prior
        rows = np.eye(len(values), len(values) + 1)[squared]
        curvatures = (self.gradient[: len(values)][squared] / values[squared]).clip(0)
        return np.concatenate([self.prior, rows * np.sqrt(curvatures)[:, None]])

    @functools.cached_property
    def influences(self) -> Array:
        """For each unknown, the norm of the rows' derivative."""
        count, squares = self.shooting.count, np.zeros(self.shooting.size)
        squares[:count] = (self.parameter_rows[:, :-1] ** 2).sum(axis=0)
        for segment, block in zip(self.shooting.segments, self.blocks, strict=True):
            sums = np.einsum("ij,ij->j", block, block)
            squares[:count] += sums[:count]
            squares[segment.place] = sums[count:-1]
        return np.sqrt(squares)

    @functools.cached_property
    def state_sizes(self) -> Array:
        """Typical of the segments, so that one wild segment does not set it."""
        peaks = np.array([np.abs(np.vstack([f.states, f.final_state])).max(axis=0) for f in self.forecasts])
        return np.maximum(np.median(peaks, axis=0), 1e-3 * peaks.max(axis=0))

    def nodes(self) -> list[Array]:
        """For each recording, a row of [time, state] for each node."""
        shooting = self.shooting
        rows = [np.append(s.span[0], shooting.node_state(s, self.unknowns))[None] for s in shooting.segments]
        return self.by_recording(rows)

    def initial_states(self) -> list[Array]:
        return [nodes[0, 1:] for nodes in self.nodes()]

    def by_recording(self, parts: Sequence[Array]) -> list[Array]:
        """Joins an array for each segment into one for each recording."""
        groups: list[list[Array]] = [[] for _ in self.shooting.problem.recordings]
        for segment, part in zip(self.shooting.segments, parts, strict=True):
            groups[segment.recording].append(part)
        return [np.concatenate(group) for group in groups]

    def split(self, table: Array) -> list[Array]:
        """Divides the samples of all the recordings among them."""
        return [table[rows] for rows in self.shooting.problem.rows]

    def weighted_residuals(self) -> list[Array]:
        """(samples, outputs) for each recording: r, with NaN in the gaps and under a detection limit."""
        problem = self.shooting.problem
        return self.split(np.where(problem.seen & ~problem.censored, self.errors, np.nan))


def _require_moderate(tables: Sequence[Array], message: str) -> None:
    if not all(np.abs(table).max(initial=0) < _LARGEST_VALUE for table in tables):
        raise IntegrationError(message)
