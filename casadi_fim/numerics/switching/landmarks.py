"""The times at which a rate may hide a pulse, and so a step has to end.

A pulse may be too narrow for any grid, but it is built from parts that are not: exp(-((t - s) / w)**2) has t - s
inside. It sits where one of those parts, or its slope, passes through zero. A step that ends there sees it, and
error control does the rest.
"""

import math

import casadi as ca
import numpy as np

from casadi_fim.numerics.symbolic import graph
from casadi_fim.numerics.values.arrays import Array

_GENTLE_DEGREE = 4  # A polynomial in t, and in waves and exponentials of t, has no pulse up to this degree.
_CHUNK = 64
_FIRST_TIMES, _TABLE_TIMES = _CHUNK, 320 * _CHUNK
_PRECISION, _FAINT = 1e-11, 1e-20
_CUTS = np.arange(1, 8) / 8
_MOST_ROUNDS, _MOST_VALUES = 40, 2e7
_WAVES = frozenset({ca.OP_SIN, ca.OP_COS, ca.OP_TAN})
_UNPLACING = _WAVES | (graph.JUMPS - graph.SAWS) | {ca.OP_EXP, ca.OP_EXPM1}
_STEPS = (ca.OP_TANH, ca.OP_ERF, ca.OP_ATAN)
_SHARPENING = frozenset({*_STEPS, ca.OP_EXP, ca.OP_INV, ca.OP_FMAX, ca.OP_FMIN})
_LINEAR = frozenset({ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE})


class Landmarks:
    """For the parts of `rate` that hold only `t` and the `constants`."""

    def __init__(self, t: ca.SX, constants: ca.SX, rate: ca.SX, with_jumps: bool = False) -> None:
        """A pass locates the jumps itself, so they count only `with_jumps`."""
        parts = ca.extract_parametric(rate, ca.vertcat(t, constants), {"extract_trivial": True})[2]
        watched, phases, tabled = _watched(t, _sharp(t, ca.cse(graph.column(parts)), with_jumps))
        self._first_times = _TABLE_TIMES if tabled else _FIRST_TIMES
        self._signs = watched.numel()
        values = ca.densify(ca.vertcat(watched, phases))
        self._width = values.numel()
        if self._signs:
            function = ca.Function("landmarks", [t, constants], [values], {"cse": True})
            self._values = function.map(_CHUNK, [False, True], [False])
        self._used = np.flatnonzero(ca.which_depends(values, constants, 1, False) if constants.numel() else [])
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
        narrowest = max(_PRECISION * (end - start), 8 * math.ulp(max(abs(start), abs(end))))
        times, constants = np.linspace(start, end, self._first_times), np.append(constants, 0.0)
        values = self._at(times, constants)
        for _ in range(_MOST_ROUNDS):
            levels, phases, widths = values[:, : self._signs], values[:, self._signs :], times[1:] - times[:-1]
            signs, sizes = np.sign(levels), np.abs(levels)
            # A tail that underflows to zero may hide a turn, until it has been followed far enough down.
            faint = (signs[1:] * signs[:-1] == 0) & (sizes[1:] + sizes[:-1] < _FAINT * np.fmax.reduce(sizes))
            passes = (np.abs(signs[1:] - signs[:-1]) > 0) & ~faint
            marked, wide = passes.any(axis=1), widths > narrowest
            found = times[:-1][marked]
            hurried = (np.abs(phases[1:] - phases[:-1]) > 1).any(axis=1)
            if not len(cut := np.flatnonzero((marked | hurried) & wide)) or values.size > _MOST_VALUES:
                break
            # Either side of the secant's zero, which ends the search at once for what is linear in time.
            rows, columns = np.nonzero(passes & wide[:, None])
            shares = np.fmax(1 / (1 - levels[rows + 1, columns] / levels[rows, columns]), 0)
            zeros = (times[rows] + widths[rows] * shares)[:, None] + [-0.4 * narrowest, 0.4 * narrowest]
            cuts = times[cut, None] + widths[cut, None] * _CUTS
            new = np.concatenate([cuts.ravel(), zeros.ravel()]).clip(start, end)
            times, order = np.unique(np.concatenate([times, new]), return_index=True)
            values = np.concatenate([values, self._at(new, constants)])[order]
        return found[found - np.concatenate([[start], found[:-1]]) > 4 * narrowest]

    def _at(self, times: Array, constants: Array) -> Array:
        padded = np.concatenate([times, times[:1].repeat(-len(times) % _CHUNK)]).reshape(-1, _CHUNK)
        values = np.empty((*padded.shape, self._width))
        buffer, evaluate = self._values.buffer()
        buffer.set_arg(1, constants.data)
        for chunk, results in zip(padded, values, strict=True):
            buffer.set_arg(0, chunk.data)
            buffer.set_res(0, results.data)
            evaluate()
        return values.reshape(-1, self._width)[: len(times)]


