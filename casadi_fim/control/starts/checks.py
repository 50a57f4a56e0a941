"""What the first rollout already shows about a problem."""

import warnings

import numpy as np

from casadi_fim.control import tuning
from casadi_fim.control.descent.candidate import Candidate
from casadi_fim.control.projection.iterate import Iterate
from casadi_fim.errors import FimError, FimWarning

_NOT_CONVEX = (
    "A cost has a kink, from fabs, fmax or fmin, at which it is not convex. The search finds a local optimum on one "
    "side of it, so try more starts."
)


def require_a_possible_start(initial: Candidate) -> None:
    """No decision can mend a constraint on the states that a given initial state breaks."""
    problem, feasibility = initial.iterate.problem, initial.feasibility
    for index, rollouts in enumerate(initial.iterate.rollouts * (not feasibility.is_acceptable)):
        run, groups = rollouts[0].run, problem.groups
        if run.choices.any_movable or not groups.paths:
            continue
        quantities = np.array([rollout.values[0, run.equations.columns.path] for rollout in rollouts])
        allowed = groups.path_bounds + tuning.PATH_TOLERANCE * feasibility.sizes[groups.of_run(index)][: groups.paths]
        is_plain = groups.may_be_hard[: groups.paths] & ~np.isin(np.arange(groups.paths), [*problem.formulation.ramps])
        for scenario, k in np.argwhere((quantities > allowed) & is_plain & ~run.equations.path_feels_input):
            constraint = problem.constraints[k]
            excess = (
                f"{constraint.quantity} - {constraint.bound:g}"
                if constraint.sign > 0
                else f"{constraint.bound:g} - {constraint.quantity}"
            )
            raise FimError(
                f"The constraint {constraint} cannot be met: it is {constraint.sign * quantities[scenario, k] + 0:.6g} "
                "at the start, whatever the input. Change the initial state, or relax the constraint. If a measured "
                f"state may lie outside it, make it soft: add 1000 * casadi.fmax(0, {excess}), or another large "
                "multiple, to running_cost instead."
            )


def notice_concave_kinks(iterate: Iterate) -> None:
    if iterate.problem.formulation.is_kinked:
        slopes = np.concatenate([rollout.written[3] for rollouts in iterate.rollouts for rollout in rollouts])
        if ((slopes < 0) | (slopes == np.inf)).any():
            warnings.warn(_NOT_CONVEX, FimWarning, stacklevel=4)
