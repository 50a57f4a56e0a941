"""When a descent is done.

The measure of optimality is what the model still predicts that a step can gain, within the linearised limits, plus
the barrier's gap, which bounds the error in complementarity. It is taken relative to `Compass.unit`, the part of the
cost that the plans can change, so neither a constant in the cost nor an optimum of zero affects it. As it falls, what
is solved is made more exact: maxima sharper, passes tighter, meshes finer. Converged means that none of that is left,
that the limits are met, and that less damping would not reveal more to gain.
"""

from collections import deque

import numpy as np

from casadi_fim.control.descent.history import Stop
from casadi_fim.control.descent.position import NOISE, Position, first_pass_tolerance
from casadi_fim.control.descent.probe import probe
from casadi_fim.control.descent.refinement import with_fitting_grids
from casadi_fim.control.direction.compass import Heading
from casadi_fim.control.linearisation.standing import END_AIM, Standing
from casadi_fim.control.projection.growth import rates
from casadi_fim.control.projection.iterate import Iterate, Smoothing
from casadi_fim.numerics.values.arrays import Array

_SLACK = 30.0  # In tolerances: what a smoothed maximum, a less damped step or a finer mesh may leave to gain.
_EASING = 1e-3  # By default, this share of what a finer mesh would gain is not worth more steps on the present one.
_HOPELESS = 1e-4  # A violation that no step is predicted to lower by this fraction is at a local minimum.
_FIRST_REVIEW = 1e-3  # The measure at which a finer mesh is first tried.
_PATIENCE = 12  # Or the number of steps, as too coarse a mesh also slows a descent; and those that get no closer.
_FREE_COEFFICIENTS = 100  # Up to this many, a step's time is mostly fixed overhead.
_MOST_FAILURES = 6  # Each damps the model ten times more, which ends at a tiny step down the gradient.
_CONFIRMATIONS = 4  # Steps within the tolerance that a learnt model takes; it finds a valley in two or three.
_RUNAWAY = 1e15  # Growth in the unknowns that leaves no digit of their start.

_UNBOUNDED = Stop(False, "The cost falls without end. Give input_bounds, a running_cost, or a range for each Free.")
_STUCK = Stop(False, "No step brings the constraints closer.", is_stuck=True)


