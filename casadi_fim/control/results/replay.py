"""Whether a result can be replayed open loop."""

import contextlib
from dataclasses import replace

import numpy as np

from casadi_fim.control import tuning
from casadi_fim.control.descent.candidate import Candidate
from casadi_fim.control.projection.forward import Projector
from casadi_fim.control.projection.growth import Spectrum
from casadi_fim.control.projection.rollout import Rollout
from casadi_fim.errors import IntegrationError
from casadi_fim.numerics.integrator import TIGHT_TOLERANCE


class Replay:
    def __init__(self, candidate: Candidate) -> None:
        self._candidate = candidate
        self._answer: bool | None = None

    def needs_feedback(self) -> bool:
        """Whether the motion differs, or breaks a constraint, when replayed with another integration error."""
        if self._answer is None:
            has_inputs = bool(self._candidate.iterate.problem.model.input_names)
            self._answer = has_inputs and _differs(self._candidate)
        return self._answer


def _differs(candidate: Candidate) -> bool:
    iterate = candidate.iterate
    is_cut = any(len(decision.mesh.feedback_times) for decision in iterate.decisions)
    if not is_cut and all(Spectrum.of(own).growth[-1] < np.log(tuning.PASS_ERROR) for own in iterate.rollouts):
        return False
    uncut = [replace(each, mesh=replace(each.mesh, feedback_times=np.empty(0))) for each in iterate.decisions]
    with contextlib.suppress(IntegrationError):
        again = Projector(iterate.problem).for_results().replayed(iterate, uncut, tuning.PASS_ERROR * TIGHT_TOLERANCE)
        runs = enumerate(zip(iterate.rollouts, again.rollouts, strict=True))
        return not all(_is_replay(candidate, index, *pair) for index, both in runs for pair in zip(*both, strict=True))
    return True


def _is_replay(candidate: Candidate, index: int, planned: Rollout, again: Rollout) -> bool:
    """Near a path constraint, the two have to agree to within that constraint's own tolerance."""
    if (np.abs(planned.points[1] - again.points[1]) > tuning.STATE_ERROR * planned.state.peaks()).any():
        return False
    groups, columns = candidate.feasibility.groups, planned.run.equations.columns
    sizes = candidate.feasibility.sizes[groups.of_run(index)][: groups.paths]
    before, after = ((rollout.values[:, columns.path] - groups.path_bounds) / sizes for rollout in (planned, again))
    return bool((before + np.abs(after - before) <= tuning.PATH_TOLERANCE)[:, groups.may_be_hard[: groups.paths]].all())
