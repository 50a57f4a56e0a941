"""Levenberg-Marquardt in a trust region on the parameters' relative changes."""

import math
from dataclasses import replace

import numpy as np

from casadi_fim.estimation.descents.acceleration import Acceleration
from casadi_fim.estimation.descents.curvature import Curvature
from casadi_fim.estimation.descents.descent import (
    CREDIBLE_STEP,
    Descent,
    Log,
    converged,
    decrease_of,
    moved,
    natural_sizes,
    negligible_decrease,
    relative_length,
    resolution,
    room,
    stalled,
)
from casadi_fim.estimation.descents.linearisation import Linearisation
from casadi_fim.estimation.descents.runaway import Runaway
from casadi_fim.estimation.likelihood.point import Point
from casadi_fim.numerics.integrator import TIGHT_TOLERANCE
from casadi_fim.numerics.values.arrays import Array, Mask

_FIRST_RADIUS, _LARGEST_RADIUS, _SMALLEST_RADIUS = 1.0, 10.0, 1e-12
# Most parameters make no sense past zero. So one step takes off at most this fraction of a parameter,
_MOST_SHRINKAGE = 0.8
# until that has held it back this many times in a row.
_PATIENCE = 2
# A tolerance this coarse, in standard errors, need not be pursued below a rough integration's resolution.
_COARSE = 0.05
# Below the objective's resolution only the promises show progress. This many that are no lower end a descent.
_STRIKES = 3
# A descent whose promises fall this fast has not yet met the integration's error, which is only known as a bound.
_STILL_FALLING = 1e-2
# A step shorter than this that disappoints gets a correction of this fraction of its length.
_SHORT, _CORRECTION = 0.6, 0.3
# Steps are accelerated when they promise little of the cost, yet more than this share of the promise before.
_NEAR, _SLOW = 0.02, 1e-3
_WATCHDOG_STEPS = 4


def descend(
    point: Point, log: Log, tolerance: float, most_iterations: int | None = None, running_off: Mask | None = None
) -> Descent:
    """Ends when the Gauss-Newton step is under `tolerance` standard errors, or is lost in the integration's error.

    `running_off` is that of a descent which this one continues.
    """
    runaway = Runaway(point, running_off)
    return replace(_descend(point, log, tolerance, most_iterations, runaway), running_off=runaway.found)


def _descend(point: Point, log: Log, tolerance: float, most_iterations: int | None, runaway: Runaway) -> Descent:
    problem, count = point.shooting.problem, point.shooting.count
    radius, held_back, promised_before = _FIRST_RADIUS, np.zeros(count), np.inf
    acceleration, curvature, least_promise, strikes = Acceleration(), Curvature(count), np.inf, 0
    log.begin(point)
    iterations = log.remaining if most_iterations is None else min(log.remaining, most_iterations)
    for iteration in range(iterations + 1):
        model, blur, now = Linearisation(point, natural_sizes(point)), resolution(point), point.parameters
        lowest, highest, full_step = runaway.limited(model)
        promised = model.decrease(full_step)
        strikes, least_promise = (strikes + 1) * (0.9 * least_promise < promised < blur), min(least_promise, promised)
        if strikes >= _STRIKES or _is_done(point, promised, promised_before, tolerance, iteration == iterations):
            return converged(model, promised, tolerance, full_step if relative_length(model, full_step) < 0.1 else None)
        if iteration == iterations:
            break
        guard = -np.where(problem.logarithmic, _LARGEST_RADIUS, _MOST_SHRINKAGE) * now
        lowest = np.where((now > 0) & (held_back < _PATIENCE), np.maximum(lowest, guard), lowest)
        highest = np.where((now < 0) & (held_back < _PATIENCE), np.minimum(highest, guard), highest)
        if ((full_step[:count] < lowest) | (full_step[:count] > highest)).any():
            full_step = model.step(0.0, lowest, highest)
            acceleration.forget()
        acceleration.remember(point, full_step)
        if _SLOW * promised_before < promised < _NEAR * point.squares and not curvature.is_needed:
            shortcut = _shortcut(model, acceleration.step(), radius, lowest, highest)
            if shortcut is not None:
                point, promised_before = shortcut, promised
                log.add(point)
                continue
            acceleration.forget()
            acceleration.remember(point, full_step)

        rejected = False
        while True:
            curved = curvature.added_to(model)
            longest = full_step if curved is model else curved.step(0.0, lowest, highest)
            step = _step_within(curved, radius, longest, lowest, highest)
            expected = curved.decrease(step)
            if radius < _SMALLEST_RADIUS or (rejected and expected < blur):
                if (trial := _along_the_valley(model, full_step, promised)) is None:
                    return stalled(model, promised, tolerance)
                radius = _FIRST_RADIUS
                break
            trial = point.shooting.attempt(moved(point, step), point.accuracy)
            if trial is not None:
                curvature.learn(model, step, trial, blur)
            # With `blur` added, steps too small to judge pass, which carries a parameter across a plateau.
            agreement = (
                -1.0 if trial is None else (point.objective - trial.objective + blur) / (max(expected, 0) + blur)
            )
            if trial is not None and agreement < 0.25 and relative_length(model, step) < _SHORT:
                trial = _corrected(trial, _CORRECTION * relative_length(model, step), point.objective - expected / 2)
                agreement = (point.objective - trial.objective + blur) / (max(expected, 0) + blur)
            radius = _next_radius(radius, relative_length(model, step), agreement)
            if trial is not None and agreement > 1e-3:
                break
            rejected = True
        held_back = np.where(step[:count] / np.where(now == 0, np.inf, guard) > 0.999, held_back + 1, 0)
        point, promised_before = trial, promised
        log.add(point)
    return log.exhausted(point)


