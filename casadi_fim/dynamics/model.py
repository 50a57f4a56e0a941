"""The user's ODE model."""

import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from casadi_fim.dynamics import expressions
from casadi_fim.dynamics.expressions import Symbolic
from casadi_fim.dynamics.noise import NoiseLike, describe_noise
from casadi_fim.errors import FimError
from casadi_fim.numerics.values.aliases import Expression, Expressions, Matrix, MaybeNone, Symbols
from casadi_fim.numerics.values.arrays import Array

Derived = TypeVar("Derived")


class Model:
    """dx/dt = dynamics(t, x, u, p), measured as y = outputs(t, x, u, p) + noise.

    `states`, `inputs`, `parameters` and `settings` are lists of CasADi symbols or one vector symbol, all SX or all MX.
    Settings are known, and constant in a run: each `Experiment` gives their values.
    `outputs` is a dict of named expressions or a list; all the states by default.

    `noise` is a `Noise`, or one for each output. `noise_covariance` is the short form for constant white noise: a
    matrix, its diagonal, or one variance. With neither, a design assumes the identity and a fit estimates the noise.
    `process_noise={state: s}` adds a white disturbance of intensity s^2 to that state's rate.

    The attributes `dynamics` and `output` are CasADi functions of (t, x, u, c): c is the parameters, then the settings.
    """

    setting_names: tuple[str, ...] = ()

    def __init__(
        self,
        *,
        states: Symbols,
        dynamics: Expressions | Mapping[str, Expression],
        inputs: Symbols | None = None,
        parameters: Symbols | None = None,
        settings: Symbols | None = None,
        outputs: Expressions | Mapping[str, Expressions] | None = None,
        noise: NoiseLike | None = None,
        noise_covariance: Matrix | None = None,
        process_noise: Expressions | Mapping[str, Expression] | None = None,
        time: Symbols | None = None,
    ) -> None:
        symbols = expressions.entries(states) or [
            entry for group in (parameters, inputs, settings, time) for entry in expressions.entries(group)
        ]
        kind = ca.MX if any(isinstance(entry, ca.MX) for entry in symbols) else ca.SX
        self.time = kind.sym("t") if time is None else expressions.symbol_column(time, kind, "time")
        self.states = expressions.symbol_column(states, kind, "states")
        self.inputs = expressions.symbol_column(inputs, kind, "inputs")
        self.parameters = expressions.symbol_column(parameters, kind, "parameters")
        self.settings = expressions.symbol_column(settings, kind, "settings")
        self.state_names = expressions.symbol_names(self.states)
        self.input_names = expressions.symbol_names(self.inputs)
        self.parameter_names = expressions.symbol_names(self.parameters)
        self.setting_names = expressions.symbol_names(self.settings)
        self._check_symbols(outputs)

        self.dynamics = function_of(self, expressions.in_order(dynamics, self.state_names, "dynamics"), "dynamics")
        if self.dynamics.numel_out(0) != len(self.state_names):
            raise FimError(
                f"dynamics must give one rate for each of the {len(self.state_names)} states "
                f"({', '.join(self.state_names)}), but gives {self.dynamics.numel_out(0)}."
            )
        measured, self.output_names = self._named_outputs(outputs)
        self.output = function_of(self, measured, "outputs")
        self._noise = describe_noise(self, functools.partial(function_of, self), noise, noise_covariance, process_noise)
        self.noise_covariance: Array | MaybeNone = self._noise.constant if self._noise.known else None
        self._derived: dict[Hashable, Any] = {}

    def _check_symbols(self, outputs: object) -> None:
        if not self.states.numel() and outputs is None:
            raise FimError("states is empty; a model needs at least one state, or else outputs.")
        if self.time.numel() != 1:
            raise FimError(f"time must be one symbol, but has {self.time.numel()}.")
        everything = ca.vertcat(self.time, self.states, self.inputs, self.parameters, self.settings)
        if sum(symbol.numel() for symbol in ca.symvar(everything)) != everything.numel():
            raise FimError(
                f"A symbol stands twice among time, states, inputs, parameters and settings: {everything!s:.200}."
            )
        if shared := set(self.parameter_names) & set(self.setting_names):
            raise FimError(f"A parameter and a setting are both called {min(shared)}; give each its own name.")

    def _named_outputs(self, outputs: Any) -> tuple[Symbolic, tuple[str, ...]]:
        if outputs is None:
            return self.states, self.state_names
        kind = type(self.states)
        if isinstance(outputs, Mapping):
            parts = [expressions.column(part, kind, f"The output {name}") for name, part in outputs.items()]
            measured = expressions.column(parts, kind, "outputs")
            sizes = zip(outputs, (part.numel() for part in parts), strict=True)
            names = [name for key, size in sizes for name in expressions.numbered(str(key), size)]
        else:
            measured = expressions.column(outputs, kind, "outputs")
            names = expressions.numbered("y", measured.numel())
            names = [
                row.name() if row.is_symbolic() else name
                for row, name in zip(ca.vertsplit(measured), names, strict=False)
            ]
        if not names:
            raise FimError("outputs is empty; name what is measured, or leave it out to measure all the states.")
        return measured, expressions.distinct(names)

    def __repr__(self) -> str:
        groups = ("state", "input", "parameter", *["setting"] * bool(self.setting_names), "output")
        return "<Model: " + "; ".join(f"{g}s {', '.join(getattr(self, g + '_names')) or 'none'}" for g in groups) + ">"

    # Functions pickle but symbols do not, so a copy in another process gets new ones.
    def __getstate__(self) -> dict[str, Any]:
        local = ("time", "states", "inputs", "parameters", "settings", "_derived")
        return {name: value for name, value in vars(self).items() if name not in local}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, time=ca.SX.sym("t"), _derived={})
        self.states, self.inputs, self.parameters, self.settings = (
            ca.vertcat(ca.SX(0, 1), *map(ca.SX.sym, names))
            for names in (self.state_names, self.input_names, self.parameter_names, self.setting_names)
        )


def require_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise FimError(f"The first argument must be a casadi_fim.Model, but is {type(model).__name__}.")


def function_of(model: Model, expression: Any, name: str) -> ca.Function:
    """An expression in the model's symbols, as an SX function of (t, x, u, c)."""
    arguments = [model.time, model.states, model.inputs, ca.vertcat(model.parameters, model.settings)]
    remedy = (
        "Use the very symbols that the Model got as time, states, inputs, parameters or settings, or put numbers there."
    )
    return expressions.sx_function(arguments, expressions.column(expression, type(model.states), name), name, remedy)


def constant_names(model: Model) -> tuple[str, ...]:
    return model.parameter_names + model.setting_names


def fresh_symbols(model: Model) -> tuple[ca.SX, ca.SX, ca.SX, ca.SX]:
    """(t, x, u, c) under fixed names, so that users' names never reach generated C or the cache's keys."""
    sizes = map(len, (model.state_names, model.input_names, constant_names(model)))
    x, u, p = (ca.SX.sym(name, size) for name, size in zip("xup", sizes, strict=True))
    return ca.SX.sym("t"), x, u, p


def derived(model: Model, key: Hashable, build: Callable[[], Derived]) -> Derived:
    """What `build` derives from the model's equations, kept for as long as the model lives."""
    if key not in model._derived:
        model._derived.setdefault(key, build())  # If two threads race, both get the first one's.
    return model._derived[key]


def whitening(model: Model) -> Array:
    """The lower-triangular W for which W y has unit noise."""
    if model.noise_covariance is None:
        return np.eye(len(model.output_names))
    return np.tril(np.linalg.inv(np.linalg.cholesky(model.noise_covariance)))
