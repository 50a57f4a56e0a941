"""Named quantities that are defined by one another, in any order."""

from collections.abc import Callable

import casadi as ca

from casadi_fim.errors import FimError

TIME = "the time"  # No SBML id holds a space.
RATE_OF = "the rate of "


class Symbols:
    """One stand-in symbol for each name."""

    def __init__(self) -> None:
        self._by_name: dict[str, ca.SX] = {}
        self._names: dict[int, str] = {}
        self.time = self[TIME]

    def __getitem__(self, name: str) -> ca.SX:
        if name not in self._by_name:
            self._by_name[name] = symbol = ca.SX.sym(name)
            self._names[symbol.element_hash()] = name
        return self._by_name[name]

    def within(self, expression: ca.SX) -> list[str]:
        """The names that `expression` holds. Other symbols do not count."""
        keys = (symbol.element_hash() for symbol in ca.symvar(expression))
        return [self._names[key] for key in keys if key in self._names]

    def replaced(self, expression: ca.SX, value: Callable[[str], ca.SX]) -> ca.SX:
        if not (names := self.within(expression)):
            return expression
        old, new = (ca.vertcat(*map(get, names)) for get in (self.__getitem__, value))
        return ca.substitute(expression, old, new)

    def rate(self, expression: ca.SX) -> ca.SX:
        """The derivative in time, by the chain rule, with a stand-in for each name's rate."""
        rate = ca.SX(0)
        for name in self.within(expression):
            if name.startswith(RATE_OF):
                raise FimError(f"rateOf is applied to {name}; second derivatives are not supported.")
            rate += ca.densify(ca.jacobian(expression, self[name])) * (1 if name == TIME else self[RATE_OF + name])
        return rate


class Resolver:
    """Writes names out by their definitions, until only those are left whose definition is None."""

    def __init__(self, symbols: Symbols, definition: Callable[[str], ca.SX | None]) -> None:
        self._symbols, self._definition = symbols, definition
        self._known: dict[str, ca.SX] = {}

    def __call__(self, expression: ca.SX) -> ca.SX:
        return self._symbols.replaced(expression, self.value)

    def value(self, name: str) -> ca.SX:
        path = {} if name in self._known else {name: self._definition(name)}  # Each needs the next.
        while path:
            last, definition = next(reversed(path.items()))
            needs = [] if definition is None else self._symbols.within(definition)
            missing = next((need for need in needs if need not in self._known), None)
            if missing is None:
                self._known[last] = self._symbols[last] if definition is None else self(definition)
                path.popitem()
            elif missing in path:
                circle = list(path)[list(path).index(missing) :]
                raise FimError(f"{missing} is defined by itself: {' needs '.join([*circle, missing])}.")
            else:
                path[missing] = self._definition(missing)
        return self._known[name]
