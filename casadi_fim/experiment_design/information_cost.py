"""The information term of a design's cost: a criterion of the Fisher information of all its experiments."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from casadi_fim.control.problem.extension import Smoothed
from casadi_fim.control.projection.iterate import Iterate
from casadi_fim.dynamics.experiment.description import Experiment
from casadi_fim.dynamics.experiment.setup import Setup
from casadi_fim.dynamics.fisher import Information, parameter_scale, weight_curve
from casadi_fim.dynamics.identifiability import RANK_TOLERANCE, Identifiability
from casadi_fim.dynamics.information import information_system
from casadi_fim.dynamics.information.matrix import faint_parameters, matrix_of
from casadi_fim.errors import FimError
from casadi_fim.experiment_design.criteria import CRITERIA, criterion_of_many, evaluate_criterion
from casadi_fim.experiment_design.extension import InformationExtension
from casadi_fim.experiment_design.interest import Interest
from casadi_fim.experiment_design.prior import prior_matrix
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.values.arrays import Array, nonzero_sizes, positive_number

# Where the matrix may be singular, the stand-in adds this, over the sharpness squared, to its unit diagonal.
_RIDGE = 1e-3
# The barrier starts at this eigenvalue. Before the edge its logarithm rises faster than any criterion's can fall.
_FENCE = 5 * RANK_TOLERANCE


@dataclass(frozen=True)
class CriterionOptions:
    """The arguments of `design` that say what is to be learnt."""

    criterion: str
    information_weight: float
    scale: Any
    prior: Any
    interest: Any
    target: float | None
    time_weight: Any


class InformationCost:
    """A `GramCost`."""

    def __init__(self, setups: Sequence[Setup], parameters: Array, options: CriterionOptions) -> None:
        self._model = model = setups[0].model
        self._experiments = [setup.experiment for setup in setups]
        sizes = parameter_scale(model, parameters, options.scale)
        if not isinstance(options.criterion, str) or options.criterion not in CRITERIA:
            raise FimError(f"criterion must be one of {tuple(CRITERIA)}, but is {options.criterion!r}.")
        self.criterion, self.name, self.interest = (
            options.criterion,
            f"{options.criterion} criterion",
            Interest(model, options.interest),
        )
        self._factor = positive_number(options.information_weight, "information_weight")
        self.target = None if options.target is None else positive_number(options.target, "target")
        if self.target is not None and self._factor != 1:
            raise FimError("With a target the criterion is a limit, not a cost, so leave information_weight out.")
        self._scale = options.scale if isinstance(options.scale, str | None) else sizes
        self.prior = prior_matrix(model, options.prior)
        self._has_prior = bool(self.prior.any())
        self._weights = {setup.duration: weight_curve(options.time_weight, setup.duration) for setup in setups}
        self._scalings: dict[bytes, tuple[Array, Array]] = {}
        slopes = self._scaling(parameters)[1]
        if self.criterion == "condition" and len(slopes) == 1:
            raise FimError('The condition number of one parameter is always 1. Choose criterion="E".')
        rank = np.linalg.matrix_rank(_balanced(slopes), 1e-10) if None in self.interest.places else len(slopes)
        if self.criterion in ("D", "condition") and rank < len(slopes):
            raise FimError(
                f'The quantities of interest depend on each other, so criterion "{self.criterion}" has no meaning. '
                'Choose "A" or "E".'
            )
        self._may_be_singular = rank < len(sizes) and Identifiability(self.prior).rank < len(sizes)

    def extension(self, setups: Sequence[Setup], index: int) -> InformationExtension:
        setup = setups[index]
        system = information_system(self._model, setup.sample_times is not None, setups)
        return InformationExtension(system, self.weight(setup.duration))

    def weight(self, duration: float) -> Curve:
        """A duration that was chosen has a constant one."""
        return self._weights.get(duration) or next(iter(self._weights.values()))

    def __call__(self, parameters: Array, gram: Array, sharpness: float) -> Smoothed | None:
        scaling, slopes = self._scaling(parameters)
        matrix = (gram + self.prior) * scaling
        analysis = (
            Identifiability(gram * scaling, prior=self.prior * scaling) if self._has_prior else Identifiability(matrix)
        )
        exact = (
            evaluate_criterion(self.criterion, analysis, slopes, sharpness)
            if analysis.determines(slopes).all()
            else None
        )
        smooth = (
            self._with_ridge(matrix, slopes, sharpness, exact) if self._may_be_singular else _fenced(exact, analysis)
        )
        if smooth is None or not np.isfinite(smooth.gradient.sum()):
            return None
        factor = self._factor
        return Smoothed(
            factor * smooth.exact, factor * smooth.smooth, factor * smooth.gradient * scaling, factor * smooth.gap
        )

    def _with_ridge(self, matrix: Array, slopes: Array, sharpness: float, exact: Smoothed | None) -> Smoothed | None:
        """The best design for a prediction is often singular, and the criterion is infinite all around it."""
        ridge = max(_RIDGE / sharpness**2, 10 * RANK_TOLERANCE)
        analysis = Identifiability(matrix + ridge * np.diag(matrix.diagonal()))
        if not analysis.determines(slopes).all():
            return None
        found = evaluate_criterion(self.criterion, analysis, slopes, sharpness)
        on_diagonal = ridge * found.gradient.diagonal()
        bias = abs(float(on_diagonal @ matrix.diagonal())) if ridge > 10 * RANK_TOLERANCE else 0.0
        return Smoothed(
            exact.exact if exact else np.inf, found.smooth, found.gradient + np.diag(on_diagonal), found.gap + bias
        )

    def of_many(self, parameters: Array, grams: Array) -> Array:
        scaling, slopes = self._scaling(parameters)
        matrices = (grams + self.prior) * scaling
        roots = np.sqrt(nonzero_sizes(matrices.diagonal(axis1=1, axis2=2).mean(axis=0)))
        inverses = np.linalg.inv(matrices / np.outer(roots, roots) + 100 * RANK_TOLERANCE * np.eye(len(roots)))
        return criterion_of_many(self.criterion, (slopes / roots) @ inverses @ (slopes / roots).T)

    def why_infinite(self, parameters: Array, gram: Array, experiments: Callable[[], list[Experiment]]) -> str:
        gram = self._without_noise(parameters, gram, experiments)
        if (value := self(parameters, gram, 1.0)) is not None and np.isfinite(value.exact):
            return ""
        analysis = Identifiability(gram, 2 * RANK_TOLERANCE, self.prior)
        lost = "; ".join(analysis.lost_combinations(self._model.parameter_names, parameters))
        is_sampled = self._experiments[0].sample_times is not None
        return (
            f"The parameters cannot be identified with the experiments tried: {lost}. Fix one at its value, give "
            "it a prior, or measure another output" + (" or more samples." if is_sampled else ".")
        )

    def information(self, iterate: Iterate) -> Information:
        """Of an iterate at the nominal parameters."""
        problem = iterate.problem
        parameters, decisions = problem.parameters, enumerate(iterate.decisions)
        gram = self._without_noise(
            parameters, iterate.grams[0], lambda: [problem.experiment(*pair) for pair in decisions]
        )
        return Information(
            gram, self._model.parameter_names, parameters, parameter_scale(self._model, parameters, self._scale)
        )

    def _without_noise(self, parameters: Array, gram: Array, experiments: Callable[[], list[Experiment]]) -> Array:
        if not faint_parameters(gram, parameters).any():
            return gram
        setups = [Setup(self._model, experiment) for experiment in experiments()]
        return np.sum([matrix_of(setup, parameters, self.weight(setup.duration)) for setup in setups], axis=0)

    def _scaling(self, parameters: Array) -> tuple[Array, Array]:
        """Of the matrix; and the slopes of the quantities of interest."""
        if (key := parameters.tobytes()) not in self._scalings:
            sizes = np.asarray(parameter_scale(self._model, parameters, self._scale))
            slopes = self.interest.scaled_slopes(parameters, sizes, isinstance(self._scale, str))
            self._scalings[key] = (np.outer(sizes, sizes), slopes)
        return self._scalings[key]


def _fenced(value: Smoothed | None, analysis: Identifiability) -> Smoothed | None:
    """An unstable motion can gain so much in one direction that the others drown in its rounding.

    The criterion then jumps to infinity. So the stand-in has a barrier before that edge, which a descent can follow.
    """
    if value is None or analysis.weakest >= _FENCE:
        return value
    depth = np.log(_FENCE / analysis.weakest)
    gradient = (1 + depth**3) * value.gradient
    gradient -= 3 * value.smooth * depth**2 / analysis.weakest * analysis.weakest_gradient()
    return Smoothed(value.exact, (1 + depth**3) * value.smooth, gradient, value.gap)


def _balanced(slopes: Array) -> Array:
    slopes = slopes / nonzero_sizes(np.abs(slopes).max(axis=0))
    return slopes / np.linalg.norm(slopes, axis=1)[:, None]
