"""What `design` returns."""

from dataclasses import dataclass
from typing import ClassVar, cast

import numpy as np

from casadi_fim.control.multistart import Outcome
from casadi_fim.control.solution import Solution, at_nominal, solution_fields
from casadi_fim.dynamics.fisher import Information, unscaled_matrix
from casadi_fim.dynamics.identifiability import Identifiability
from casadi_fim.dynamics.noise import noise_of
from casadi_fim.dynamics.simulation import check_readings
from casadi_fim.experiment_design.information_cost import InformationCost
from casadi_fim.experiment_design.interest import Prediction
from casadi_fim.numerics.values.arrays import Array
from casadi_fim.numerics.values.labels import NamedArray, named
from casadi_fim.numerics.values.tables import format_table


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Design(Solution):
    """A `Solution`, and what it teaches at the nominal parameters.

    `information` is that of these experiments alone, and `initial_information` the start's. `prior` is in the
    parameters' own units, and zero if there was none. `interest` names the quantities that the `criterion` covered, of
    which the `predictions` are not parameters.
    """

    information: Information
    initial_information: Information
    prior: Array
    criterion: str
    interest: tuple[str, ...]
    predictions: tuple[Prediction, ...]
    _noun: ClassVar[str] = "design"

    @classmethod
    def _of(cls, outcome: Outcome) -> "Design":
        best, initial = at_nominal(outcome.best.iterate), at_nominal(outcome.initial)
        cost, is_disturbed = cast(InformationCost, best.problem.gram_cost), noise_of(best.problem.model).disturbed.any()
        remark = " The process noise is linearised about the undisturbed motion." if is_disturbed else ""
        fields = solution_fields(outcome, best, initial, remark)
        for trajectory in fields["trajectories"]:
            check_readings(trajectory, cost.weight(trajectory.duration))
        return cls(
            **fields,
            information=cost.information(best),
            initial_information=cost.information(initial),
            prior=cost.prior,
            criterion=cost.criterion,
            interest=cost.interest.names,
            predictions=cost.interest.predictions(best.problem.parameters),
        )

    @property
    def standard_errors(self) -> NamedArray:
        """The predicted ones, with the prior counted, in the parameters' own units."""
        names = self.information.parameter_names
        return named(self._errors_after(self.information)[: len(names)], names)

    @property
    def prediction_errors(self) -> NamedArray:
        """Likewise for the `predictions`, to first order."""
        errors = self._errors_after(self.information)[len(self.prior) :]
        return named(errors, tuple(prediction.name for prediction in self.predictions))

    def _errors_after(self, information: Information) -> Array:
        analysis = Identifiability(np.asarray(unscaled_matrix(information)), prior=self.prior)
        slopes = np.vstack([np.eye(len(self.prior)), *(prediction.gradient for prediction in self.predictions)])
        return np.where(analysis.determines(slopes), np.linalg.norm(slopes @ analysis.inverse_root(), axis=1), np.inf)

    def _headline(self) -> str:
        return f"{self.criterion}-optimal design. {super()._headline()}"

    def _details(self) -> list[str]:
        names = [name + " (nuisance)" * (name not in self.interest) for name in self.information.parameter_names]
        names += [prediction.name for prediction in self.predictions]
        values = [*self.information.parameters, *(prediction.value for prediction in self.predictions)]
        errors = map(self._errors_after, (self.initial_information, self.information))
        lines = [
            format_table(
                ["parameter", "value", "standard error before", "after"], zip(names, values, *errors, strict=True)
            )
        ]
        if self.prior.any():
            lines.append("Both count the prior.")
        if any(experiment.sample_times is None for experiment in self.experiments):
            lines.append(
                "These are for one sample per unit of time; give the experiment sample_times for the real ones."
            )
        return [*lines, *super()._details()]
