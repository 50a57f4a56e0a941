"""An optimal-control problem, checked and put in the one form that the solver works on."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from casadi_fim.control.problem.choices import Layout, chosen_constants
from casadi_fim.control.problem.equations import Equations
from casadi_fim.control.problem.extension import GramCost, NoExtension
from casadi_fim.control.problem.inputs import InputBounds, is_within, read_input_bounds, step_edges
from casadi_fim.control.problem.run import Decision, Run, select
from casadi_fim.control.terms.constraints import AT_THE_END, Constraint, Groups
from casadi_fim.control.terms.costs import reference_curve
from casadi_fim.control.terms.formulation import Formulation
from casadi_fim.control.terms.statement import Statement, read
from casadi_fim.dynamics.experiment.description import Experiment
from casadi_fim.dynamics.experiment.setup import Setup
from casadi_fim.dynamics.model import Model, derived
from casadi_fim.dynamics.switches import switches_of
from casadi_fim.errors import FimError, FimWarning
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.curves.time_function import stretched
from casadi_fim.numerics.values.arrays import Array, named_vector


@dataclass(frozen=True)
class ProblemOptions:
    """The arguments of `optimize` and `design` that say what is wanted."""

    running_cost: Any
    final_cost: Any
    input_bounds: Any
    input_rate_bounds: Any
    constraints: Any
    final_constraints: Any
    integral_constraints: Any
    hold: Any
    fixed: Any
    scenarios: Any
    worst_case: bool


@dataclass(frozen=True, eq=False)
class Problem:
    """It pickles, for further starts in other processes; they derive the `runs` again."""

    model: Model
    parameters: Array
    experiments: tuple[Experiment, ...]
    scenarios: tuple[Array, ...]
    worst_case: bool
    formulation: Formulation
    references: tuple[Curve, ...]
    gram_cost: GramCost | None
    inputs: InputBounds
    holds: tuple[Array, ...] | None
    layout: Layout

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @property
    def states(self) -> int:
        return len(self.model.state_names)

    @property
    def order(self) -> int:
        """How many coefficients of an input act at a time."""
        return _order(self.inputs, self.holds)

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        """The solver's, of one experiment."""
        return self.formulation.constraints

    @functools.cached_property
    def cache(self) -> dict:
        """What others derive from the problem alone."""
        return {}

    @functools.cached_property
    def target(self) -> Constraint | None:
        cost = self.gram_cost
        return None if cost is None or cost.target is None else Constraint(AT_THE_END, cost.name, "<=", cost.target)

    @functools.cached_property
    def groups(self) -> Groups:
        return Groups(self.constraints, self.formulation.sources, len(self.experiments), self.target)

    @functools.cached_property
    def is_nominal(self) -> bool:
        return len(self.scenarios) == 1 and np.array_equal(self.scenarios[0], self.parameters)

    def nominal(self) -> "Problem":
        return self if self.is_nominal else dataclasses.replace(self, scenarios=(self.parameters,))

    @functools.cached_property
    def setups(self) -> list[Setup]:
        return [Setup(self.model, experiment) for experiment in self.experiments]

    @functools.cached_property
    def runs(self) -> list[Run]:
        return [self._run(index) for index in range(len(self.setups))]

    def experiment(self, index: int, decision: Decision) -> Experiment:
        """A run's decision as the user gets it: plain numbers, in real time."""
        run, inputs = self.runs[index], self.inputs
        chosen = (
            decision.given
            or decision.mesh.basis.signal(inputs.clear_of_bounds(decision.coefficients, decision.mesh.basis.stepwise))
            if len(inputs.chosen)
            else None
        )
        whole = (
            None if chosen is None and not len(inputs.others) else inputs.whole(chosen, run.setup.input, run.duration)
        )
        time_scale = run.choices.time_scale_of(decision.static)
        return run.experiment(decision, whole if whole is None or time_scale == 1 else stretched(whole, time_scale))

    def allows(self, decisions: Sequence[Decision]) -> bool:
        """Whether decisions within their bounds change their inputs only where `hold` lets them."""
        for run, decision in zip(self.runs, decisions, strict=True):
            if run.hold is not None and (curve := decision.given) is not None and curve.channels:
                inner = curve.breaks[1:-1][(curve.breaks[1:-1] > 0) & (curve.breaks[1:-1] < run.duration)]
                if curve.coefficients.shape[1] > 1 or not np.isin(inner, run.hold).all():
                    return False
        return True

    def _run(self, index: int) -> Run:
        setup, cost, chosen, varied = self.setups[index], self.gram_cost, self.inputs.chosen, self.layout.constants
        extension = NoExtension(self.model) if cost is None else cost.extension(self.setups, index)
        is_sampled = cost is not None and setup.sample_times is not None
        equations = derived(
            self.model,
            ("control", extension.key, is_sampled, tuple(chosen), varied, self.formulation.key),
            lambda: Equations(extension, self.states, self.formulation, chosen.tolist(), varied, is_sampled),
        )
        timed = [self.references[index], *([] if cost is None else [cost.weight(setup.duration)])]
        if setup.free.duration and any(np.ptp(curve.at(curve.breaks), axis=0).any() for curve in timed):
            raise FimError(
                "A Free duration cannot go with a time_weight or a TrackingCost reference that changes in time. Write "
                "a cost in the model's time symbol instead, or fix the duration."
            )
        known = [select(self.inputs.kept(setup.input), self.inputs.others), *timed]
        hold = None if self.holds is None else self.holds[index]
        run = Run(setup, self.layout, equations, chosen, [curve for curve in known if curve.channels], hold)
        run.take_times(self.formulation, self.scenarios, max(each.duration for each in self.setups))
        return run


