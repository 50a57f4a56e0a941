"""What `design` returns."""

from dataclasses import dataclass

import numpy as np

from casadi_fim.control.solution import Solution
from casadi_fim.dynamics.fisher import Information, unscaled_matrix
from casadi_fim.numerics.arrays import Array
from casadi_fim.numerics.tables import format_table


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Design(Solution):
    """A `Solution`, and what it teaches at the nominal parameters.

    `information` is that of this experiment alone, and `initial_information` the start's. `prior` is in the parameters'
    own units, and zero if there was none. `interest` names the parameters that the `criterion` covered.
    """

    information: Information
    initial_information: Information
    prior: Array
    criterion: str
    interest: tuple[str, ...]

    @property
    def standard_errors(self) -> Array:
        """The predicted ones, with the prior counted, in the parameters' own units."""
        return self._errors_after(self.information)

    def _errors_after(self, information: Information) -> Array:
        total = unscaled_matrix(information) + self.prior
        return Information(
            total, information.parameter_names, information.parameters, np.ones(len(total))
        ).standard_errors

    def _headline(self) -> str:
        return f"{self.criterion}-optimal design. {super()._headline()}"

    def _details(self) -> list[str]:
        names = [name + " (nuisance)" * (name not in self.interest) for name in self.information.parameter_names]
        before = self._errors_after(self.initial_information)
        rows = zip(names, self.information.parameters, before, self.standard_errors, strict=True)
        lines = [format_table(["parameter", "value", "standard error before", "after"], rows)]
        if self.prior.any():
            lines.append("Both count the prior.")
        if self.experiment.sample_times is None:
            lines.append(
                "These are for one sample per unit of time; give the experiment sample_times for the real ones."
            )
        return [*lines, *super()._details()]
