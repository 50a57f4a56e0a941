"""The states that matter long after they are small against their peaks, and so need their relative error controlled.

There are two kinds. An output may magnify a small state, as a logarithm, a ratio or proportional noise does. And states
that grow in proportion to themselves, as a population or an epidemic does, can come back from any trough, with their
errors. Both are found by evaluating the model's derivatives at seeded random points, once for each model.
Rates or outputs that call a user's own code are not probed so.
"""

import functools

import casadi as ca
import numpy as np

from casadi_fim.dynamics.equations import has_singular_outputs, measurement_of, output_slopes, rate_of
from casadi_fim.dynamics.model import Model, derived, fresh_symbols
from casadi_fim.numerics.batch import Batch
from casadi_fim.numerics.passes import Watch
from casadi_fim.numerics.symbolic.inlining import is_transparent
from casadi_fim.numerics.values.arrays import Array, Mask

_DEEPEST = 1e-100
_NOTHING, _NO_RATE = 1e-60, 1e-15  # Stands for a state of zero, without making 0/0; and a rate that vanishes with it.
_SCALES = np.r_[10.0 ** np.arange(8, -21, -2), 1e-30]
_PROBES = 32
_LARGEST_SEARCHED = 12  # In a larger cycle of states, no smaller group that grows is looked for.


def watch_for(model: Model, constants: Array, reads_outputs: bool, width: int) -> Watch | None:
    """For a kernel whose leading block has that `width`, and starts with the model's states."""
    members = derived(model, "growing states", lambda: _Rates(model).growing())
    scopes, floors = members, np.full(len(members), _DEEPEST)
    may_magnify = reads_outputs and has_singular_outputs(model)
    if may_magnify and (outputs := derived(model, "magnified states", lambda: _Outputs(model))).groups.size:
        own = outputs.floors(outputs.groups, outputs.owners, constants[None])
        kept = np.isfinite(own)
        members, scopes = np.r_[members, outputs.groups[kept]], np.r_[scopes, outputs.sources[kept]]
        floors = np.r_[floors, own[kept]]
    more = ((0, 0), (0, width - members.shape[1]))
    return Watch(np.pad(members, more), np.pad(scopes, more), floors) if len(floors) else None


class _Rates:
    def __init__(self, model: Model) -> None:
        self._model, self._n = model, len(model.state_names)
        generator = np.random.default_rng(0)
        # The first probes stay near 1, and the last span 24 decades.
        decades = np.linspace(0.3, 12, _PROBES)[:, None]
        sizes = (1, self._n, model.dynamics.numel_in(2), model.dynamics.numel_in(3))
        t, self._x, u, c = (10 ** generator.uniform(-1, 1, (_PROBES, size)) for size in sizes)
        self._x, signs = self._x**decades, generator.choice([-1, 1], u.shape)
        self._t, self._u, self._c = t[:, 0] ** (decades[:, 0] / 4), signs * u ** (decades / 4), c ** (decades / 4)

    @functools.cached_property
    def _jacobian(self) -> tuple[Batch, tuple[list[int], list[int]], bool]:
        """Its nonzeros and their places, and whether it varies."""
        point = fresh_symbols(self._model)
        matrix = ca.jacobian(rate_of(self._model, point, True), point[1])
        nonzeros = ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1))
        return Batch(point, [nonzeros]), matrix.sparsity().get_triplet(), ca.depends_on(matrix, ca.vertcat(*point[:3]))

    def growing(self) -> Mask:
        """(groups, states). A group's rates vanish with it, and at some point it grows from next to nothing."""
        found: dict[bytes, Mask] = {}
        if (
            vanishing := self._vanishing(np.full(self._n, is_transparent(self._model.dynamics)))
        ).any() and self._jacobian[2]:
            cycles = {row.tobytes(): row for row in (self.sources & self.sources.T & vanishing)[vanishing]}
            for cycle in cycles.values():
                # A cycle may hold the pool that the group feeds on, as that of an epidemic with waning immunity does.
                pools = np.eye(self._n, dtype=bool)[cycle & (cycle.sum() <= _LARGEST_SEARCHED)]
                parts = map(self._vanishing, [cycle, *(cycle & ~pools)])
                found |= {group.tobytes(): group for group in parts if group.any()}
        groups = [*filter(self._grows, found.values())]
        return np.array(groups, bool).reshape(len(groups), self._n)

    def _vanishing(self, group: Mask) -> Mask:
        """The largest part of it whose rates are zero wherever that part is."""
        while group.any():
            x = np.where(group, _NOTHING, self._x[0])
            rates = self._model.dynamics(self._t[0], x, self._u[0], self._c[0]).full()[:, 0]
            if (kept := group & (np.abs(rates) < _NO_RATE)).sum() == group.sum():
                break
            group = kept
        return group

    def _grows(self, group: Mask) -> bool:
        nonzeros, (rows, columns), _ = self._jacobian
        values = nonzeros(self._t, np.where(group, _NOTHING, self._x), self._u, self._c)[0]
        places, inside = group.cumsum() - 1, group[rows] & group[columns]
        blocks = np.zeros((_PROBES, group.sum(), group.sum()))
        blocks[:, places[rows][inside], places[columns][inside]] = values[:, inside]
        modes = np.linalg.eigvals(blocks[np.isfinite(blocks).all(axis=(1, 2))])
        return bool((modes.real.max(axis=1) > 1e-6 * np.abs(modes).max(axis=1) + _NO_RATE).any())

    @functools.cached_property
    def sources(self) -> Mask:
        """(states, states): what can add to each state while that is zero, however indirectly; and the state itself."""
        if not is_transparent(self._model.dynamics):
            return np.ones((self._n, self._n), bool)
        nonzeros, (rows, columns), _ = self._jacobian
        reached = np.eye(self._n, dtype=bool)
        times, x = np.full(self._n, self._t[0]), np.where(reached, _NOTHING, self._x[0])
        reached[rows, columns] |= ~(np.abs(nonzeros(times, x, self._u[0], self._c[0])[0]) < _NO_RATE)[
            rows, range(len(rows))
        ]
        while ((grown := reached.astype(float) @ reached > 0) != reached).any():
            reached = grown
        return reached


