"""From a URDF file to a model, its parameters and its limits."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from casadi_fim.dynamics.model import Model, function_of
from casadi_fim.dynamics.noise import NoiseLike
from casadi_fim.errors import FimError
from casadi_fim.estimation.recording import Table
from casadi_fim.files.paths import FilePath, as_path
from casadi_fim.files.safe_xml import read_xml
from casadi_fim.files.urdf.base_parameters import BaseParameters, base_parameters
from casadi_fim.files.urdf.bodies import Locked, moving_bodies
from casadi_fim.files.urdf.description import read_description
from casadi_fim.files.urdf.drives import Motors, drives_of
from casadi_fim.files.urdf.limits import JointLimits, between, joint_limits
from casadi_fim.files.urdf.log.columns import checked_log
from casadi_fim.files.urdf.log.recording import SmoothedRecording, recording_of
from casadi_fim.files.urdf.log.regression import Regression
from casadi_fim.files.urdf.mechanism import Mechanism
from casadi_fim.files.urdf.newton_euler import accelerations, mass_matrix
from casadi_fim.files.urdf.physical import PhysicalParameters, notice_impossible_bodies, physical_parameters
from casadi_fim.files.urdf.writing.writer import Source, write_robot
from casadi_fim.numerics.values.aliases import Values
from casadi_fim.numerics.values.arrays import Array, named_vector, positive_number, read_only
from casadi_fim.numerics.values.labels import NamedArray, named


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Robot:
    """A robot's `model`, the file's values of its `parameters`, and its limits as `design` takes them.

    `rest_state` is at rest in the middle of every joint's range. `groups` gives each base parameter as factors on
    standard ones, such as `Izz1` and `m2`, which belong to what the first and second of `joint_names` move.
    `bounds` and `prior` are for `estimate`: the first keeps friction from being negative, and the second, which is None
    unless the parameters are physical, holds them near the file's.
    """

    model: Model
    parameters: NamedArray
    input_bounds: tuple[Array, Array]
    constraints: list[ca.SX]
    rest_state: NamedArray
    joint_names: tuple[str, ...]
    groups: dict[str, dict[str, float]]
    bounds: dict[str, tuple[float, float]]
    prior: dict[str, tuple[float, float]] | None
    _source: Source
    _mechanism: Mechanism
    _limits: JointLimits
    _base: BaseParameters
    _physical: PhysicalParameters | None
    _form: str

    def recording(
        self, times: ArrayLike, positions: Table, torques: Table, *, cutoff: float | None = None
    ) -> SmoothedRecording:
        """The logged torques along the logged motion, ready for `estimate` and `validate`.

        `times` are seconds, and may be uneven; the recording's count from the first. `positions` and `torques` are
        the joints', in SI units, with a row for each time and a column for each joint, in order or by name. NaN is a
        gap. The positions are smoothed without lag at `cutoff` Hz, by default where the model best explains the
        torques, and the result's `cutoff` tells which that was. The torques are averaged over 20 ms or less.
        """
        if self._form != "inverse":
            raise FimError(
                "recording needs form='inverse', whose fitted parameters serve the forward form too. "
                "To fit the positions to logged torques instead, use read_recording."
            )
        log = checked_log(times, positions, torques, [body.joint for body in self._mechanism.bodies], self._limits)
        return recording_of(log, cutoff, Regression(self._mechanism, self._base), self.model, self.parameters)

    def write_urdf(self, path: FilePath, parameters: Values) -> dict[str, float]:
        """Write the file that was read, with the masses, centres, inertias and friction of `parameters`.

        All its other text stays as it was. Base parameters are written as the possible bodies that have them and are
        nearest the file's. What URDF has no place for gets a notice, and is returned by name.
        """
        values = named_vector(parameters, "parameters", self.model.parameter_names)
        return write_robot(path, self._source, self._mechanism, self._physical or self._base, values)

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
        kind, count = "base", len(self.groups)
        if self._physical is not None:
            kind, count = "physical", len(set(names) - set(self._mechanism.names))
        has_offsets = any(term.kind == "offset" for term in self._mechanism.drives.terms)
        bounds = zip(self.model.input_names, self.input_bounds[1], strict=True)
        return "\n".join(
            [
                "Joints: " + ", ".join(f"{number} {name}" for number, name in enumerate(self.joint_names, 1)),
                "Input bounds: " + ", ".join(f"|{name}| <= {most:g}" for name, most in bounds),
                f"{count} {kind} parameters and {len(names) - count} of friction{' and offsets' * has_offsets}:",
                *(f"  {name:{width}}  {value: .6g}" for name, value in zip(names, self.parameters, strict=True)),
            ]
        )


def read_urdf(
    path: FilePath,
    *,
    locked: Locked = (),
    friction: bool = True,
    motors: Motors = False,
    physical: bool = False,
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
    - `motors` adds each motor's inertia and an offset on each torque. It is True for a motor on each joint, or the
      matrix from the joints' speeds to the motors', in which a motor that several joints turn gets its own friction.
    - With `physical`, ten parameters for each body, of which every value is possible, replace the base parameters.
      The torques cannot fix them all, so give the robot's `prior` to `estimate` and `design`.
    - `noise` is the outputs', as `Model` takes it. `gravity` is in the root link's frame.
    """
    if form not in ("inverse", "forward"):
        raise FimError(f"form must be 'inverse' or 'forward', but is {form!r:.60}.")
    if not isinstance(friction, bool | np.bool_):
        raise FimError(f"friction must be True or False, but is {friction!r:.60}. Its values are the file's.")
    if not isinstance(physical, bool | np.bool_):
        raise FimError(f"physical must be True or False, but is {physical!r:.60}.")
    slip_speed, gravity = positive_number(slip_speed, "slip_speed"), named_vector(gravity, "gravity", tuple("xyz"))
    root = read_xml(path)
    try:
        bodies = moving_bodies(*read_description(root), () if locked is None else locked)
        limits = joint_limits(joints := [body.joint for body in bodies])
    except FimError as error:
        raise FimError(f"{path}: {error}") from None

    names = tuple(joint.name for joint in joints)
    q, qd, qdd = (_symbols(prefix, names) for prefix in ("q", "qd", "qdd"))
    mechanism = Mechanism(bodies, drives_of(joints, friction, motors, slip_speed), gravity)
    base = base_parameters(mechanism)
    if physical:
        notice_impossible_bodies(bodies)
    possible = physical_parameters(mechanism) if physical else None
    chosen = possible or base
    symbols, values = ca.vertcat(ca.SX(0, 1), *map(ca.SX.sym, chosen.names)), chosen.values
    needed = mechanism.torques(chosen.standard(symbols), q, qd, qdd)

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
    frictions = [term.name for term in mechanism.drives.terms if term.kind in ("viscous", "coulomb")]
    return Robot(
        model=model,
        parameters=named(read_only(values), model.parameter_names),
        input_bounds=(read_only(-largest), read_only(largest)),
        constraints=constraints,
        rest_state=named(read_only(np.r_[limits.middle, np.zeros(len(names))]), model.state_names),
        joint_names=names,
        groups=base.groups,
        bounds={name: (0.0, np.inf) for name in frictions if name in chosen.names},
        prior=None if possible is None else possible.prior,
        _source=Source(file.read_bytes() if (file := as_path(path)).is_file() else None, root),
        _mechanism=mechanism,
        _limits=limits,
        _base=base,
        _physical=possible,
        _form=form,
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
