"""The times at which a rate may hide a pulse, and so a step has to end.

A pulse may be too narrow for any grid, but it is built from parts that are not: exp(-((t - s) / w)**2) has t - s
inside. It sits where one of those parts, or its slope, passes through zero. A step that ends there sees it, and
error control does the rest.
"""

import math

import casadi as ca
import numpy as np

from casadi_fim.numerics import graph
from casadi_fim.numerics.arrays import Array

_GENTLE_DEGREE = 4  # A polynomial in t and in waves of t has no pulse up to this degree.
_FIRST_TIMES, _TABLE_TIMES = 65, 20_001
_PRECISION = 1e-11
_CUTS = np.arange(1, 8) / 8
_MOST_ROUNDS, _MOST_VALUES = 40, 2e7
_WAVES = frozenset({ca.OP_SIN, ca.OP_COS, ca.OP_TAN})
_LINEAR = frozenset({ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE})


class Landmarks:
    """For the parts of `rate` that hold only `t` and the `constants`."""

    def __init__(self, t: ca.SX, constants: ca.SX, rate: ca.SX) -> None:
        parts = ca.extract_parametric(rate, ca.vertcat(t, constants), {"extract_trivial": True})[2]
        watched, phases, tabled = _watched(t, _sharp(t, ca.cse(graph.column(parts))))
        self._first_times = _TABLE_TIMES if tabled else _FIRST_TIMES
        self._signs = watched.numel()
        values = ca.densify(ca.vertcat(watched, phases))
        self._values = ca.Function("landmarks", [t, constants], [values], {"cse": True})
        self._used = np.flatnonzero(ca.which_depends(values, constants, 1, False)) if constants.numel() else []
        self._last: tuple[tuple[bytes, float, float], Array] | None = None

    def __bool__(self) -> bool:
        return self._signs > 0

    def between(self, start: float, end: float, constants: Array) -> Array:
        key, last = (np.asarray(constants)[self._used].tobytes(), start, end), self._last
        if last is None or last[0] != key:
            with np.errstate(all="ignore"):
                last = self._last = key, self._search(start, end, constants)
        return last[1]

    def _search(self, start: float, end: float, constants: Array) -> Array:
        narrowest = max(_PRECISION * (end - start), 8 * np.spacing(max(abs(start), abs(end))))
        times = np.linspace(start, end, self._first_times)
        values = self._at(times, constants)
        for _ in range(_MOST_ROUNDS):
            signs, widths = values[:, : self._signs], np.diff(times)
            passes = np.abs(np.diff(np.sign(signs), axis=0)) > 0
            hurried = (np.abs(np.diff(values[:, self._signs :], axis=0)) > 1).any(axis=1)
            wide = widths > narrowest
            if not len(open_ := np.flatnonzero((passes.any(axis=1) | hurried) & wide)) or values.size > _MOST_VALUES:
                break
            # Either side of the secant's zero, which ends the search at once for what is linear in time.
            rows, columns = np.nonzero(passes & wide[:, None])
            shares = np.nan_to_num(1 / (1 - signs[rows + 1, columns] / signs[rows, columns]))
            zeros = (times[rows] + widths[rows] * shares)[:, None] + [-0.4 * narrowest, 0.4 * narrowest]
            new = np.r_[(times[open_, None] + widths[open_, None] * _CUTS).ravel(), zeros.ravel()].clip(start, end)
            times, order = np.unique(np.r_[times, new], return_index=True)
            values = np.r_[values, self._at(new, constants)][order]
        found = times[:-1][(np.abs(np.diff(np.sign(values[:, : self._signs]), axis=0)) > 0).any(axis=1)]
        return found[np.diff(found, prepend=start) > 4 * narrowest]

    def _at(self, times: Array, constants: Array) -> Array:
        values, constants = np.empty((len(times), self._values.nnz_out(0))), np.array(constants, float)
        buffer, evaluate = self._values.map(len(times), [False, True], [False]).buffer()
        buffer.set_arg(0, times.data)
        if len(constants):
            buffer.set_arg(1, constants.data)
        buffer.set_res(0, values.data)
        evaluate()
        return values


def _sharp(t: ca.SX, parts: ca.SX) -> ca.SX:
    """Those that could hold a pulse, or place one: t - s does in exp(-((t - s) / x)**2)."""
    degrees: dict[int, float] = {t.element_hash(): 1}
    plain: set[int] = set()  # Polynomials.
    for key, _, operation, sources in graph.nodes(parts):
        if not sources or not (highest := max(degrees.get(source, 0) for source in sources)):
            plain.add(key)
            continue
        first, last = degrees.get(sources[0], 0), degrees.get(sources[-1], 0)
        if operation in (ca.OP_MUL, ca.OP_SQ, ca.OP_IF_ELSE_ZERO):
            degrees[key] = first + last
        elif operation in _LINEAR or operation in graph.JUMPS | graph.KINKS or (operation == ca.OP_DIV and not last):
            degrees[key] = highest
        else:
            degrees[key] = highest if operation in (ca.OP_SIN, ca.OP_COS) else math.inf
        if plain.issuperset(sources) and operation not in _WAVES | graph.JUMPS - graph.SAWS:
            plain.add(key)
    plain.discard(t.element_hash())
    keyed = ((part.element_hash(), part) for part in parts.nonzeros())
    return graph.column([part for key, part in keyed if degrees.get(key, 0) > (0 if key in plain else _GENTLE_DEGREE)])


def _watched(t: ca.SX, parts: ca.SX) -> tuple[ca.SX, ca.SX, bool]:
    """What has landmarks at its zeros; phases, which must not move by over 1 between times; and if there is a table."""
    timed: dict[int, ca.SX] = {t.element_hash(): t}
    inner = {part.element_hash(): part for part in parts.nonzeros()}
    levels, phases, tabled = [], [], False
    for key, value, operation, sources in graph.nodes(parts):
        if not (moving := [source for source in sources if source in timed]):
            continue
        timed[key] = value
        tabled |= operation == ca.OP_CALL
        scaled = len(moving) == 1 and (operation == ca.OP_MUL or (operation == ca.OP_DIV and moving[0] == sources[0]))
        if operation in graph.COMPARISONS or operation in (ca.OP_FMIN, ca.OP_FMAX):
            levels.append(value.dep(0) - value.dep(1))
        elif operation in _WAVES:
            phases.append(value.dep(0))
        elif operation in graph.STAIRS | graph.SAWS:
            turns = value.dep(0) / value.dep(1) if operation in graph.SAWS else value.dep(0)
            phases.append(2 * math.pi * turns)
            levels.append(ca.sin(phases[-1]))
        elif operation not in _LINEAR and operation != graph.OUTPUT and not scaled:
            inner |= {source: timed[source] for source in moving}
    watched = graph.column([*inner.values(), *levels])
    return ca.vertcat(watched, ca.jacobian(watched, t)), graph.column(phases), tabled
