"""The information term of a design's cost: a criterion of the Fisher information, on the extended state (x, psi)."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from casadi_fim.control.costs import Smoothed
from casadi_fim.dynamics.experiment import Experiment
from casadi_fim.dynamics.fisher import (
    Information,
    faint_parameters,
    from_triangle,
    information_matrix,
    information_rate,
    information_sizes,
    parameter_scale,
    unscaled_matrix,
    weight_curve,
)
from casadi_fim.dynamics.identifiability import RANK_TOLERANCE, Identifiability
from casadi_fim.dynamics.model import Model
from casadi_fim.dynamics.sensitivity import extend
from casadi_fim.errors import FimError
from casadi_fim.experiment_design.criteria import CRITERIA, evaluate_criterion
from casadi_fim.numerics.arrays import Array, Indices, positive_number, symmetric_matrix
from casadi_fim.numerics.curve import Curve

# What a loosely integrated pass makes of a combination of nuisance parameters that cannot be identified at all.
_NUISANCE_NOISE = 1e-8


@dataclass
class InformationCost:
    """An `AccumulatedCost`, whose totals are the upper triangle of the information matrix."""

    model: Model
    experiment: Experiment
    criterion: str
    factor: float
    scale: Any
    prior: Array
    interest: Indices
    weight: Curve
    sample_times: Array | None
    key: str = "information"

    def __post_init__(self) -> None:
        self._triangle = np.triu_indices(len(self.prior))
        self._counts = np.where(self._triangle[0] == self._triangle[1], 1.0, 2.0)

    def functions(self) -> tuple[ca.Function, ca.Function]:
        extended = extend(self.model, 1)
        point = [extended.t, extended.state, extended.u, extended.p]
        return ca.Function("rate", point, [extended.rate]), ca.Function("rate", point, [information_rate(extended)])

    def start(self, parameters: Array) -> tuple[Array, Array, Array]:
        extended = extend(self.model, 1)
        state = extended.start(self.experiment, parameters)
        return state, extended.sizes(state[: len(self.model.state_names)], parameters), information_sizes(parameters)

    def __call__(self, parameters: Array, totals: Array, sharpness: float) -> Smoothed | None:
        sizes = parameter_scale(self.model, parameters, self.scale)
        scaling = sizes[:, None] * sizes
        matrix = (from_triangle(totals, len(sizes)) + self.prior) * scaling
        has_nuisance = len(self.interest) < len(sizes)
        for tolerance in (_NUISANCE_NOISE, RANK_TOLERANCE) if has_nuisance else (RANK_TOLERANCE,):
            analysis = Identifiability(matrix, tolerance)
            if not analysis.unidentifiable[self.interest].any():
                value = evaluate_criterion(self.criterion, analysis.inverse_root(), self.interest, sharpness)
                gradient = (value.gradient * scaling)[self._triangle] * self._counts
                factor = self.factor
                return Smoothed(factor * value.exact, factor * value.smooth, factor * gradient, factor * value.gap)
        return None

    def without_noise(self, parameters: Array, totals: Array, input: Curve) -> Array:
        if not faint_parameters(from_triangle(totals, len(parameters)), parameters).any():
            return totals
        return information_matrix(self.model, parameters, self.experiment.with_input(input), self.weight)[
            self._triangle
        ]

    def why_infinite(self, parameters: Array, totals: Array) -> str:
        if self(parameters, totals, 1.0) is not None:
            return ""
        analysis = Identifiability(from_triangle(totals, len(parameters)) + self.prior, 2 * RANK_TOLERANCE)
        lost = "; ".join(analysis.lost_combinations(self.model.parameter_names, parameters))
        return (
            f"The parameters cannot be identified with the inputs tried: {lost}. Fix one of them at its value, give it "
            "a prior, or measure another output" + ("." if self.sample_times is None else " or more samples.")
        )

    def information(self, parameters: Array, totals: Array) -> Information:
        sizes = parameter_scale(self.model, parameters, self.scale)
        return Information(from_triangle(totals, len(sizes)), self.model.parameter_names, parameters, sizes)


def information_cost(
    model: Model,
    parameters: Array,
    experiment: Experiment,
    *,
    criterion: str,
    information_weight: float,
    scale: Any,
    prior: Any,
    interest: Any,
    time_weight: Any,
) -> InformationCost:
    sizes = parameter_scale(model, parameters, scale)
    if not isinstance(criterion, str) or criterion not in CRITERIA:
        raise FimError(f"criterion must be one of {tuple(CRITERIA)}, but is {criterion!r}.")
    indices = _interest_indices(model, interest)
    if criterion == "condition" and len(indices) == 1:
        raise FimError('The condition number of one parameter is always 1. Choose criterion="E".')
    return InformationCost(
        model,
        experiment,
        criterion,
        positive_number(information_weight, "information_weight"),
        scale if isinstance(scale, str | None) else sizes,
        _prior_matrix(model, prior),
        indices,
        weight_curve(time_weight, experiment.duration),
        experiment.sample_times,
    )


def _prior_matrix(model: Model, prior: Any) -> Array:
    """In the parameters' own units. An `Information` is matched by name, and may cover only some of them."""
    names = model.parameter_names
    prior, matrix = getattr(prior, "information", prior), np.zeros((len(names), len(names)))
    if prior is None:
        return matrix
    if not isinstance(prior, Information):
        return symmetric_matrix(prior, "prior", len(names), definite=False)
    indices = [_index(model, name, "prior") for name in prior.parameter_names]
    matrix[np.ix_(indices, indices)] = unscaled_matrix(prior)
    return symmetric_matrix(matrix, "prior", len(names), definite=False)


def _interest_indices(model: Model, interest: Any) -> Indices:
    if interest is None:
        return np.arange(len(model.parameter_names))
    listed = interest if isinstance(interest, list | tuple | np.ndarray) else [interest]
    if not len(listed):
        raise FimError("interest is empty; name at least one parameter, or leave it out to learn them all.")
    return np.unique([_index(model, entry, "interest") for entry in listed])


def _index(model: Model, entry: Any, name: str) -> int:
    """From a name, a position or the symbol itself."""
    names = model.parameter_names
    if isinstance(entry, int | np.integer) and not isinstance(entry, bool) and 0 <= entry < len(names):
        return int(entry)
    if (text := str(entry)) in names:
        return names.index(text)
    if isinstance(entry, ca.MX) and entry.is_scalar() and isinstance(model.parameters, ca.MX):
        used = ca.which_depends(entry, model.parameters, 1, False)
        if sum(used) == 1:
            return used.index(True)
    raise FimError(f"{name} holds {entry!r:.60}, which is not one of the model's parameters ({', '.join(names)}).")