def pulse_levels(quantities: ca.SX, moving: ca.SX) -> ca.SX:
    """Likewise for pulses in the `moving` symbols: what is squared or rectified on the way into a sharp function."""
    inner: dict[int, dict[int, ca.SX]] = {key: {} for key in graph.keys(moving)}
    found: dict[int, ca.SX] = {}
    for key, value, operation, sources in graph.nodes(quantities):
        if not (held := [inner[source] for source in sources if source in inner]):
            continue
        inner[key] = {part: level for own in held for part, level in own.items()}
        if operation in (ca.OP_SQ, ca.OP_FABS, *_STEPS):
            inner[key][sources[0]] = value.dep(0)
        if operation in _SHARPENING or (operation == ca.OP_DIV and sources[1] in inner):
            found |= inner[key] if operation != ca.OP_DIV else inner[sources[1]]
            inner[key] = {}
    return graph.column(list(found.values()))


def _sharp(t: ca.SX, parts: ca.SX, with_jumps: bool) -> ca.SX:
    """Those that could hold a pulse, or place one: t - s does in exp(-((t - s) / x)**2)."""
    degrees: dict[int, float] = {t.element_hash(): 1}
    plain: set[int] = set()  # Polynomials.
    multiples = {t.element_hash()}  # Of t. The exponential of one changes fastest at the start or the end.
    for key, _, operation, sources in graph.nodes(parts):
        if not sources or not (highest := max(degrees.get(source, 0) for source in sources)):
            plain.add(key)
            continue
        first, last = degrees.get(sources[0], 0), degrees.get(sources[-1], 0)
        timed = [source for source in sources if source in degrees]
        if len(timed) == 1 and timed[0] in multiples and _only_scales(operation, sources, timed):
            multiples.add(key)
        if operation in (ca.OP_EXP, ca.OP_EXPM1) and sources[0] in multiples:
            degrees[key] = 1
        elif operation in (ca.OP_MUL, ca.OP_SQ, ca.OP_IF_ELSE_ZERO):
            degrees[key] = first + last
        elif operation in graph.JUMPS | graph.KINKS:
            degrees[key] = 1 if highest == 1 and not with_jumps else math.inf
        elif operation in _LINEAR or (operation == ca.OP_DIV and not last):
            degrees[key] = highest
        else:
            degrees[key] = highest if operation in (ca.OP_SIN, ca.OP_COS) else math.inf
        if plain.issuperset(sources) and operation not in _UNPLACING:
            plain.add(key)
    plain -= multiples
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
        if operation in graph.COMPARISONS or operation in (ca.OP_FMIN, ca.OP_FMAX):
            levels.append(value.dep(0) - value.dep(1))
        elif operation in _WAVES:
            phases.append(value.dep(0))
        elif operation in graph.STAIRS | graph.SAWS:
            turns = value.dep(0) / value.dep(1) if operation in graph.SAWS else value.dep(0)
            phases.append(2 * math.pi * turns)
            levels.append(ca.sin(phases[-1]))
        elif operation not in _LINEAR and operation != graph.OUTPUT and not _only_scales(operation, sources, moving):
            inner |= {source: timed[source] for source in moving}
    watched = graph.column([*inner.values(), *levels])
    return ca.vertcat(watched, ca.jacobian(watched, t)), graph.column(phases), tabled


def _only_scales(operation: int, sources: list[int], timed: list[int]) -> bool:
    if operation == ca.OP_DIV:
        return sources[1] not in timed
    return operation in (ca.OP_NEG, ca.OP_TWICE) or (operation == ca.OP_MUL and len(timed) == 1)