def _is_done(point: Point, promised: float, promised_before: float, tolerance: float, is_last: bool) -> bool:
    if point.accuracy > TIGHT_TOLERANCE:  # A rough descent only has to find the minimum.
        return promised <= max(negligible_decrease(point, tolerance), resolution(point) * (tolerance >= _COARSE))
    is_falling = promised < _STILL_FALLING * promised_before < np.inf and not is_last
    return promised <= negligible_decrease(point, tolerance) and (
        not is_falling or promised <= decrease_of(point, 10 * tolerance)
    )


def _corrected(trial: Point, radius: float, to_beat: float) -> Point:
    """In a narrow, curved valley a straight step climbs the wall. A short one from there comes back to the floor."""
    model, (lowest, highest) = Linearisation(trial, natural_sizes(trial)), room(trial)
    step = _step_within(model, radius, model.step(0.0, lowest, highest), lowest, highest)
    if trial.objective - model.decrease(step) > to_beat:
        return trial
    further = trial.shooting.attempt(moved(trial, step), trial.accuracy)
    return further if further is not None and further.objective < trial.objective else trial


def _shortcut(model: Linearisation, step: Array | None, radius: float, lowest: Array, highest: Array) -> Point | None:
    point = model.point
    if (
        step is None
        or relative_length(model, step) > radius
        or (step[: len(lowest)].clip(lowest, highest) != step[: len(lowest)]).any()
    ):
        return None
    trial = point.shooting.attempt(moved(point, step), point.accuracy)
    return trial if trial is not None and trial.objective < point.objective + resolution(point) else None


def _along_the_valley(model: Linearisation, full_step: Array, promised: float) -> Point | None:
    """Where every step that stays on a curved valley's floor gains too little to be seen, full steps may still land
    on its minimum. They climb the wall first, so only the last is judged: a watchdog, in the field's words."""
    start = point = model.point
    for _ in range(_WATCHDOG_STEPS):
        if relative_length(model, full_step) > CREDIBLE_STEP:
            break
        if (trial := point.shooting.attempt(moved(point, full_step), point.accuracy)) is None:
            break
        point, model = trial, Linearisation(trial, natural_sizes(trial))
        full_step = model.step(0.0, *room(point))
        if point.objective < start.objective + resolution(start) and model.decrease(full_step) < promised / 2:
            return point
    return None


def _next_radius(radius: float, length: float, agreement: float) -> float:
    if agreement < 0.25:
        return min(radius, length) * (0.5 if agreement > 0 else 0.3)
    if agreement > 0.75:
        return min(max(radius, length * (4 if abs(agreement - 1) < 0.05 else 2)), _LARGEST_RADIUS)
    return radius


def _step_within(model: Linearisation, radius: float, full_step: Array, lowest: Array, highest: Array) -> Array:
    """The damped step whose length is about `radius`, or the full one if that is shorter."""
    if relative_length(model, full_step) <= 1.2 * radius:
        return full_step
    # The length falls as the damping rises, never faster than in proportion, and is under the radius at `enough`.
    damping = enough = math.hypot(*model.point.gradient * model.sizes) / radius
    too_little, best = 0.0, np.zeros_like(full_step)
    for attempt in range(30):
        step = model.step(damping, lowest, highest)
        excess = relative_length(model, step) / radius
        if 0.7 <= excess <= 1.2:
            return step
        if excess > 1:
            too_little = damping
        else:
            enough, best = damping, step
        damping = np.sqrt(too_little) * np.sqrt(enough) if too_little else enough * max(excess ** (attempt + 1), 1e-4)
    return best
