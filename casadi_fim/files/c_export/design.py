"""The C of a design: its input, state and feedback gain as functions of time."""

import numpy as np

from casadi_fim.control.solution import Solution
from casadi_fim.dynamics.experiment.setup import Setup
from casadi_fim.dynamics.model import Model
from casadi_fim.dynamics.sensitivity import extend
from casadi_fim.files.c_export import text
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.values.arrays import finite_array


def declarations(design: Solution, name: str) -> str:
    run = design.experiment
    samples = 0 if run.sample_times is None else len(run.sample_times)
    return text.fill("design.h", name, duration=repr(run.duration), doses=len(run.doses), samples=samples)


def definitions(model: Model, design: Solution, name: str) -> str:
    setup, extended = Setup(model, design.experiment), extend(model, 1)
    constants = setup.constants(design.trajectory.parameters)
    tables = {
        "parameters": constants,
        "start": extended.pack(*setup.start(constants, 1, extended.unknowns)),
        "dose_times": setup.dose_times,
        "doses": setup.extended_doses(extended, constants),
        "sample_times": np.empty(0) if setup.sample_times is None else setup.sample_times,
    }
    data = [
        text.array(f"const double {name}_design_{what}", finite_array(values, f"The design's {what}"))
        for what, values in tables.items()
    ]
    gain = design.gain.curve if model.input_names and model.state_names else Curve.constant(np.empty(0), setup.duration)
    curves = {"input": setup.input, "state": design.trajectory._state, "gain": gain}
    data += [_curve(what, curve, name) for what, curve in curves.items()]
    return text.fill("design.c", name, data="\n".join(data))


def _curve(what: str, curve: Curve, name: str) -> str:
    coefficients = finite_array(curve.coefficients, f"The design's {what}")
    return text.fill(
        "curve.c",
        name,
        what=what,
        breaks=text.array(f"static const double {name}_{what}_breaks", curve.breaks),
        coefficients=text.array(f"static const double {name}_{what}_coefficients", coefficients),
        shape=", ".join(map(str, coefficients.shape)),
    )
