"""`read_petab`: the front door."""

import math
from dataclasses import dataclass

import casadi as ca
import numpy as np

from casadi_fim.dynamics.model import Model
from casadi_fim.estimation.recording import Recording
from casadi_fim.files.paths import FilePath, as_path
from casadi_fim.files.petab.assembly import Assembly
from casadi_fim.files.petab.parameters import Parameter, has_starting_prior
from casadi_fim.files.petab.problem_file import read_problem_file
from casadi_fim.files.table.problems import notify
from casadi_fim.numerics.values.arrays import read_only
from casadi_fim.numerics.values.labels import NamedArray, named


@dataclass(frozen=True, eq=False)
class PetabProblem:
    """Parameters and bounds are on the linear scale, and the parameters are those that the problem estimates."""

    model: Model
    parameters: NamedArray  # Nominal.
    bounds: tuple[NamedArray, NamedArray]
    recordings: tuple[Recording, ...]
    conditions: tuple[str, ...]  # Of each recording.
    prior: list[ca.SX] | None  # For `estimate`.

    def __repr__(self) -> str:
        values = sum(np.isfinite(recording.measurements).sum() for recording in self.recordings)
        return (
            f"<PEtab problem: {len(self.model.state_names)} states, {len(self.parameters)} parameters, "
            f"{values} measurements in {len(self.recordings)} recordings>"
        )


def read_petab(path: FilePath) -> PetabProblem:
    """Read a problem of PEtab version 1 from its YAML file. Its conditions become the experiments' settings."""
    problem = read_problem(path)
    if problem.prior:
        notify(
            "This PEtab problem has priors. They count only if you pass them on: estimate(..., prior=problem.prior)."
        )
    return problem


def read_problem(path: FilePath) -> PetabProblem:
    """For callers that pass the prior on."""
    parts = Assembly(read_problem_file(as_path(path)))
    names, estimated = list(parts.estimated), parts.estimated.values()
    if sampled := [name for name in names if has_starting_prior(parts.parameter_rows[name])]:
        notify(f"The initialization priors of {', '.join(sampled)} are not used: random starts lie within the bounds.")
    if old := [name for name in names if parts.parameter_rows[name].text("priorType")]:
        notify(f"The priorType of {', '.join(old)} is not used: PEtab version 1 calls it objectivePriorType.")
    nominal = [_nominal(name, parameter, parts) for name, parameter in parts.estimated.items()]
    values, low, high = (
        named(read_only(np.array(column, dtype=float)), names)
        for column in (nominal, [p.low for p in estimated], [p.high for p in estimated])
    )
    recordings = tuple(map(parts.recording, parts.groups))
    prior = [parameter.prior for parameter in estimated if parameter.prior is not None]
    conditions = tuple(str(group.run) for group in parts.groups)
    return PetabProblem(parts.model, values, (low, high), recordings, conditions, prior or None)


def _nominal(name: str, parameter: Parameter, parts: Assembly) -> float:
    if not math.isnan(parameter.nominal):
        return parameter.nominal
    filed = parts.network.values.get(name, math.nan)
    value = filed if parameter.low <= filed <= parameter.high else parameter.middle
    if not math.isfinite(value):
        raise parts.parameter_rows[name].error(f"{name} needs a nominalValue or finite bounds.")
    notify(f"{name} has no nominalValue, so it starts from {value:g}.")
    return value
