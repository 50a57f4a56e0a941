"""An optimal-control problem, checked and put in the one form that the solver works on."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from casadi_fim.control.costs import AccumulatedCost, running_cost_function, scalar_cost
from casadi_fim.control.equations import Equations
from casadi_fim.control.limits import (
    ALL_ALONG,
    AT_THE_END,
    INTEGRAL,
    Limit,
    Limits,
    collect,
    named_symbols,
    read_limits,
)
from casadi_fim.dynamics.experiment import Experiment, initial_state_value
from casadi_fim.dynamics.model import Model, derived
from casadi_fim.errors import FimError
from casadi_fim.numerics.arrays import Array, Indices, bound_pair, flat_array, named_vector, nonzero_sizes
from casadi_fim.numerics.curve import Curve


@dataclass(frozen=True)
class Scenario:
    """Parameter values, and the start and first guess at the sizes of the forward pass under them."""

    parameters: Array
    start: Array
    sizes: Array


@dataclass(frozen=True)
class Problem:
    model: Model
    experiment: Experiment
    parameters: Array
    scenario_parameters: tuple[Array, ...]
    worst_case: bool
    running_cost: ca.Function
    reference: Curve
    final_cost: ca.Function
    accumulated: AccumulatedCost | None
    low: Array
    high: Array
    path_limits: Limits
    integral_limits: Limits
    final_limits: Limits
    hold: Array | None  # The edges of the steps, with both ends.

    @property
    def duration(self) -> float:
        return self.experiment.duration

    @property
    def states(self) -> int:
        return len(self.model.state_names)

    @functools.cached_property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.low).any() or np.isfinite(self.high).any())

    @property
    def is_constrained(self) -> bool:
        return bool(self.path_limits or self.integral_limits or self.final_limits)

    @property
    def allows_feedback(self) -> bool:
        """Feedback would break the steps of a held input, and give each scenario an input of its own."""
        return self.hold is None and self.is_nominal

    @functools.cached_property
    def is_nominal(self) -> bool:
        return len(self.scenario_parameters) == 1 and np.array_equal(self.scenario_parameters[0], self.parameters)

    @functools.cached_property
    def sample_times(self) -> Array:
        times = None if self.accumulated is None else self.accumulated.sample_times
        return np.empty(0) if times is None else times

    @functools.cached_property
    def known(self) -> list[Curve]:
        return [self.reference] if self.accumulated is None else [self.reference, self.accumulated.weight]

    def known_at(self, times: Array) -> Array:
        return np.concatenate([curve.at(times) for curve in self.known], axis=1)

    @functools.cached_property
    def scenarios(self) -> list[Scenario]:
        return [self._scenario(parameters) for parameters in self.scenario_parameters]

    @functools.cached_property
    def equations(self) -> Equations:
        limits = (self.path_limits, self.integral_limits, self.final_limits)
        functions = (self.running_cost, self.final_cost, *(group.quantities for group in limits))
        extension = None if self.accumulated is None else (self.accumulated.key, len(self.sample_times) > 0)
        return derived(self.model, ("control", extension, *(f.serialize() for f in functions)), self._equations)

    def nominal(self) -> "Problem":
        return self if self.is_nominal else dataclasses.replace(self, scenario_parameters=(self.parameters,))

    def bound_limits(self) -> list[tuple[Limit, ca.SX]]:
        inputs = zip(
            self.model.input_names, ca.vertsplit(named_symbols(self.model)[2]), self.low, self.high, strict=True
        )
        return [
            (Limit(ALL_ALONG, name, relation, float(bound)), symbol)
            for name, symbol, low, high in inputs
            for relation, bound in ((">=", low), ("<=", high))
            if np.isfinite(bound)
        ]

    def bounded_channels(self) -> Indices:
        """The input that each of `bound_limits` is on."""
        return np.nonzero(np.isfinite(np.c_[self.low, self.high]))[0]

    def with_bounds_as_limits(self) -> "Problem":
        """Under feedback the input is no spline, so its bounds have to be path constraints."""
        if not self.is_bounded:
            return self
        quantities = ca.vertsplit(self.path_limits.quantities(*named_symbols(self.model)))
        limits = collect(self.model, [*zip(self.path_limits.items, quantities, strict=False), *self.bound_limits()])
        free = np.full_like(self.low, np.inf)
        return dataclasses.replace(self, low=-free, high=free, path_limits=limits)

    def _scenario(self, parameters: Array) -> Scenario:
        if self.accumulated is None:
            state = initial_state_value(self.model, self.experiment, parameters)
            state_sizes, total_sizes = nonzero_sizes(state), np.empty(0)
        else:
            state, state_sizes, total_sizes = self.accumulated.start(parameters)
        sizes = np.r_[
            state_sizes, np.ones(1 + len(self.integral_limits)), [] if len(self.sample_times) else total_sizes
        ]
        return Scenario(parameters, np.r_[state, np.zeros(len(sizes) - len(state))], sizes)

    def _equations(self) -> Equations:
        rate, integrand = (self.model.dynamics, None) if self.accumulated is None else self.accumulated.functions()
        t, z, u, p = (ca.SX.sym(name, rate.numel_in(index)) for index, name in enumerate("tzup"))
        w = ca.SX.sym("w", sum(curve.channels for curve in self.known))
        plain, nothing = (t, z[: self.states], u, p), ca.SX(0, 1)
        totals = nothing if integrand is None else w[-1] * integrand(t, z, u, p)
        integrated, sampled = (nothing, totals) if len(self.sample_times) else (totals, nothing)
        running = self.running_cost(*plain, w[: self.reference.channels, :])
        expressions = {
            "rate": rate(t, z, u, p),
            "integrands": ca.vertcat(running, self.integral_limits.quantities(*plain), integrated),
            "sampled": sampled,
            "final": ca.vertcat(self.final_cost(*plain), self.final_limits.quantities(*plain)),
            "path": self.path_limits.quantities(*plain),
        }
        functions = {name: ca.Function(name, [t, z, u, p, w], [ca.densify(e)]) for name, e in expressions.items()}
        return Equations(self.states, **functions)


def pose(
    model: Model,
    parameters: Array,
    experiment: Experiment,
    accumulated: AccumulatedCost | None,
    *,
    running_cost: Any,
    final_cost: Any,
    input_bounds: Any,
    constraints: Any,
    final_constraints: Any,
    integral_constraints: Any,
    hold: Any,
    scenarios: Any,
    worst_case: bool,
) -> Problem:
    if not model.input_names:
        raise FimError("The model has no inputs, so there is nothing to choose. List them as Model(inputs=...).")
    low, high = bound_pair(input_bounds, "input_bounds", model.input_names)
    path = _move_to_bounds(model, read_limits(model, constraints, ALL_ALONG, "constraints"), low, high)
    return Problem(
        model,
        experiment,
        parameters,
        _scenario_parameters(model, parameters, scenarios),
        bool(worst_case),
        *running_cost_function(model, running_cost, experiment.duration),
        scalar_cost(model, final_cost, "final_cost"),
        accumulated,
        *bound_pair((low, high), "input_bounds and constraints", model.input_names),
        collect(model, path),
        collect(model, read_limits(model, integral_constraints, INTEGRAL, "integral_constraints")),
        collect(model, read_limits(model, final_constraints, AT_THE_END, "final_constraints")),
        None if hold is None else _step_edges(hold, experiment.duration),
    )


def _move_to_bounds(
    model: Model, found: list[tuple[Limit, ca.SX]], low: Array, high: Array
) -> list[tuple[Limit, ca.SX]]:
    """A constraint on an input alone goes into `low` or `high`, where it holds exactly. Returns the others."""
    others = []
    for limit, quantity in found:
        inputs = ca.vertsplit(named_symbols(model)[2])
        index = next((i for i, symbol in enumerate(inputs) if ca.is_equal(symbol, quantity)), None)
        if index is None:
            others.append((limit, quantity))
        elif limit.relation == "<=":
            high[index] = min(high[index], limit.bound)
        else:
            low[index] = max(low[index], limit.bound)
    return others


def _scenario_parameters(model: Model, parameters: Array, scenarios: Any) -> tuple[Array, ...]:
    if scenarios is None:
        return (parameters,)
    if not np.iterable(scenarios) or isinstance(scenarios, dict | str) or not len(listed := list(scenarios)):
        raise FimError(f"scenarios must be a list of one or more parameter vectors, but is {scenarios!r:.100}.")
    return tuple(named_vector(row, f"scenarios[{index}]", model.parameter_names) for index, row in enumerate(listed))


def _step_edges(hold: Any, duration: float) -> Array:
    times = flat_array(hold, "hold")
    if np.ndim(hold) == 0:
        raise FimError(f"hold must list the times at which the input may change: np.arange(0, {duration:g}, {hold}).")
    slack = 1e-9 * duration
    if len(outside := times[(times < -slack) | (times > duration + slack)]):
        raise FimError(
            f"The times in hold must lie between 0 and the duration, {duration:g}, but one is {outside[0]:g}."
        )
    return np.unique(np.r_[0.0, times[(times > slack) & (times < duration - slack)], duration])
