"""What decides when a model's rates jump."""

from dataclasses import dataclass

import casadi as ca

from casadi_fim.dynamics.model import Model, derived, fresh_symbols
from casadi_fim.numerics.switching.locking import lock
from casadi_fim.numerics.symbolic import graph


@dataclass(frozen=True)
class Switches:
    """Whether there are switches that hold each of these, or else `time` alone. Kinks do not count."""

    states_or_inputs: bool = False
    parameters: bool = False
    settings: bool = False
    time: bool = False

    @property
    def constants(self) -> bool:
        return self.parameters or self.settings

    def __bool__(self) -> bool:
        return any(vars(self).values())


def switches_of(model: Model) -> Switches:
    return derived(model, "switches", lambda: _classified(model))


def _classified(model: Model) -> Switches:
    if not graph.operations(model.dynamics) & graph.JUMPS:
        return Switches()
    t, x, u, c = fresh_symbols(model)
    found = lock(model.dynamics(t, x, u, c), ca.vertcat(t, x, u))[1]
    count = len(model.parameter_names)
    groups = (ca.vertcat(x, u), *ca.vertsplit(c, [0, count, c.numel()]))
    held = [[ca.depends_on(switch.level, group) for group in groups] for switch in found if switch.jumps]
    moved, by_parameters, by_settings = (any(row[k] for row in held) for k in range(3))
    return Switches(moved, by_parameters, by_settings, time=not all(map(any, held)))
