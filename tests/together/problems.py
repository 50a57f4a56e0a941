"""Design problems that each use several features at once."""

from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

import casadi_fim as cf
from casadi_fim import Dose, Experiment, Free, Model, Noise, Steady

GUESS = {"volume": 8.0, "ka": 1.0, "clearance": 0.8}
BOOM = """<robot name="boom"><link name="floor"/><link name="turret"/>
  <link name="boom"><inertial><origin xyz="0.2 0 0"/><mass value="2"/>
    <inertia ixx="0.002" iyy="0.03" izz="0.03" ixy="0" ixz="0" iyz="0"/></inertial></link>
  <link name="hand"><inertial><mass value="0.8"/>
    <inertia ixx="0.001" iyy="0.001" izz="0.001" ixy="0" ixz="0" iyz="0"/></inertial></link>
  <joint name="turn" type="revolute"><parent link="floor"/><child link="turret"/><axis xyz="0 0 1"/>
    <limit lower="-2" upper="2" velocity="2" effort="10"/></joint>
  <joint name="lift" type="revolute"><parent link="turret"/><child link="boom"/><axis xyz="0 -1 0"/>
    <limit lower="-0.8" upper="1.2" velocity="1.5" effort="15"/></joint>
  <joint name="reach" type="prismatic"><parent link="boom"/><child link="hand"/><origin xyz="0.3 0 0"/>
    <axis xyz="1 0 0"/><limit lower="0" upper="0.3" velocity="0.5" effort="20"/></joint></robot>"""


class Problem(NamedTuple):
    model: Model
    parameters: Any
    start: Any
    options: dict

    def design(self, **more):
        return cf.design(self.model, self.parameters, self.start, **self.options | more)


def symbols(names, kind=ca.SX):
    return [kind.sym(name) for name in names.split()]


def boom(folder, **options):
    (folder / "boom.urdf").write_text(BOOM)
    return cf.read_urdf(folder / "boom.urdf", **options)


def decay():
    x, k = symbols("x k")
    return Model(states=[x], parameters=[k], dynamics=[-k * x], noise=1.0)


def lag(noise=0.1):
    x, u, a, b = symbols("x u a b")
    return Model(states=[x], inputs=[u], parameters=[a, b], dynamics=[b * u - a * x], noise=noise)


def drug_in_scenarios(folder=None):
    """MX symbols, dicts in another order, proportional noise, and a limit that binds in one scenario only."""
    gut, blood, ka, clearance, volume, dose = symbols("gut blood ka clearance volume dose", ca.MX)
    model = Model(
        states=[gut, blood],
        parameters=[ka, clearance, volume],
        settings=[dose],
        dynamics={"blood": ka * gut - clearance / volume * blood, "gut": -ka * gut},
        outputs={"level": blood / volume},
        noise={"level": Noise(0.5, proportional=0.3)},
    )
    start = Experiment(
        initial_state={"blood": 0, "gut": 0},
        duration=48,
        settings={"dose": Free(20, 0, 60)},
        doses=[Dose(0, gut, dose)],
        sample_times=Free([1, 4, 12, 24], 0, 48, spacing=0.5),
    )
    options = {"criterion": "D", "scenarios": [GUESS, GUESS | {"ka": 2}], "constraints": [blood / volume <= 4]}
    return Problem(model, GUESS, start, options)


def doses_across_a_switch(folder=None):
    x, k, c = symbols("x k c")
    model = Model(states=[x], parameters=[k, c], dynamics=[-k * x - ca.if_else(x > 1, c, 0)], noise=0.1)
    doses = [Dose(0, "x", Free(2, 1.5, 4)), Dose(5, x, Free(1.5, 1, 2))]
    start = Experiment(initial_state=[0], duration=10, doses=doses, sample_times=[0.2, 5, 5.2, 9])
    return Problem(model, {"c": 0.5, "k": 0.3}, start, {"criterion": "D"})


def groups_with_a_prior_and_a_target(folder=None):
    model = lag()
    start = Experiment(initial_state={"x": 0}, duration=3, input={"u": 0.5}, sample_times=Free([1, 3], 0, 3))
    options = {"criterion": "D", "prior": {"b": (2, 0.5)}, "target": 0.002, "running_cost": model.inputs**2}
    starts = [start, start.with_sample_times([1, 2, 3])]
    return Problem(model, {"b": 2, "a": 1}, starts, options | {"hold": [1, 2], "input_bounds": {"u": (-3, 3)}})


def steady_start_and_free_duration(folder=None):
    start = Experiment(initial_state=Steady({"x": 0}, input={"u": 1}), duration=Free(2, 0.1, 10), sample_times=[0, 2])
    return Problem(lag(), [1, 2], start, {"criterion": "D", "fixed": "u"})


def arm_with_drift(folder):
    arm = boom(folder, locked={"turn": 0, "reach": 0.1}, friction=False, noise=Noise(0.1, drift=0.3, drift_time=2))
    start = Experiment(initial_state=arm.rest_state, duration=2, input=0.1, sample_times=np.linspace(0.1, 1.9, 10))
    limits = {"input_bounds": arm.input_bounds, "constraints": arm.constraints, "hold": [0.4, 0.8, 1.2, 1.6]}
    return Problem(arm.model, arm.parameters, start, {"criterion": "D"} | limits)


def next_samples_of_a_petab_problem(folder=None):
    problem = cf.read_petab(next((Path(__file__).parents[2] / "scripts" / "absorption").glob("*.yaml")))
    done = [recording.experiment for recording in problem.recordings]
    starts = [run.with_sample_times(Free([1, 2, 3, 4], 0.1, run.duration, spacing=1)) for run in done]
    prior = cf.information(problem.model, problem.parameters, done)
    return Problem(problem.model, problem.parameters, starts, {"criterion": "D", "prior": prior})
