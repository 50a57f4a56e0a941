"""Where a descent begins: the first mesh, the inputs' sizes, and random inputs."""

import contextlib

import numpy as np

from casadi_fim.control.basis import Basis
from casadi_fim.control.candidate import Candidate, judge
from casadi_fim.control.linearisation import highest_frequency
from casadi_fim.control.problem import Problem
from casadi_fim.control.projection import Law, Motion, Projector
from casadi_fim.control.regulator import cost_curvatures
from casadi_fim.control.search import FIT_TOLERANCE
from casadi_fim.errors import IntegrationError
from casadi_fim.numerics.arrays import Array
from casadi_fim.numerics.curve import Curve

_RADIANS_PER_PIECE = 1.2
_LEAST_PIECES, _MOST_FIRST_PIECES = 16, 1000
_AMPLITUDES = (0.3, 0.01, 10.0, 1e-4, 1e3)
_SHAPES = 2


def first_mesh(problem: Problem, motion: Motion) -> tuple[Basis, Array]:
    """A basis that can excite the fastest swing and follow the motion's input, and that input's coefficients."""
    feedforward = motion.law.feedforward
    detail = motion.state.breaks if motion.law.feedback else feedforward.breaks
    if problem.hold is not None:
        basis = Basis(problem.hold, stepwise=True)
        return basis, basis.fit(motion.input, detail)
    pieces = np.ceil(highest_frequency(problem, motion) * problem.duration / _RADIANS_PER_PIECE)
    breaks = np.linspace(0, problem.duration, 1 + int(np.clip(pieces, _LEAST_PIECES, _MOST_FIRST_PIECES)))
    # Following a jump closely would take many tiny pieces, for a corner that the descent may not want.
    tolerance = 10 * FIT_TOLERANCE if len(feedforward.corners) and not motion.law.feedback else FIT_TOLERANCE
    return Basis(breaks).following(motion.input, detail, tolerance)


def input_sizes(problem: Problem, state: Curve, input: Curve) -> Array:
    """A typical change in each input. Their ratios come from the cost or the bounds, so that units do not matter."""
    peaks, ranges = input.peaks(), (problem.high - problem.low) / 2
    is_boxed = np.isfinite(ranges) & (ranges > 0)
    sizes = np.where(is_boxed, ranges, np.where(peaks > 0, peaks, peaks.max() or 1.0))
    if len(sizes) > 1 and (curvatures := cost_curvatures(problem, state, input)[1]).all():
        known = is_boxed if is_boxed.any() else peaks >= 0
        sizes = (sizes * np.sqrt(curvatures))[known].max() / np.sqrt(curvatures)
    return sizes * np.clip((peaks / sizes).max(), 1e-3, 1.0) if peaks.any() else sizes


def random_shape(basis: Basis, channels: int, generator: np.random.Generator, least_detail: float = 0.0) -> Array:
    """Coefficients of about unit size, with anything from a few swings to one for every other piece."""
    fraction = generator.uniform(least_detail, 1.0)
    count = round(3 * (max(basis.size, 3) / 3) ** fraction)
    if count >= basis.size or (basis.stepwise and basis.size <= _LEAST_PIECES):
        return generator.normal(size=(basis.size, channels))
    times = np.linspace(0, basis.breaks[-1], count)
    return Curve.linear(times, generator.normal(size=(count, channels))).at(basis.centres)


def random_input(problem: Problem, basis: Basis, found: Array, generator: np.random.Generator) -> Curve:
    """Noise as wide as the bounds, or else as the coefficients `found` from the user's start.

    Local optima tend to share a level, or a pattern at other times. So with equal chance the noise is about the middle
    of the bounds, about the mean of what was found, or added lightly to what was found after a shift in time.
    """
    spread, mean, ranges = found.std(axis=0), found.mean(axis=0), (problem.high - problem.low) / 2
    spread = np.where(spread > 0, spread, np.abs(mean) + (mean == 0))
    is_boxed, middle = ranges < 30 * spread, mean.copy()
    middle[is_boxed], spread[is_boxed] = problem.low[is_boxed] + ranges[is_boxed], ranges[is_boxed]
    shifted = basis.curve(found).at(
        (basis.centres + generator.uniform(-0.35, 0.35) * problem.duration) % problem.duration
    )
    centre, least, most = [(middle, 0.5, 1.5), (mean, 0.3, 1.2), (shifted, 0.0, 0.5)][generator.integers(3)]
    noise = generator.uniform(least, most) * spread * random_shape(basis, len(spread), generator)
    return basis.curve((centre + noise).clip(problem.low, problem.high))


def perturb(problem: Problem, motion: Motion, generator: np.random.Generator, project: Projector) -> Candidate | None:
    """The motion's input plus noise, of the size that costs least; if every size costs infinity, the last one tried."""
    basis, coefficients = first_mesh(problem, motion)
    sizes, last = input_sizes(problem, motion.state, basis.curve(coefficients)), None
    ranges = (problem.high - problem.low) / 2
    sizes = np.where(ranges < 1e4 * sizes, ranges, sizes)

    def shaken(noise: Array) -> Candidate | None:
        feedforward = basis.curve((coefficients + noise).clip(problem.low, problem.high))
        with contextlib.suppress(IntegrationError):
            return judge(problem, Law(feedforward, motion.law.feedback), project, trial=True)
        return None

    for _ in range(_SHAPES):
        shape = sizes * random_shape(basis, len(sizes), generator, least_detail=0.8)
        for amplitude in _AMPLITUDES:
            last = (best := shaken(amplitude * shape)) or last
            if best is None or best.cost is None:
                continue
            for factor in (1 / 3,) if problem.is_bounded or problem.is_constrained else (1 / 3, 3):
                for _ in range(20):
                    other = shaken(factor * amplitude * shape)
                    if other is None or other.value >= 0.9 * best.value or best.value <= 0:
                        break
                    best, amplitude = other, factor * amplitude
            return best
    return last
