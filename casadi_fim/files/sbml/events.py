"""When the events happen. Only those at fixed times are supported."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca

from casadi_fim.errors import FimError
from casadi_fim.files.sbml.document import within
from casadi_fim.files.sbml.network import Network

_COMPARISONS = (ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE)


@dataclass(frozen=True, eq=False)
class Event:
    name: str
    trigger: ca.SX
    delay: ca.SX
    priority: ca.SX | None
    assignments: dict[str, ca.SX]
    was_true: bool  # The trigger, before t = 0.
    is_persistent: bool  # Otherwise it is called off if the trigger falls during the delay.
    uses_values_at_trigger: bool

    @property
    def timing(self) -> ca.SX:
        return ca.vertcat(self.trigger, self.delay, 0 if self.priority is None else self.priority)


class Instant(NamedTuple):
    """`time >= 2` becomes true at 2, and `time > 2` just after."""

    time: float
    just_after: bool


class Firing(NamedTuple):
    event: Event
    triggered: Instant
    executed: Instant
    priority: float  # -inf for none.


def read_events(model: Any, network: Network) -> list[Event]:
    """Without those that can never fire, for want of a trigger."""
    events = []
    for number, event in enumerate(model.getListOfEvents(), 1):
        name = f"the event {event.getId() or f'number {number}'}"
        trigger, delay, priority = (
            network.mathml(part, name) for part in (event.getTrigger(), event.getDelay(), event.getPriority())
        )
        assignments = {}
        for assignment in event.getListOfEventAssignments():
            if (value := network.mathml(assignment, name)) is not None:
                with within(name):
                    assignments[network.meaning(assignment.getVariable())] = value
        if trigger is not None:
            flags = event.getTrigger().getInitialValue(), event.getTrigger().getPersistent()
            delay = ca.SX(0) if delay is None else delay
            events.append(
                Event(name, trigger, delay, priority, assignments, *flags, event.getUseValuesFromTriggerTime())
            )
    return events


def firings(event: Event, timing: ca.SX, time: ca.SX) -> Iterator[Firing]:
    """`timing` is the event's, written out in nothing but `time`."""
    function = ca.Function("timing", [time], [timing])
    edges = list(_edges(lambda t: bool(float(function(t)[0])), _thresholds(timing[0], time), event.was_true))
    for (triggered, rises), (falls, _) in zip(edges, [*edges[1:], (Instant(math.inf, False), False)], strict=False):
        if not rises:
            continue
        delay = float(function(triggered.time)[1])
        if not delay >= 0:
            raise FimError(f"its delay is {delay:g}, but must not be negative.")
        executed = Instant(triggered.time + delay, triggered.just_after)
        if math.isfinite(delay) and (event.is_persistent or executed < falls):
            priority = -math.inf if event.priority is None else float(function(executed.time)[2])
            yield Firing(event, triggered, executed, priority)


def _edges(holds: Callable[[float], bool], thresholds: set[float], level: bool) -> Iterator[tuple[Instant, bool]]:
    """Each instant at which the trigger changes, with its new value."""
    times = sorted({0.0, *(time for time in thresholds if 0 < time < math.inf)})
    for time, following in zip(times, [*times[1:], 2 * times[-1] + 1], strict=True):
        for just_after, probe in ((False, time), (True, (time + following) / 2)):
            if holds(probe) != level:
                level = not level
                yield Instant(time, just_after), level


def _thresholds(trigger: ca.SX, time: ca.SX) -> set[float]:
    """The only times at which the trigger can change: where a comparison of two straight lines in time does."""
    found, waiting, seen = set(), [trigger], set()
    while waiting:
        node = waiting.pop()
        if node.element_hash() in seen:
            continue
        seen.add(node.element_hash())
        if node.is_symbolic():
            raise FimError("its trigger is not supported: it must compare the time with fixed times.")
        parts = [] if node.is_constant() else [node.dep(index) for index in range(node.n_dep())]
        if node.op() in _COMPARISONS and (gap := parts[0] - parts[1]).is_smooth():
            offset, slope = ca.substitute(gap, time, 0), ca.densify(ca.jacobian(gap, time))
            if slope.is_constant() and not slope.is_zero():
                found.add(-float(offset) / float(slope))
                continue
        waiting += parts
    return found
