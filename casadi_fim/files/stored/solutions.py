"""The results of `optimize` and `design` in a saved file."""

import contextlib
import warnings
from typing import Any, NoReturn

from casadi_fim.control.descent.history import Step
from casadi_fim.control.lqr import Gain
from casadi_fim.control.results.costate import Costate
from casadi_fim.control.results.report import ConstraintReport
from casadi_fim.control.solution import Solution
from casadi_fim.control.status import Status
from casadi_fim.control.terms.constraints import ALL_ALONG, AT, AT_THE_END, DURING, INTEGRAL
from casadi_fim.dynamics.model import Model
from casadi_fim.errors import FimError, FimWarning
from casadi_fim.experiment_design.interest import Prediction
from casadi_fim.experiment_design.result import Design
from casadi_fim.files.stored.curves import read_curve, read_signal, write_curve
from casadi_fim.files.stored.experiments import read_experiment, write_experiment
from casadi_fim.files.stored.field import Field, fields_of
from casadi_fim.files.stored.information import read_information, write_information
from casadi_fim.files.stored.models import read_model, write_model
from casadi_fim.files.stored.trajectories import read_trajectory, write_trajectory

# The file's words stay the same if those that are printed change.
_CONSTRAINT_KINDS = {"path": ALL_ALONG, "final": AT_THE_END, "integral": INTEGRAL, "at": AT, "during": DURING}


def write_solution(solution: Solution) -> dict[str, Any]:
    return {
        **write_model(solution.trajectories[0].model),
        **fields_of(solution, "cost initial_cost converged message needs_feedback start_costs"),
        "status": solution.status.value,
        "runs": [_write_run(solution, index) for index in range(len(solution.experiments))],
        "constraints": [_write_constraint(constraint) for constraint in solution.constraints],
        "history": [fields_of(step, "iteration cost slope step_size violation pieces") for step in solution.history],
    }


def read_solution(field: Field, model: Model | None) -> Solution:
    model = read_model(field, model)
    runs = field["runs"].entries() if field.version > 1 else [field]
    if not runs:
        raise field["runs"].must_be("a list of one or more")
    return Solution(
        experiments=tuple(read_experiment(run["experiment"]) for run in runs),
        trajectories=tuple(read_trajectory(run["trajectory"], model) for run in runs),
        initial_trajectories=tuple(read_trajectory(run["initial_trajectory"], model) for run in runs),
        gains=tuple(_read_gain(run["gain"], model) for run in runs),
        costates=tuple(_read_costate(run, model) for run in runs),
        cost=field["cost"].number(infinite=True),
        initial_cost=field["initial_cost"].number(infinite=True),
        converged=field["converged"].flag(),
        status=_read_status(field),
        message=field["message"].text(),
        needs_feedback=field["needs_feedback"].flag(),
        start_costs=field["start_costs"].array(None, infinite=True),
        constraints=tuple(map(_read_constraint, field["constraints"].entries())),
        history=tuple(map(_read_step, field["history"].entries())),
    )


def write_design(design: Design) -> dict[str, Any]:
    return {
        **fields_of(design, "criterion interest prior"),
        "predictions": [prediction._asdict() for prediction in design.predictions],
        "information": write_information(design.information),
        "initial_information": write_information(design.initial_information),
        **write_solution(design),
    }


def read_design(field: Field, model: Model | None) -> Design:
    solution = read_solution(field, model)
    names = solution.trajectories[0].model.parameter_names
    predictions = tuple(
        Prediction(entry["name"].text(), entry["value"].number(), entry["gradient"].array(len(names)))
        for entry in field.since(2, "predictions", []).entries()
    )
    known = [*names, *(prediction.name for prediction in predictions)]
    return Design(
        **vars(solution),
        criterion=field["criterion"].text(),
        interest=tuple(name.choice(known) for name in field["interest"].entries()),
        predictions=predictions,
        prior=field["prior"].array(len(names), len(names)),
        information=read_information(field["information"], names),
        initial_information=read_information(field["initial_information"], names),
    )


def _read_status(field: Field) -> Status:
    implied = Status.CONVERGED if field["converged"].flag() else Status.UNKNOWN
    return Status(field.since(3, "status", implied.value).choice([status.value for status in Status]))


def _write_run(solution: Solution, index: int) -> dict[str, Any]:
    return {
        "experiment": write_experiment(solution.experiments[index]),
        "trajectory": write_trajectory(solution.trajectories[index]),
        "initial_trajectory": write_trajectory(solution.initial_trajectories[index]),
        "gain": _write_gain(solution.gains[index]),
        "costate": _write_costate(solution, index),
    }


def _write_costate(solution: Solution, index: int) -> dict[str, Any] | None:
    with contextlib.suppress(FimError):
        return write_curve(solution.costates[index].curve) if solution.costates else None
    return None


def _read_costate(run: Field, model: Model) -> Costate:
    curve = run.since(3, "costate").unless_null(lambda field: read_curve(field, len(model.state_names)))
    return Costate(_no_costate if curve is None else curve, model.state_names)


def _no_costate() -> NoReturn:
    raise FimError(
        "This result was saved without a costate: it had not converged, or an earlier release saved it. Call optimize "
        "or design with its .experiment as the start."
    )


def _read_gain(field: Field, model: Model) -> Gain:
    states = len(model.state_names)
    gain = field.unless_null(lambda curve: read_curve(curve, len(model.input_names) * states))
    return Gain(_no_gain if gain is None else gain, states)


def _write_gain(gain: Gain) -> dict[str, Any] | None:
    """A gain is computed on first use. If that fails, the rest of the result is still worth keeping."""
    try:
        return write_curve(gain.curve)
    except FimError as error:
        warnings.warn(f"The result is saved without a feedback gain. {error}", FimWarning, stacklevel=2)
        return None


def _no_gain() -> NoReturn:
    raise FimError("No feedback gain could be computed when this result was saved. Its input still works open loop.")


def _write_constraint(constraint: ConstraintReport) -> dict[str, Any]:
    return {
        "kind": next(word for word, kind in _CONSTRAINT_KINDS.items() if kind == constraint.kind),
        **fields_of(constraint, "quantity relation bound times reached active experiment multiplier size"),
        "course": None if constraint.course is None else write_curve(constraint.course),
    }


def _read_constraint(field: Field) -> ConstraintReport:
    kind = _CONSTRAINT_KINDS[field["kind"].choice(_CONSTRAINT_KINDS)]
    return ConstraintReport(
        kind=kind,
        times=tuple(time.number() for time in field.since(3, "times", []).entries({AT: 1, DURING: 2}.get(kind, 0))),
        multiplier=field.since(3, "multiplier").unless_null(Field.number),
        size=field.since(3, "size", 0.0).number(),
        quantity=field["quantity"].text(),
        relation=field["relation"].choice(["<=", ">=", "=="]),
        bound=field["bound"].number(infinite=True),
        reached=field["reached"].number(infinite=True),
        active=field["active"].flag(),
        course=field["course"].unless_null(lambda course: read_signal(course, 1)),
        experiment=field.since(2, "experiment", 0).count(),
    )


def _read_step(field: Field) -> Step:
    figures = {
        name: field[name].number(infinite=True, gaps=True) for name in ("cost", "slope", "step_size", "violation")
    }
    return Step(iteration=field["iteration"].count(), pieces=field["pieces"].count(), **figures)
