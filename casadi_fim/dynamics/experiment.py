"""What is done to the system: its start, its input, and when it is measured."""

import copy
from typing import Any

import casadi as ca
import numpy as np

from casadi_fim.dynamics import expressions
from casadi_fim.dynamics.model import Model, require_model
from casadi_fim.errors import FimError
from casadi_fim.numerics.arrays import Array, flat_array, named_vector, positive_number, read_only
from casadi_fim.numerics.curve import Curve
from casadi_fim.numerics.time_function import as_curve


class InitialStateFormula:
    """An initial state that holds expressions: an SX `function` of the parameters called `names`."""

    def __init__(self, function: ca.Function, names: tuple[str, ...]) -> None:
        self.function, self.names = function, names

    def __len__(self) -> int:
        return self.function.numel_out(0)

    def __repr__(self) -> str:
        return str(self.function(ca.vertcat(*map(ca.SX.sym, self.names))))

    def for_model(self, model: Model, p: ca.SX) -> ca.SX:
        if strangers := [name for name in self.names if name not in model.parameter_names]:
            raise FimError(
                f"initial_state uses the free symbols {', '.join(strangers)}. It may only use the model's parameters "
                f"({', '.join(model.parameter_names) or 'it has none'})."
            )
        return self.function(p[[model.parameter_names.index(name) for name in self.names]])


class Experiment:
    """A run from t = 0 to `duration`.

    `initial_state` holds numbers, or expressions in the model's parameters. `input` is a constant, a function of time
    or a `Signal`; None is zero. A function is sampled here, once, and `.input` is then that stored curve.
    Without `sample_times`, information is an integral over time; with them, it is the sum over the samples.
    """

    def __init__(self, *, initial_state: Any, duration: float, input: Any = None, sample_times: Any = None) -> None:
        self.initial_state = _initial_state(initial_state)
        self.duration = positive_number(duration, "duration")
        self.input = None if input is None else as_curve(input, self.duration, "input")
        self.sample_times = None if sample_times is None else _sample_times(sample_times, self.duration)

    def with_input(self, input: Any) -> "Experiment":
        """The same experiment under another input."""
        changed = copy.copy(self)
        changed.input = None if input is None else as_curve(input, self.duration, "input")
        return changed

    def with_sample_times(self, sample_times: Any) -> "Experiment":
        """The same experiment, measured at other times, or throughout for None."""
        changed = copy.copy(self)
        changed.sample_times = None if sample_times is None else _sample_times(sample_times, self.duration)
        return changed

    def __repr__(self) -> str:
        samples = "no sample times" if self.sample_times is None else f"{len(self.sample_times)} samples"
        return f"<Experiment: from {self.initial_state} for {self.duration:g}, input {self.input}, {samples}>"


def _initial_state(given: Any) -> Array | InitialStateFormula:
    if isinstance(given, InitialStateFormula):
        return given
    kinds = [type(entry) for entry in expressions.entries(given) if isinstance(entry, ca.SX | ca.MX)]
    if not kinds:
        return read_only(flat_array(given, "initial_state"))
    expression = expressions.column(given, kinds[0], "initial_state")
    symbols = ca.vertcat(kinds[0](0, 1), *ca.symvar(expression))
    names = [symbol.name() for symbol in ca.symvar(expression)]
    if repeated := [name for name in names if names.count(name) > 1]:  # Parameters are found by name.
        raise FimError(f"initial_state uses different symbols called {repeated[0]}; give each its own name.")
    function = expressions.sx_function([symbols], expression, "initial_state", "")
    if not symbols.numel():
        return read_only(flat_array(function([]), "initial_state"))
    return InitialStateFormula(function, expressions.symbol_names(symbols))


def _sample_times(given: Any, duration: float) -> Array:
    times = flat_array(given, "sample_times")
    if not len(times):
        raise FimError("sample_times is empty; give at least one time, or None to measure throughout.")
    if len(backward := np.flatnonzero(np.diff(times) < 0)):
        k = backward[0] + 1
        raise FimError(f"sample_times must not decrease, but {times[k]:g} at index {k} follows {times[k - 1]:g}.")
    if times[0] < -1e-9 * duration or times[-1] > duration * (1 + 1e-9):
        raise FimError(
            f"sample_times must lie between 0 and the duration, {duration:g}, "
            f"but run from {times[0]:g} to {times[-1]:g}."
        )
    return read_only(times.clip(0.0, duration))


def checked_parameters(model: Model, parameters: Any, experiment: Experiment, name: str = "parameters") -> Array:
    """The parameter values, once the three things that every verb takes are known to fit together."""
    require_model(model)
    if not isinstance(experiment, Experiment):
        raise FimError(f"The third argument must be a casadi_fim.Experiment, but is {type(experiment).__name__}.")
    if len(experiment.initial_state) != len(model.state_names):
        raise FimError(
            f"initial_state must have {len(model.state_names)} values ({', '.join(model.state_names)}), "
            f"but has {len(experiment.initial_state)}."
        )
    input_curve(model, experiment)
    return named_vector(parameters, name, model.parameter_names)


def input_curve(model: Model, experiment: Experiment) -> Curve:
    """The experiment's input, with a channel for each of the model's. One constant serves them all."""
    curve, count = experiment.input, len(model.input_names)
    if curve is None:
        return Curve.constant(np.zeros(count), experiment.duration)
    if curve.channels == count:
        return curve
    if curve.coefficients.size == 1 and (count or not curve.coefficients.any()):
        return Curve.constant(np.full(count, curve.coefficients.item()), experiment.duration)
    raise FimError(
        f"The model has {count} inputs ({', '.join(model.input_names) or 'none'}), "
        f"but the experiment's input has {curve.channels} channels."
    )


def initial_state_expression(model: Model, experiment: Experiment, p: ca.SX) -> ca.SX:
    state = experiment.initial_state
    return state.for_model(model, p) if isinstance(state, InitialStateFormula) else ca.SX(ca.DM(state))


def initial_state_value(model: Model, experiment: Experiment, parameters: Array) -> Array:
    state = experiment.initial_state
    if isinstance(state, InitialStateFormula):
        return ca.evalf(state.for_model(model, ca.SX(ca.DM(parameters)))).full().ravel()
    return state
