"""When a descent has converged. No multiplier, penalty, start or earlier iterate has a say in it."""

from typing import NamedTuple

from casadi_fim.control import tuning


class Figures(NamedTuple):
    """Of a trajectory. All but the `violation`, which is the worst over its tolerance, are in the cost's units."""

    cost_scale: float  # The cost's magnitude, or less if most of it is a constant.
    predicted_decrease: float  # By a step on this mesh, with no regularisation to hide it.
    duality_gap: float  # Of that step's QP.
    discretisation_error: float  # What a finer mesh, a sharper maximum and a tighter integration would change.
    violation: float

    @property
    def remaining_gain(self) -> float:
        return max(self.predicted_decrease + self.duality_gap, 0.0) + self.discretisation_error


def convergence_check(figures: Figures, tolerance: float, discretisation_tolerance: float) -> bool:
    return (
        figures.violation <= tuning.FEASIBILITY_AIM
        and figures.predicted_decrease + figures.duality_gap <= tolerance * figures.cost_scale
        and figures.discretisation_error <= discretisation_tolerance * figures.cost_scale
    )