def pose(setups: list[Setup], parameters: Array, options: ProblemOptions, gram_cost: GramCost | None = None) -> Problem:
    model, durations = setups[0].model, [setup.duration for setup in setups]
    _require_inputs(model, options)
    running_cost, scenarios = options.running_cost, _scenarios(model, parameters, options.scenarios)
    if gram_cost is not None and gram_cost.target is not None and running_cost is None and options.final_cost is None:
        running_cost = 1.0  # The shortest experiment.
    constraints = (options.constraints, options.integral_constraints, options.final_constraints)
    allows_hinges = not options.worst_case or len(scenarios) == 1  # A maximum over scenarios is no sum of rows.
    statement = Statement(running_cost, options.final_cost, *constraints)
    bounds, formulation, _ = read(model, statement, chosen_constants(setups), durations, allows_hinges)
    inputs = read_input_bounds(model, options.input_bounds, options.input_rate_bounds, options.fixed, bounds)
    if options.hold is not None and inputs.has_rate_bounds:
        raise FimError("input_rate_bounds cannot go with hold, whose steps jump. Leave out one of the two.")
    holds = None if options.hold is None else tuple(step_edges(options.hold, durations))
    layout = Layout.of(setups, _order(inputs, holds) * len(inputs.chosen))
    problem = Problem(
        model,
        parameters,
        tuple(setup.experiment for setup in setups),
        scenarios,
        bool(options.worst_case),
        formulation,
        tuple(reference_curve(model, running_cost, duration) for duration in durations),
        gram_cost,
        inputs,
        holds,
        layout,
    )
    vars(problem)["setups"] = setups
    _require_a_choice(problem)
    _check_fixed_inputs(problem)
    _notice_switches(problem)
    return problem


def _order(inputs: InputBounds, holds: tuple[Array, ...] | None) -> int:
    return 4 if holds is None and len(inputs.chosen) else 1


def _require_inputs(model: Model, options: ProblemOptions) -> None:
    for name in ("input_bounds", "input_rate_bounds", "hold") * (not model.input_names):
        if getattr(options, name) is not None:
            raise FimError(
                f"{name} applies to inputs, and the model has none. Limit a dose, a setting or a start by the range of "
                "its Free(start, low, high)."
            )


def _scenarios(model: Model, parameters: Array, scenarios: Any) -> tuple[Array, ...]:
    if scenarios is None:
        return (parameters,)
    if hasattr(scenarios, "iterrows"):  # A DataFrame iterates over its labels.
        scenarios = [row for _, row in scenarios.iterrows()]
    if not np.iterable(scenarios) or isinstance(scenarios, dict | str) or not len(listed := list(scenarios)):
        raise FimError(f"scenarios must be a list of one or more parameter vectors, but is {scenarios!r:.100}.")
    return tuple(named_vector(row, f"scenarios[{index}]", model.parameter_names) for index, row in enumerate(listed))


def _require_a_choice(problem: Problem) -> None:
    runs = problem.runs
    if problem.gram_cost is None and problem.setups[0].free.sample_times:
        notice = "No cost of optimize depends on the sample times, so the Free ones stay at their start."
        warnings.warn(notice, FimWarning, stacklevel=4)
    if not (len(problem.inputs.chosen) or any(run.choices.movable.any() or run.free_times for run in runs)):
        inputs = "Every input is fixed" if problem.model.input_names else "The model has no inputs"
        raise FimError(
            f"{inputs} and the experiment has nothing Free, so there is nothing to choose. List inputs as "
            "Model(inputs=...), or mark sample times, settings, doses, initial states or the duration with Free."
        )


def _check_fixed_inputs(problem: Problem) -> None:
    inputs = problem.inputs
    for index in inputs.fixed:
        constraints = (inputs.bounds[:, [index]], inputs.rate_bounds[:, [index]])
        if not all(
            is_within(select(setup.input, np.array([index])), setup.duration, *constraints) for setup in problem.setups
        ):
            name = problem.model.input_names[index]
            raise FimError(
                f"The input {name} is fixed, but breaks its bounds. Give bounds by name, for the others alone."
            )


def _notice_switches(problem: Problem) -> None:
    switches, marks = switches_of(problem.model), [setup.free for setup in problem.setups]
    is_moved = switches.states_or_inputs or any(
        (switches and free.duration) or (switches.settings and free.settings) for free in marks
    )
    if is_moved and any(run.equations.constrained_states for run in problem.runs):
        warnings.warn(
            "The dynamics jump at a switch that the plan can move. The reported figures are exact, but the slopes of "
            "limits on the states leave that out, so the descent may stop short. Smoothing it with tanh avoids that.",
            FimWarning,
            stacklevel=4,
        )


def require_a_cost(problem: Problem) -> None:
    """Raises FimError if no decision could be best."""
    if problem.runs[0].equations.has_cost:
        return
    if problem.target is not None:
        raise FimError(
            "With a target, the other costs are minimised, but there are none. Give a running_cost or a final_cost, or "
            "a Free duration for the shortest experiment."
        )
    if problem.constraints:
        return
    if problem.gram_cost is None:
        raise FimError("There is nothing to optimise. Give a running_cost or a final_cost, or a constraint.")
    if len(problem.inputs.chosen) and not (problem.inputs.has_bounds or problem.inputs.has_rate_bounds):
        raise FimError("Nothing limits the input, so there is no best one. Give input_bounds, or a running_cost.")
