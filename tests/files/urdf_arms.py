"""A small arm, a motion in closed form, and the torques along it."""

import casadi as ca
import numpy as np

import casadi_fim as cf

ARM = """<?xml version="1.0"?>
<robot name="boom">
  <link name="floor"/>
  <link name="turret">
    <inertial>
      <mass value="4"/>
      <inertia ixx="0.03" iyy="0.03" izz="0.02" ixy="0" ixz="0" iyz="0"/>
    </inertial>
  </link>
  <link name="boom"><inertial><origin xyz="0.2 0 0" rpy="0.3 0 0.1"/><mass value="2"/>
    <inertia ixx="0.004" iyy="0.03" izz="0.031" ixy="0" ixz="0" iyz="0"/></inertial></link>
  <link name="hand"><inertial><origin xyz="0.05 0 0.02"/><mass value="0.8"/>
    <inertia ixx="0.001" iyy="0.002" izz="0.002" ixy="0" ixz="0" iyz="0"/></inertial></link>
  <joint name="turn" type="continuous"><parent link="floor"/><child link="turret"/><axis xyz="0 0 1"/>
    <limit velocity="4" effort="10"/><dynamics damping="0.4" friction="0.3"/></joint>
  <joint name="lift" type="revolute"><parent link="turret"/><child link="boom"/><origin xyz="0 0 0.5"/>
    <axis xyz="0 -1 0"/><limit lower="-1.2" upper="1.2" velocity="4" effort="15"/><dynamics damping="0.5"/></joint>
  <joint name="reach" type="prismatic"><parent link="boom"/><child link="hand"/><origin xyz="0.3 0 0"/>
    <axis xyz="1 0 0"/><limit lower="-0.3" upper="0.3" velocity="1" effort="20"/></joint>
</robot>
"""
COUPLED = [[50, 0, 0], [0, -80, 0], [0, 300, 600]]


def read(folder, text=ARM, **options):
    (folder / "robot.urdf").write_bytes(text.encode() if isinstance(text, str) else text)
    return cf.read_urdf(folder / "robot.urdf", **options)


def motion(times, sizes=(1.0, 0.6, 0.15), seed=0):
    """Positions, speeds and accelerations: two slow waves for each joint, and a small, quick one."""
    rng, shape = np.random.default_rng(seed), (3, len(sizes))
    rates = 2 * np.pi * np.c_[[0.2, 0.5, 2.5]] * rng.uniform(0.8, 1.2, shape)
    phases, heights = rates * times[:, None, None] + rng.uniform(0, 6, shape), np.outer([1, 0.4, 0.005], sizes)
    return np.array([(heights * rates**k * np.sin(phases + k * np.pi / 2)).sum(axis=1) for k in range(3)])


def torques(robot, along, parameters=None):
    values = robot.parameters if parameters is None else parameters
    return robot.model.output(0, np.hstack(along[:2]).T, along[2].T, values).full().T


def anywhere(robot):
    return np.random.default_rng(0).uniform(-2, 2, (3, 30, len(robot.joint_names)))


def least_inertia(model, states, parameters):
    """The mass matrix's least eigenvalue in any of these states."""
    needed = model.output(0, model.states, model.inputs, parameters)
    mass = ca.Function("mass", [model.states], [ca.jacobian(needed, model.inputs)])
    return min(np.linalg.eigvalsh(mass(state).full())[0] for state in states)
