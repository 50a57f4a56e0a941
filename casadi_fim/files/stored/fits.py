"""Fits and Monte Carlo trials in a saved file."""

from typing import Any

from casadi_fim.dynamics.experiment.formula import Formula
from casadi_fim.dynamics.model import Model
from casadi_fim.estimation.descents.descent import FitStep
from casadi_fim.estimation.fit import Fit
from casadi_fim.estimation.likelihood.arguments import ESTIMATED_NOISES
from casadi_fim.estimation.likelihood.losses import LOSSES
from casadi_fim.estimation.recording import Recording
from casadi_fim.estimation.trials import MonteCarlo
from casadi_fim.files.stored.experiments import read_recording, write_recording
from casadi_fim.files.stored.field import Field, fields_of
from casadi_fim.files.stored.formula import read_values, write_values
from casadi_fim.files.stored.information import read_information, write_information
from casadi_fim.files.stored.models import require_names
from casadi_fim.numerics.values.labels import named

_AS_THEY_ARE = """state_names parameter_names output_names parameters covariance robust_covariance rank
    residual_sum_of_squares degrees_of_freedom robust_degrees_of_freedom noise noise_covariance converged message
    warnings start_costs bounds fitted_states log_likelihood recommended process_noise initial_state_errors
    robust_initial_state_errors outliers separate loss"""


def write_fit(fit: Fit) -> dict[str, Any]:
    runs = zip(fit.recordings, fit.predictions, fit.nodes, strict=True)
    return {
        **fields_of(fit, _AS_THEY_ARE),
        "information": write_information(fit.information),
        "prior": fit.prior and write_values(fit.prior),
        "history": [fields_of(step, "iteration cost parameters stage") for step in fit.history],
        "recordings": [
            {**write_recording(recording), "predictions": predictions, "nodes": nodes}
            for recording, predictions, nodes in runs
        ],
    }


def read_fit(field: Field, model: Model | None) -> Fit:
    names = {group: field[f"{group}_names"].texts() for group in ("state", "parameter", "output")}
    states, count, outputs = map(len, names.values())
    runs = field["recordings"].entries()
    recordings = tuple(read_recording(run, outputs) for run in runs)
    low, high = field["bounds"].array(2, count, infinite=True)
    fit = Fit(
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
        noise=field["noise"].choice(["known", "fitted", *ESTIMATED_NOISES]),
        noise_covariance=field["noise_covariance"].covariance(outputs),
        converged=field["converged"].flag(),
        message=field["message"].text(),
        warnings=field["warnings"].texts(),
        history=tuple(_read_step(step, names["parameter"]) for step in field["history"].entries()),
        start_costs=field["start_costs"].array(None, infinite=True),
        bounds=(low, high),
        fitted_states=tuple(state.choice(names["state"]) for state in field["fitted_states"].entries()),
        recordings=recordings,
        predictions=tuple(
            run["predictions"].array(len(recording.times), outputs, gaps=True)
            for run, recording in zip(runs, recordings, strict=True)
        ),
        nodes=tuple(run["nodes"].array(None, 1 + states) for run in runs),
        model=model,
        **(_read_additions(field, recordings, names) if field.version > 1 else _earlier_advice(field)),
    )
    if model is not None:
        labels = fit.parameters_of(0).labels
        require_names(model, names | {"parameter": labels.names if labels else ()}, "The fit")
    return fit


def _read_additions(
    field: Field, recordings: tuple[Recording, ...], names: dict[str, tuple[str, ...]]
) -> dict[str, Any]:
    """What version 2 added."""
    errors = {
        name: field[name].array(len(recordings), len(names["state"]), infinite=True, gaps=True)
        for name in ("initial_state_errors", "robust_initial_state_errors")
    }
    if not isinstance(prior := field["prior"].unless_null(read_values), Formula | None):
        raise field["prior"].must_be("a formula")
    copied = {name.rpartition("[")[0] for name in names["parameter"]}
    return errors | {
        "log_likelihood": field["log_likelihood"].number(infinite=True, gaps=True),
        "recommended": field["recommended"].choice(["plain", "robust"]),
        "process_noise": field["process_noise"].array(len(names["state"])),
        "outliers": tuple(tuple(index.count() for index in place.entries(3)) for place in field["outliers"].entries()),
        "separate": tuple(name.choice(copied) for name in field["separate"].entries()),
        "loss": field["loss"].choice(LOSSES),
        "prior": prior,
    }


def _earlier_advice(field: Field) -> dict[str, Any]:
    """Version 1 gave it in its warnings."""
    return {"recommended": "robust" if any("robust" in text for text in field["warnings"].texts()) else "plain"}


def _read_step(field: Field, names: tuple[str, ...]) -> FitStep:
    return FitStep(
        iteration=field["iteration"].count(),
        cost=field["cost"].number(infinite=True),
        parameters=named(field["parameters"].array(len(names)), names),
        stage=field["stage"].text(),
    )


def write_trials(trials: MonteCarlo) -> dict[str, Any]:
    return fields_of(trials, "parameter_names parameters estimates failed cramer_rao")


def read_trials(field: Field, model: Model | None) -> MonteCarlo:
    names = field["parameter_names"].texts()
    if model is not None:
        require_names(model, {"parameter": names}, "The Monte Carlo result")
    if len(estimates := field["estimates"].array(None, len(names))) < 2:
        raise field["estimates"].must_be("two rows or more")
    return MonteCarlo(
        parameter_names=names,
        parameters=field["parameters"].array(len(names)),
        estimates=estimates,
        failed=field["failed"].count(),
        cramer_rao=field["cramer_rao"].covariance(len(names)),
    )