class Judge:
    """Gives its `verdict` once there is one. `is_at_saddle` says that the last model needed help to be convex."""

    def __init__(self, position: Position, tolerance: float | None) -> None:
        self._position, self._first_size = position, position.compass.scales.sizes.max()
        self._given, self._easing = tolerance, 0.0 if tolerance else _EASING
        self._steps, self._review_by, self._review_at = 0, _PATIENCE, _FIRST_REVIEW
        self._finer_gain, self._is_mesh_settled = 0.0, False
        self._confirmations = 0
        self._failures, self._doubt, self._excesses = 0, np.inf, deque[Array](maxlen=_PATIENCE)
        self._is_bold = self._is_boldness_refuted = False
        self.verdict: Stop | None = None
        self.is_at_saddle = False

    @property
    def _tolerance(self) -> float:
        return self._given or self._position.compass.rule.tolerance(self._steps)

    @property
    def least_gap(self) -> float:
        return 0.3 * self._tolerance * self._position.compass.unit

    def grid_accuracy(self, measure: float) -> float:
        return max(min(measure, 10 * _FIRST_REVIEW) / _SLACK, self._tolerance)

    def reviewed(self, heading: Heading) -> Heading | None:
        """The heading to follow. None after a verdict, or after making what is solved more exact."""
        position, compass = self._position, self._position.compass
        measure, is_near = compass.measure(heading), compass.standing.is_near
        if position.smooth(self._smoothing(measure)) or (self._is_too_rough(measure) and position.tighten()):
            return None
        is_failing = compass.prices.is_desperate and not is_near
        last = max(self._tolerance, _HOPELESS if is_failing else self._easing * self._finer_gain)
        if measure > max(self._review_at, last) and self._steps < self._review_by:
            return heading
        self._review_by = self._steps + max(_PATIENCE, self._steps // 2)
        if position.redraw(with_fitting_grids(position.iterate, self.grid_accuracy(measure))):
            return None
        damping, bolder = compass.rule.damping, compass.bolder(heading, last)
        self.is_at_saddle, hidden = not compass.rule.is_convex, compass.measure(bolder)
        if self._is_boldness_refuted:
            hidden = measure
        if hidden > _SLACK * max(measure, last) and not self._failures:
            self._is_bold = True
            return bolder
        self._doubt = min(self._doubt, hidden) if self._failures else hidden
        finer, compass.rule.damping = self._refined(bolder), damping
        if position.redraw(finer):
            return None
        self._review_at = min(measure / _SLACK, self._review_at)
        # Sizes that are still far too small make any violation look hopeless.
        if measure > last or not (is_near or (is_failing and compass.length(heading.direction.vectors) < 2)):
            return heading
        if is_near and self._needs_confirming(heading, last):
            self._is_mesh_settled = True
            return heading
        if is_near:
            self._conclude(measure if hidden <= _SLACK * last else self._doubt, last)
        else:
            self.verdict = _STUCK
        return None

    def stepped(self, gain: float) -> None:
        """`gain` is in units of the measure."""
        compass, self._steps = self._position.compass, self._steps + 1
        if gain > self._tolerance:
            self._failures = 0
        if self._confirmations and gain > _SLACK * self._tolerance:
            self._confirmations, self._is_mesh_settled = 0, False
        # A learnt model may promise at every review what no step then delivers.
        if self._is_bold or gain > _SLACK * self._tolerance:
            self._is_boldness_refuted = gain < self._tolerance and not compass.rule.knows
        self._is_bold = False
        if compass.scales.sizes.max() > _RUNAWAY * self._first_size:
            self.verdict = _UNBOUNDED
        # Where only an endless input would meet a limit, steps gain for ever, but ever less.
        if compass.standing.is_met or not compass.prices.is_desperate:
            self._excesses.clear()
            return
        self._excesses.append(compass.standing.excess)
        is_closer = (compass.standing.breaches > 1) & (self._excesses[-1] < 0.99 * self._excesses[0])
        if len(self._excesses) == _PATIENCE and not is_closer.any():
            self.verdict = _STUCK

    def failed(self, heading: Heading) -> None:
        """No step was good enough: the passes or the model are too rough, or else nothing is left to gain."""
        position, measure = self._position, self._position.compass.measure(heading)
        self._doubt = min(measure, self._doubt) if self._failures else measure
        self._failures += 1
        if measure < NOISE**2 * position.iterate.tolerance and position.tighten():
            return
        if self._failures < _MOST_FAILURES:
            position.compass.rule.stiffen()
        elif position.compass.standing.is_met:
            self._conclude(self._doubt, self._tolerance)
        else:
            self.verdict = _STUCK

    def _conclude(self, measure: float, tolerance: float) -> None:
        """Unless the figures change at the tight tolerance; then the descent goes on at that."""
        position, compass = self._position, self._position.compass
        if (tight := position.integrated_again(compass)) is not position.iterate:
            standing = Standing(tight, compass.standing.groups, compass.least_sizes, thorough=True)
            change = abs(tight.cost.smooth - position.iterate.cost.smooth) / compass.unit
            if (standing.breach > 0.5 or change > _SLACK * tolerance) and position.tighten(np.inf):
                return
        self.verdict = (
            _converged(measure, self._finer_gain) if measure <= 10 * _SLACK * tolerance else _stalled(measure)
        )

    def _needs_confirming(self, heading: Heading, tolerance: float) -> bool:
        """A learnt model is blind to a flat valley until it has stepped along it, which then makes the gains grow."""
        compass = self._position.compass
        if compass.rule.knows or self._failures or heading.gain < tolerance * compass.unit / _SLACK:
            return False
        self._confirmations += 1
        return self._confirmations <= _CONFIRMATIONS

    def _is_too_rough(self, measure: float) -> bool:
        """The passes are tightened once before a verdict, and as far as the tolerance needs."""
        iterate = self._position.iterate
        wanted = min(first_pass_tolerance(iterate.problem), self._tolerance) / NOISE
        return iterate.tolerance > 2 * wanted and measure < NOISE**2 * min(iterate.tolerance, 1e-8)

    def _smoothing(self, measure: float) -> Smoothing:
        """A maximum is smoothed less once that loses more than a step can gain."""
        iterate, compass = self._position.iterate, self._position.compass
        (sharpness, scale), lost = iterate.smoothing, iterate.cost.gap / compass.unit
        hidden = 0.0  # Of a target's violation, by a stand-in that lies below the criterion.
        if iterate.problem.target:
            exact, smooth, gap = iterate.criterion.exact, iterate.criterion.smooth, iterate.criterion.gap
            lost += gap / smooth * max(compass.multipliers[-1] / compass.unit, 1.0)
            hidden = min(gap, exact - smooth) / smooth
        is_blunt = lost > max(_SLACK * self._tolerance, 10 * measure) or hidden > max(END_AIM / 2, 10 * measure)
        if is_blunt and sharpness < 1e9:
            sharpness *= 4
        if iterate.problem.worst_case and not 0.3 < scale / compass.unit < 3:
            scale = compass.unit
        return Smoothing(sharpness, scale)

    def _refined(self, heading: Heading) -> Iterate:
        """The iterate on finer meshes, if that is predicted to pay, and to gain more than steps on these."""
        iterate, compass = self._position.iterate, self._position.compass
        if self._is_mesh_settled and compass.standing.is_met and compass.measure(heading) < _FIRST_REVIEW:
            return iterate
        found, measure = probe(compass, heading, self._position.linearise), compass.measure(heading)
        gain, least = found.gain / (compass.unit + heading.merit.penalty), self._least_mesh_gain()
        self._finer_gain = gain if measure < gain <= least else 0.0
        self._is_mesh_settled = max(gain, 0.0) + measure <= least and compass.rule.knows
        if gain <= max(least, measure):
            return iterate
        # Halving leaves up to a third of what a sharp switch loses, so one that loses much is halved twice.
        is_deep, self._is_mesh_settled = gain > 10 * least, gain < 2 * least and compass.rule.knows
        self._review_at = gain / (30 if is_deep else 10)
        return with_fitting_grids(found.refined(iterate, is_deep), self.grid_accuracy(gain))

    def _least_mesh_gain(self) -> float:
        """Under bounds alone ever faster switching may gain for ever, at ever more work.

        So a finer mesh has to pay more, once it has far more coefficients than it takes to follow the motion. A learnt
        model needs many steps on each mesh, and each costs more with the width of a stage.
        """
        compass = self._position.compass
        motions = max(self._position.iterate.motions, key=lambda own: own[0].plan.coefficients.size)
        (count, inputs), work = (
            motions[0].plan.coefficients.shape,
            0.25 if compass.rule.knows else compass.local.slots.width / 5,
        )
        excess = work * count * inputs / _FREE_COEFFICIENTS
        if excess > 1:
            excess /= max(2 * rates(motions).pieces(motions[0].run.duration) * inputs / _FREE_COEFFICIENTS, 1.0)
        is_limited = bool(len(compass.multipliers))  # Without limits, halving leaves far less than a third.
        return self._tolerance * max(_SLACK if is_limited else 10, 10 * excess**2.5)


def _converged(measure: float, finer_gain: float) -> Stop:
    message = f"Converged: a step is predicted to gain {max(measure, 1e-16):.0e} of the cost, and the limits are met."
    if finer_gain > 1e-4:
        share = np.format_float_positional(100 * finer_gain, 1, fractional=False, trim="-")
        message += f" Finer switching would keep paying: about {share}% for twice the detail."
    return Stop(True, message)


def _stalled(measure: float) -> Stop:
    return Stop(
        False,
        f"Stalled: no step lowers the cost, though one is predicted to gain {measure:.0e} of it. Smooth any abs(), "
        "sign() or if_else() in the model and the costs; if the motion is chaotic, limit the input or shorten the "
        "experiment.",
    )
