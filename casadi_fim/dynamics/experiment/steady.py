"""A start from rest: the equilibrium that a model settles to."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from casadi_fim.dynamics.experiment.formula import Formula, Given, labels_in, numbers_or_formula, with_marks
from casadi_fim.dynamics.experiment.free import Free
from casadi_fim.errors import FimError
from casadi_fim.numerics.values.aliases import Expression, Values
from casadi_fim.numerics.values.arrays import finite_array
from casadi_fim.numerics.values.labels import labels_of

StateLike: TypeAlias = (
    ArrayLike | Expression | Formula | Free | Sequence[Expression | Free] | Mapping[str, Expression | Free]
)


class Steady:
    """As `initial_state`: the equilibrium that the model settles to from `guess`, with its time held at 0.

    `input` is constant; None is zero. `settings` replace the experiment's while it settles. Totals that the model
    conserves keep their values in `guess`, which may hold expressions. `reset={state: value}` then overwrites states.
    """

    guess: "Given | Steady"
    free: dict[int, Free]  # By position in `reset`.

    def __init__(
        self,
        guess: "StateLike | Steady",
        input: Values | None = None,
        settings: Mapping[str, float] | None = None,
        *,
        reset: Mapping[str, Expression | Free] | Formula | None = None,
    ) -> None:
        self.guess, marks = (guess, guess.free) if isinstance(guess, Steady) else with_marks(guess, "Steady's guess")
        if marks:
            raise FimError("Steady's guess cannot be Free. Write it as an expression in a setting, and free that.")
        if callable(input):
            raise FimError("Steady's input must be constant, as nothing settles under an input that changes.")
        values = None if input is None else numbers_or_formula(input, "Steady's input")
        if isinstance(values, Formula):
            raise FimError("Steady's input must be numbers, not expressions.")
        self.input = values
        self.settings = setting_values(settings, "Steady's settings")
        self.reset, self.free = with_marks({} if reset is None else reset, "Steady's reset")
        if labels_in(self.reset) is None:
            raise FimError(f"Steady's reset must be a dict {{state: value}}, but is {reset!r:.60}.")

    def __repr__(self) -> str:
        return f"the steady state near {self.guess}"


def by_name(given: Any, name: str) -> dict[str, Any]:
    if given is not None and (labels_of(given) is None or not hasattr(given, "items")):
        raise FimError(f"{name} must be a dict {{name: value}}, but is {given!r:.60}.")
    return {} if given is None else {str(key): value for key, value in given.items()}


def setting_values(given: Any, name: str) -> dict[str, float]:
    values = {key: finite_array(value, f"{name}[{key!r}]") for key, value in by_name(given, name).items()}
    if several := [key for key, value in values.items() if value.size != 1]:
        raise FimError(f"{name}[{several[0]!r}] must be one number, as a setting is constant in a run.")
    return {key: value.item() for key, value in values.items()}
