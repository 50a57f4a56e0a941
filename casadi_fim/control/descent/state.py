"""The one state of a descent, and its ways to move: to another iterate, or to other meshes."""

from dataclasses import dataclass, replace

import numpy as np

from casadi_fim.control import tuning
from casadi_fim.control.direction.hessian import HessianModel
from casadi_fim.control.direction.penalty import Penalty
from casadi_fim.control.linearisation.feasibility import Feasibility
from casadi_fim.control.linearisation.feedback import projected, regulator_factors
from casadi_fim.control.linearisation.linearisation import Linearisation, Lineariser
from casadi_fim.control.linearisation.multipliers import Multipliers
from casadi_fim.control.linearisation.scaling import Scaling, grown_input_sizes
from casadi_fim.control.problem.mesh import Mesh
from casadi_fim.control.projection.forward import Projector
from casadi_fim.control.projection.iterate import Iterate, Smoothing
from casadi_fim.errors import IntegrationError
from casadi_fim.numerics.riccati.interior_point import QPSolution
from casadi_fim.numerics.values.arrays import Array
from casadi_fim.numerics.values.copies import shallow_copy


@dataclass(eq=False)
class SolverState:
    """Every method raises IntegrationError if the iterate that it moves to cannot be linearised."""

    project: Projector
    linearise: Lineariser
    hessian: HessianModel
    penalty: Penalty
    has_cost: bool  # False in the restoration phase.

    linearisation: Linearisation
    scaling: Scaling
    feasibility: Feasibility
    multipliers: Array
    first_input_sizes: list[Array]
    input_sizes: list[Array]

    gap: float  # The barrier parameter times the number of inequalities, which is what the barrier costs at most.
    rtol: float  # Of the next passes.
    funnel: float  # How far, in their sizes, a step may let the constraints at the end drift.
    first_size: float  # Of the largest unknown.
    steps: int = 0
    error_at_failure: float = 0.0
    failures: int = 0  # Line searches that found no step, since one last gained more than the tolerance.
    unchecked_steps: int = 0  # Since the growth of errors was last checked. A short one counts twice.
    unchecked_gain: float = np.inf  # Likewise: the steps' predicted decrease, as a share of the cost and the penalty.
    qp_solution: QPSolution | None = None  # The last one at this iterate.

    @staticmethod
    def at(
        iterate: Iterate,
        sizes: list[Array],
        project: Projector,
        hessian: HessianModel,
        penalty: Penalty,
        has_cost: bool,
    ) -> "SolverState":
        linearise = Lineariser(iterate.problem, hessian.state_count)
        linearisation = linearise(iterate) if has_cost else linearise.without_cost(iterate)
        scaling = Scaling(linearisation, sizes, has_cost)
        project.follow(iterate, scaling.cost_scale * has_cost)
        return SolverState(
            project, linearise, hessian, penalty, has_cost, linearisation, scaling, Feasibility(iterate, scaling.reach),
            np.zeros(len(linearisation.values)), sizes, sizes,
            gap=tuning.FIRST_GAP * scaling.cost_range * bool(linearisation.discretisation.inequalities),
            rtol=iterate.tolerance, funnel=tuning.FIRST_FUNNEL * has_cost, first_size=scaling.sizes.max(),
        )  # fmt: skip

    def start_warm(self, multipliers: Multipliers) -> None:
        """Near an optimum, the barrier and the regularisation need not keep the first steps short."""
        self.multipliers = multipliers.rows(self.linearisation.discretisation)
        self.gap = min(
            self.gap, (tuning.WARM_GAP if self.hessian.is_exact else tuning.WARM_LBFGS_GAP) * self.cost_scale
        )
        if self.hessian.is_exact:
            self.hessian.regularisation = tuning.WARM_REGULARISATION

    @property
    def iterate(self) -> Iterate:
        return self.linearisation.iterate

    @property
    def cost_scale(self) -> float:
        return self.scaling.cost_scale * self.has_cost

    @property
    def mu(self) -> float:
        """The barrier parameter. An equality's own barrier needs one too, though a tiny one."""
        inequalities = self.linearisation.discretisation.inequalities
        return self.gap / inequalities if inequalities else tuning.TOLERANCE**2 * self.scaling.cost_scale

    def length(self, vectors: Array) -> float:
        """The greatest change in an unknown, over its size."""
        return float(np.abs(vectors.ravel()[self.linearisation.qp.unknowns] / self.scaling.sizes).max())

    def linearised(self, iterate: Iterate) -> Linearisation:
        return (self.linearise if self.has_cost else self.linearise.without_cost)(iterate, self.linearisation)

    def move_to(self, linearisation: Linearisation, feasibility: Feasibility | None = None) -> None:
        """To another iterate on the same meshes. Scales only guide the search, so they serve until much has changed."""
        iterate, scaling, problem = linearisation.iterate, self.scaling, self.iterate.problem
        parts = zip(self.first_input_sizes, self.input_sizes, iterate.decisions, strict=True)
        sizes = [grown_input_sizes(problem, *part) for part in parts]
        changes = [
            abs(ratio - 1) for pair in zip(sizes, self.input_sizes, strict=True) for ratio in np.divide(*pair).tolist()
        ]
        change = max([abs(iterate.cost.smooth - scaling.cost) / scaling.cost_scale, *changes])
        if change > tuning.RESCALING or not self.has_cost:
            self.scaling, self.input_sizes = Scaling(linearisation, sizes, self.has_cost), sizes
            self.project.follow(iterate, self.cost_scale)
        elif len(problem.layout) or any(len(decision.times) for decision in iterate.decisions):
            self.scaling = scaling.on_mesh(linearisation)
        self.linearisation, self.qp_solution = linearisation, None
        self.feasibility = feasibility or Feasibility(iterate, self.scaling.reach)

    def move_to_mesh(self, iterate: Iterate) -> bool:
        """To the same decisions on other meshes; False if they are not others."""
        if iterate is self.iterate:
            return False
        old, new = self.linearisation, self.linearised(iterate)
        self.linearisation, self.qp_solution, self.hessian = new, None, self.hessian.on_mesh(old, new)
        self.multipliers = Multipliers.of(old.discretisation, self.multipliers).rows(new.discretisation)
        if any(map(_differ_in_feedback, old.discretisation.meshes, new.discretisation.meshes)):
            self.scaling = Scaling(new, self.input_sizes, self.has_cost)
        else:
            self.scaling = self.scaling.on_mesh(new)
        self.feasibility = Feasibility(iterate, self.scaling.reach)
        return True

    def rescale(self) -> None:
        scaling = Scaling(self.linearisation, self.input_sizes, self.has_cost)
        if scaling.cost_scale * (1 + tuning.RESCALING / 2) < self.scaling.cost_scale:
            self.scaling, self.qp_solution = scaling, None

    def copy(self) -> "SolverState":
        """One that can move to other meshes while this one stays."""
        other = shallow_copy(self)
        other.penalty = shallow_copy(self.penalty)
        return other

    def integrated_again(self, rtol: float, project: Projector) -> Iterate:
        """The iterate, at that tolerance if its own is looser."""
        return self.iterate if self.iterate.tolerance <= rtol else self.projected_again(rtol, project)

    def projected_again(
        self, rtol: float | None = None, project: Projector | None = None, smoothing: Smoothing | None = None
    ) -> Iterate:
        """The same decisions, but for what feedback changes. Whatever is not given stays as it is."""
        linearisation, factors = self.linearisation, regulator_factors(self.linearisation, self.scaling)
        if smoothing is not None:
            linearisation = replace(linearisation, iterate=self.iterate.with_smoothing(smoothing))
        still = np.zeros(linearisation.qp.shape)
        iterate = projected(project or self.project, linearisation, still, factors, rtol or self.rtol, trial=False)
        if not np.isfinite(iterate.cost.smooth):
            raise IntegrationError("The cost is infinite when it is integrated again.")
        return iterate


def _differ_in_feedback(old: Mesh, new: Mesh) -> bool:
    return len(old.feedback_times) != len(new.feedback_times)
