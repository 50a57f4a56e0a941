"""A model with its unknown noise as further parameters, which a fit finds and then reports as noise."""

import casadi as ca
import numpy as np

from casadi_fim.dynamics.model import Model, constant_names, derived
from casadi_fim.dynamics.noise import Noise, noise_of
from casadi_fim.numerics.values.arrays import Mask


def added_disturbances(model: Model, noise: str) -> Mask:
    """The states whose disturbance is estimated. Those that the user described stay as they are."""
    return ~noise_of(model).disturbed & (noise == "process")


def with_unknown_noise(model: Model, noise: str) -> Model:
    """The parameters gain a deviation for each output, or one if "pooled", then the `added_disturbances`."""
    return derived(model, ("unknown noise", noise), lambda: _extended(model, noise))


def _extended(model: Model, noise: str) -> Model:
    def symbols(names: list[str] | tuple[str, ...]) -> ca.SX:
        return ca.vertcat(ca.SX(0, 1), *map(ca.SX.sym, names))

    described, added, outputs = noise_of(model), np.flatnonzero(added_disturbances(model, noise)), model.output_names
    t, x, u, c = point = ca.SX.sym("t"), *map(symbols, (model.state_names, model.input_names, constant_names(model)))
    deviations = symbols([f"the noise of {name}" for name in (["the outputs"] if noise == "pooled" else outputs)])
    disturbances = symbols([f"the disturbance of {model.state_names[i]}" for i in added])
    process, count = ca.vertsplit(described.process(*point)), len(model.parameter_names)
    for index, size in zip(added, ca.vertsplit(disturbances), strict=False):
        process[index] = size
    return Model(
        time=t,
        states=x,
        inputs=u,
        parameters=ca.vertcat(c[:count, 0], deviations, disturbances),
        settings=c[count:, 0],
        dynamics=model.dynamics(*point),
        outputs=dict(zip(outputs, ca.vertsplit(model.output(*point)), strict=True)),
        noise=[Noise(deviations[j % deviations.numel()], log=log) for j, log in enumerate(described.log)],
        process_noise=process,
    )
