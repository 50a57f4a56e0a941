"""Smooth stand-ins for corners that the QP has no rows for. Their widths are data, which a descent narrows."""

import casadi as ca


class Softening:
    """Gathers a problem's stand-ins. Each has `symbols` for its sizes, which come from the peaks of the `gauges`.

    A size that `narrows` is a width, and only a share of that peak. The others are heights.
    """

    def __init__(self) -> None:
        self.symbols: list[ca.SX] = []
        self.gauges: list[ca.SX] = []
        self.narrows: list[bool] = []

    def magnitude(self, level: ca.SX, gauge: ca.SX) -> ca.SX:
        """|level|, as the hyperbola of Chen, Harker, Kanzow and Smale. It lies above, by the width at most."""
        return ca.sqrt(level**2 + self._size(gauge, narrows=True) ** 2)

    def relief(self, gauge: ca.SX, levels: tuple[ca.SX, ...]) -> ca.SX:
        """Zero where all levels are positive, and rising steeply outside: by the gauge's peak within one width."""
        ramps = [(ca.fmin(level, 0) / self._size(level, narrows=True)) ** 2 for level in levels]
        return self._size(gauge, narrows=False) * sum(ramps) if ramps else ca.SX(0)

    def _size(self, gauge: ca.SX, narrows: bool) -> ca.SX:
        self.symbols.append(ca.SX.sym("size"))
        self.gauges.append(gauge)
        self.narrows.append(narrows)
        return self.symbols[-1]
