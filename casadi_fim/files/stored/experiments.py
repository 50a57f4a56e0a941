"""Experiments and recordings in a saved file."""

from typing import Any

import numpy as np

from casadi_fim.dynamics.experiment.description import Experiment
from casadi_fim.dynamics.experiment.doses import Dose
from casadi_fim.dynamics.experiment.formula import Formula, Given
from casadi_fim.dynamics.experiment.free import Free
from casadi_fim.dynamics.experiment.steady import Steady
from casadi_fim.estimation.recording import Recording
from casadi_fim.files.stored.curves import read_curve, read_labels, write_curve, write_labels
from casadi_fim.files.stored.field import Field, fields_of
from casadi_fim.files.stored.formula import read_values, write_values
from casadi_fim.numerics.values.labels import labels_of, named


def write_experiment(experiment: Experiment) -> dict[str, Any]:
    marks = experiment.marks
    return {
        "initial_state": _write_start(experiment.initial_state),
        "duration": experiment.duration,
        "input": None if experiment.input is None else write_curve(experiment.input),
        "sample_times": experiment.sample_times,
        "settings": experiment.settings,
        "doses": [_write_dose(dose) for dose in experiment.doses],
        "free": {
            "initial_state": _write_marks(marks.states),
            "settings": {name: _write_mark(mark) for name, mark in marks.settings.items()},
            "duration": _write_mark(marks.duration),
            "sample_times": _write_mark(marks.sample_times),
        },
    }


def read_experiment(field: Field) -> Experiment:
    start = _read_start(field["initial_state"])
    free = field.since(2, "free", {"initial_state": [], "settings": {}, "duration": None, "sample_times": None})
    settings: dict[str, Any] = {name: value.number() for name, value in field.since(2, "settings", {}).items()}
    settings |= {name: _marked(mark, field["settings"][name].number()) for name, mark in free["settings"].items()}
    experiment = Experiment(
        initial_state=start,
        duration=_marked(free["duration"], field["duration"].number()),
        input=field["input"].unless_null(read_curve),
        sample_times=_marked(free["sample_times"], field["sample_times"].unless_null(lambda times: times.array(None))),
        settings=settings,
        doses=[_read_dose(dose) for dose in field.since(2, "doses", []).entries()],
    )
    experiment.marks.states.update(_read_marks(free["initial_state"], 0 if isinstance(start, Steady) else len(start)))
    return experiment


def _write_start(start: Given | Steady) -> Any:
    if not isinstance(start, Steady):
        return write_values(start)
    return {
        "guess": _write_start(start.guess),
        "input": None if start.input is None else write_values(start.input),
        "settings": start.settings,
        "reset": write_values(start.reset),
        "free": _write_marks(start.free),
    }


def _read_start(field: Field) -> Given | Steady:
    if "guess" not in field:
        return read_values(field)
    input: Any = field["input"].unless_null(read_values)
    reset: Any = read_values(field["reset"])
    settings = {name: value.number() for name, value in field["settings"].items()}
    steady = Steady(_read_start(field["guess"]), input, settings, reset=reset)
    steady.free.update(_read_marks(field["free"], len(reset)))
    return steady


def _write_dose(dose: Dose) -> dict[str, Any]:
    amount = write_values(dose.amount) if isinstance(dose.amount, Formula) else dose.amount
    return {"time": dose.time, "state": dose.state, "amount": amount, "free": _write_mark(dose.free)}


def _read_dose(field: Field) -> Dose:
    state, amount = field["state"], field["amount"]
    return Dose(
        field["time"].number(),
        state.value if isinstance(state.value, str) else state.count(),
        _marked(field["free"], read_values(amount) if isinstance(amount.value, dict) else amount.number()),
    )


def _write_mark(mark: Free | None) -> dict[str, Any] | None:
    """Its start stands where the value does."""
    return None if mark is None else fields_of(mark, "low high spacing")


def _marked(mark: Field, start: Any) -> Any:
    if mark.value is None:
        return start
    low, high = (mark[side].array(*np.shape(start), infinite=True) for side in ("low", "high"))
    return Free(start, low, high, spacing=mark["spacing"].number())


def _write_marks(marks: dict[int, Free]) -> list[dict[str, Any]]:
    return [{"index": index, **fields_of(mark, "start low high spacing")} for index, mark in marks.items()]


def _read_marks(field: Field, count: int) -> dict[int, Free]:
    return {mark["index"].count(count): _marked(mark, mark["start"].number()) for mark in field.entries()}


def write_recording(recording: Recording) -> dict[str, Any]:
    labels = labels_of(recording.measurements)
    return {
        "experiment": write_experiment(recording.experiment),
        **fields_of(recording, "measurements deviations detection_limit"),
        "labels": labels and write_labels(labels),
    }


def read_recording(field: Field, outputs: int | None = None) -> Recording:
    values = field["measurements"].array(None, outputs, gaps=True)
    labels = field.since(2, "labels").unless_null(lambda given: read_labels(given, values.shape[1]))
    tables = {
        name: field.since(2, name).unless_null(lambda table: table.array(*values.shape, gaps=True))
        for name in ("deviations", "detection_limit")
    }
    return Recording(read_experiment(field["experiment"]), named(values, labels), **tables)
