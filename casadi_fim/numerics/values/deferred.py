"""Fields of a result that are worked out when they are first read."""

from collections.abc import Callable
from typing import Any


class Deferred:
    """Given in place of a field's value."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._function, self._arguments = function, arguments

    def __call__(self) -> Any:
        return self._function(*self._arguments)


class _Field:
    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: object, owner: type) -> Any:
        if instance is None:
            raise AttributeError(self._name)  # This tells a dataclass that the field has no default.
        if isinstance(value := vars(instance)[self._name], Deferred):
            value = vars(instance)[self._name] = value()
        return value

    def __set__(self, instance: object, value: Any) -> None:
        vars(instance)[self._name] = value


def deferrable() -> Any:
    """Declares a dataclass's field that may be given a `Deferred`."""
    return _Field()
