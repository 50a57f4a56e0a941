"""Fits in a saved file."""

from typing import Any

from casadi_fim.dynamics.model import Model
from casadi_fim.estimation.fit import Fit
from casadi_fim.estimation.search.descent import FitStep
from casadi_fim.files.stored.experiments import read_recording, write_recording
from casadi_fim.files.stored.field import Field, fields_of
from casadi_fim.files.stored.information import read_information, write_information
from casadi_fim.files.stored.models import require_names

_AS_THEY_ARE = """state_names parameter_names output_names parameters covariance robust_covariance rank
    residual_sum_of_squares degrees_of_freedom robust_degrees_of_freedom noise noise_covariance converged message
    warnings start_costs bounds fitted_states"""


def write_fit(fit: Fit) -> dict[str, Any]:
    runs = zip(fit.recordings, fit.predictions, fit.nodes, strict=True)
    return {
        **fields_of(fit, _AS_THEY_ARE),
        "information": write_information(fit.information),
        "history": [fields_of(step, "iteration cost parameters stage") for step in fit.history],
        "recordings": [
            {**write_recording(recording), "predictions": predictions, "nodes": nodes}
            for recording, predictions, nodes in runs
        ],
    }


def read_fit(field: Field, model: Model | None) -> Fit:
    names = {group: field[f"{group}_names"].texts() for group in ("state", "parameter", "output")}
    if model is not None:
        require_names(model, names, "The fit")
    states, count, outputs = map(len, names.values())
    runs = field["recordings"].entries()
    recordings = tuple(read_recording(run, outputs) for run in runs)
    low, high = field["bounds"].array(2, count, infinite=True)
    return Fit(
        state_names=names["state"],
        parameter_names=names["parameter"],
        output_names=names["output"],
        parameters=field["parameters"].array(count),
        covariance=field["covariance"].covariance(count),
        robust_covariance=field["robust_covariance"].covariance(count),
        information=read_information(field["information"], names["parameter"]),
        rank=field["rank"].count(count + 1),
        residual_sum_of_squares=field["residual_sum_of_squares"].number(),
        degrees_of_freedom=field["degrees_of_freedom"].whole_number(),
        robust_degrees_of_freedom=field["robust_degrees_of_freedom"].number(infinite=True),
        noise=field["noise"].choice(["known", "pooled", "per_output"]),
        noise_covariance=field["noise_covariance"].covariance(outputs),
        converged=field["converged"].flag(),
        message=field["message"].text(),
        warnings=field["warnings"].texts(),
        history=tuple(_read_step(step, count) for step in field["history"].entries()),
        start_costs=field["start_costs"].array(None, infinite=True),
        bounds=(low, high),
        fitted_states=tuple(state.choice(names["state"]) for state in field["fitted_states"].entries()),
        recordings=recordings,
        predictions=tuple(
            run["predictions"].array(len(recording.times), outputs)
            for run, recording in zip(runs, recordings, strict=True)
        ),
        nodes=tuple(run["nodes"].array(None, 1 + states) for run in runs),
        model=model,
    )


def _read_step(field: Field, count: int) -> FitStep:
    return FitStep(
        iteration=field["iteration"].count(),
        cost=field["cost"].number(infinite=True),
        parameters=field["parameters"].array(count),
        stage=field["stage"].text(),
    )
