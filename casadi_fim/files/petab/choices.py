"""A value that differs between recordings, as settings of one model."""

from collections.abc import Callable, Iterable

import casadi as ca

from casadi_fim.files.petab.tables import Override


class Choice:
    """One of the `options` in each recording. `meaning` gives the expression for an id among them.

    The setting `name` holds a number. For each id, a setting "`name` is id" is 1 where that id applies and else 0.
    A sole option needs no setting, though a number gets one if it is `adjustable`.
    """

    def __init__(
        self, name: str, options: Iterable[Override], meaning: Callable[[str], ca.SX], *, adjustable: bool = False
    ) -> None:
        distinct = list(dict.fromkeys(options))
        terms = {option: meaning(option) for option in distinct if isinstance(option, str)}
        self._number, self._switches = None, {}
        if len(distinct) == 1 and (terms or not adjustable):
            self.expression = next(iter(terms.values())) if terms else ca.SX(distinct[0])
        else:
            self._number = ca.SX.sym(name) if len(terms) < len(distinct) else None
            self._switches = {option: ca.SX.sym(f"{name} is {option}") for option in terms}
            switched = sum(self._switches[option] * term for option, term in terms.items())
            self.expression = switched if self._number is None else self._number + switched
        self.symbols = [*([] if self._number is None else [self._number]), *self._switches.values()]

    def settings(self, option: Override) -> dict[str, float]:
        values = {switch.name(): float(option == id) for id, switch in self._switches.items()}
        if self._number is not None:
            values[self._number.name()] = 0.0 if isinstance(option, str) else option
        return values