class _Outputs:
    """Each of the `groups` is a least set of states that an output, its `owner`, magnifies as they fall together."""

    def __init__(self, model: Model) -> None:
        _, x, u, c = point = fresh_symbols(model)
        measured, variances = measurement_of(model, point)
        slopes, n = output_slopes(model, point, measured), x.numel()
        found: dict[tuple[bytes, int], Mask] = {}
        if slopes is not None and ca.depends_on(ca.vertcat(ca.vec(slopes), variances), x):
            chosen = ca.SX.sym("chosen", n)
            self._weights = Batch([*point, chosen], [ca.fabs(slopes) @ chosen / ca.sqrt(variances)])
            self._inputs = np.ones(u.numel())
            # A small constant, such as a floor to the noise, only moves the point at which the magnifying stops.
            constants = 10 ** (np.random.default_rng(0).uniform(-1, 0, (6, c.numel())) * np.arange(1, 12, 2)[:, None])
            for output, read in enumerate(ca.DM(slopes.sparsity(), 1).full() > 0):
                found |= {(group.tobytes(), output): group for group in self._least_groups(output, read, constants)}
        self.groups = np.array([*found.values()], bool).reshape(len(found), n)
        self.owners = np.array([output for _, output in found], int)
        self.sources = self.groups @ _Rates(model).sources if found else self.groups

    def _least_groups(self, output: int, read: Mask, constants: Array) -> list[Mask]:
        def are_magnified(groups: Mask) -> Mask:
            return self.floors(groups, np.full(len(groups), output), constants) < 1e-3

        singles = np.eye(len(read), dtype=bool)[read]
        groups = list(singles[are_magnified(singles)])
        rest = read & ~np.any(groups, axis=0)
        if rest.sum() < 2 or not are_magnified(rest[None])[0]:
            return groups
        while (spared := are_magnified(smaller := rest & ~np.eye(len(read), dtype=bool)[rest])).any():
            rest = smaller[spared.argmax()]
        return [*groups, rest]

    def floors(self, groups: Mask, owners: np.ndarray, constants: Array) -> Array:
        """For each group, the size below which its weight in the output stops growing, or infinity if it never grows.

        It is the least for any row of `constants`.
        """
        shape, n = (len(groups), len(constants), len(_SCALES)), groups.shape[1]
        x = np.where(groups[:, None, None], _SCALES[:, None], 1.0) * (1 + np.arange(n) / (3 * n))
        x, c, chosen = (
            np.broadcast_to(rows, (*shape, rows.shape[-1])).reshape(np.prod(shape), rows.shape[-1])
            for rows in (x, constants[:, None], groups[:, None, None].astype(float))
        )
        weights = self._weights(np.ones(len(x)), x, self._inputs, c, chosen)[0]
        weights = weights[np.arange(len(x)), owners.repeat(shape[1] * shape[2])].reshape(shape)
        grows = weights[:, :, 1:] > 3 * weights[:, :, :-1]
        return np.where(grows, np.r_[_SCALES[1:-1], _DEEPEST], np.inf).min(axis=(1, 2), initial=np.inf)
