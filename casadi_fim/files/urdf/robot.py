"""From a URDF file to a model, its parameters and its limits."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import casadi as ca
import numpy as np

from casadi_fim.dynamics.model import Model, function_of
from casadi_fim.dynamics.noise import NoiseLike
from casadi_fim.errors import FimError
from casadi_fim.files.paths import FilePath
from casadi_fim.files.safe_xml import read_xml
from casadi_fim.files.urdf.base_parameters import base_parameters
from casadi_fim.files.urdf.bodies import Locked, moving_bodies
from casadi_fim.files.urdf.description import read_description
from casadi_fim.files.urdf.limits import between, joint_limits
from casadi_fim.files.urdf.newton_euler import accelerations, mass_matrix, torques
from casadi_fim.numerics.values.aliases import Values
from casadi_fim.numerics.values.arrays import Array, named_vector, positive_number, read_only
from casadi_fim.numerics.values.labels import NamedArray, named


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Robot:
    """A robot's `model`, the file's values of its `parameters`, and its limits as `design` takes them.

    `rest_state` is at rest in the middle of every joint's range. `groups` gives each base parameter as factors on
    standard ones, such as `Izz1` and `m2`, which belong to what the first and second of `joint_names` move.
    """

    model: Model
    parameters: NamedArray
    input_bounds: tuple[Array, Array]
    constraints: list[ca.SX]
    rest_state: NamedArray
    joint_names: tuple[str, ...]
    groups: dict[str, dict[str, float]]

    def __getstate__(self) -> dict[str, Any]:
        """Symbols do not pickle, and the model gets new ones."""
        return vars(self) | {"constraints": function_of(self.model, ca.vertcat(*self.constraints), "constraints")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        model = state["model"]
        limits = state["constraints"](model.time, model.states, model.inputs, model.parameters)
        vars(self).update(state, constraints=limits.nonzeros())

    def __repr__(self) -> str:
        names = self.model.parameter_names
        width = max(map(len, names), default=0)
        bounds = zip(self.model.input_names, self.input_bounds[1], strict=True)
        return "\n".join(
            [
                "Joints: " + ", ".join(f"{number} {name}" for number, name in enumerate(self.joint_names, 1)),
                "Input bounds: " + ", ".join(f"|{name}| <= {most:g}" for name, most in bounds),
                f"{len(self.groups)} base parameters and {len(names) - len(self.groups)} of friction:",
                *(f"  {name:{width}}  {value: .6g}" for name, value in zip(names, self.parameters, strict=True)),
            ]
        )


def read_urdf(
    path: FilePath,
    *,
    locked: Locked = (),
    friction: bool = True,
    form: Literal["inverse", "forward"] = "inverse",
    noise: NoiseLike | None = None,
    slip_speed: float = 0.05,
    gravity: Values = (0, 0, -9.81),
) -> Robot:
    """The robot in a URDF file, with its root link fixed. The states are the joints' positions, then their speeds.

    - In the "inverse" `form` the inputs are the accelerations and the outputs the torques. In the "forward" one the
      inputs are the torques and the outputs the positions.
    - `locked` names joints that are held at 0, or maps them to their positions.
    - The parameters are the base parameters and, with `friction`, each joint's viscous and then Coulomb friction:
      viscous * qd + coulomb * tanh(qd / `slip_speed`).
    - `noise` is the outputs', as `Model` takes it. `gravity` is in the root link's frame.
    """
    if form not in ("inverse", "forward"):
        raise FimError(f"form must be 'inverse' or 'forward', but is {form!r:.60}.")
    if not isinstance(friction, bool | np.bool_):
        raise FimError(f"friction must be True or False, but is {friction!r:.60}. Its values are the file's.")
    slip_speed, gravity = positive_number(slip_speed, "slip_speed"), named_vector(gravity, "gravity", tuple("xyz"))
    root = read_xml(path)
    try:
        bodies = moving_bodies(*read_description(root), () if locked is None else locked)
        limits = joint_limits(joints := [body.joint for body in bodies])
    except FimError as error:
        raise FimError(f"{path}: {error}") from None

    names = tuple(joint.name for joint in joints)
    q, qd, qdd = (_symbols(prefix, names) for prefix in ("q", "qd", "qdd"))
    base = base_parameters(bodies, gravity)
    symbols, values, needed = base.symbols, base.values, torques(bodies, gravity, base.standard, q, qd, qdd)
    if friction:
        viscous, coulomb = _symbols("viscous", names), _symbols("coulomb", names)
        symbols = ca.vertcat(symbols, viscous, coulomb)
        values = np.r_[values, [joint.damping for joint in joints], [joint.friction for joint in joints]]
        needed = needed + viscous * qd + coulomb * ca.tanh(qd / slip_speed)

    constraints = between(q, limits.lower, limits.upper) + between(qd, -limits.speed, limits.speed)
    if form == "inverse":
        inputs, largest, rates, measured, prefix = qdd, limits.acceleration, qdd, needed, "tau"
        constraints += between(needed, -limits.effort, limits.effort)
    else:
        inputs, largest, measured, prefix = _symbols("tau", names), limits.effort, q, "q"
        _require_inertia(ca.Function("mass", [q, symbols], [mass_matrix(needed, qdd)]), values, names)
        rates = accelerations(needed, qdd, inputs)
    outputs = {f"{prefix}_{name}": measured[index] for index, name in enumerate(names)}
    model = Model(states=[q, qd], inputs=inputs, parameters=symbols, dynamics=[qd, rates], outputs=outputs, noise=noise)
    return Robot(
        model=model,
        parameters=named(read_only(values), model.parameter_names),
        input_bounds=(read_only(-largest), read_only(largest)),
        constraints=constraints,
        rest_state=named(read_only(np.r_[limits.middle, np.zeros(len(names))]), model.state_names),
        joint_names=names,
        groups=base.groups,
    )


def _symbols(prefix: str, names: Sequence[str]) -> ca.SX:
    return ca.vertcat(*(ca.SX.sym(f"{prefix}_{name}") for name in names))


def _require_inertia(mass: ca.Function, values: Array, names: Sequence[str]) -> None:
    matrix = mass(np.sqrt(np.arange(len(names)) + 0.5), values).full()  # A pose that is special to no robot.
    sizes, motions = np.linalg.eigh(matrix)
    if sizes[0] <= 1e-13 * sizes[-1]:
        raise FimError(
            f"Joint {names[np.abs(motions[:, 0]).argmax()]} moves no inertia, so a torque does not fix its motion. "
            "Give its link an <inertial>, lock it, or use form='inverse'."
        )
