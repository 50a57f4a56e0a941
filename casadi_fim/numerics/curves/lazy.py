"""A curve that is computed only if it is read."""

from collections.abc import Callable

from casadi_fim.numerics.curves.curve import Curve


class LazyCurve:
    """`source` is the curve, or what computes it."""

    def __init__(self, source: Curve | Callable[[], Curve]) -> None:
        self._source = source

    @property
    def curve(self) -> Curve:
        if not isinstance(self._source, Curve):
            self._source = self._source()
        return self._source
