"""The C of a design: its input, state and feedback gain as functions of time."""

from casadi_fim.control.solution import Solution
from casadi_fim.dynamics.experiment import input_curve
from casadi_fim.dynamics.model import Model
from casadi_fim.dynamics.sensitivity import extend
from casadi_fim.files.c_export import text
from casadi_fim.numerics.arrays import finite_array
from casadi_fim.numerics.curve import Curve


def declarations(design: Solution, name: str) -> str:
    return text.fill("design.h", name, duration=repr(design.experiment.duration))


def definitions(model: Model, design: Solution, name: str) -> str:
    parameters = design.trajectory.parameters
    start = finite_array(extend(model, 1).start(design.experiment, parameters), "The design's initial sensitivity")
    data = [
        text.array(f"const double {name}_design_parameters", parameters),
        text.array(f"const double {name}_design_start", start),
        _curve("input", input_curve(model, design.experiment), name),
        _curve("state", design.trajectory._state, name),
        _curve("gain", design.gain.curve, name),
    ]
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
