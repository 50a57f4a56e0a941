"""Random robots, as URDF text and as torques from Lagrange's equations, which share nothing with the reader."""

import casadi as ca
import numpy as np


def words(numbers):
    return " ".join(map(repr, np.ravel(numbers).tolist()))


def turn(axis, angle):
    cross = ca.skew(ca.DM(axis) / np.linalg.norm(axis))
    return ca.DM.eye(3) + ca.sin(angle) * cross + (1 - ca.cos(angle)) * cross @ cross


def roll_pitch_yaw(angles):
    return turn([0, 0, 1], angles[2]) @ turn([0, 1, 0], angles[1]) @ turn([1, 0, 0], angles[0])


class RandomTree:
    """Joint i carries link i + 1. Half of the robots are built square, as real ones are."""

    def __init__(self, seed, count=6):
        rng = np.random.default_rng(seed)
        self.joints = []
        for index in range(count):
            square = seed % 2
            self.joints.append(
                {
                    "kind": rng.choice(["revolute", "continuous", "prismatic", "fixed"][: 4 if index > 2 else 3]),
                    "parent": rng.integers(max(0, index - 1), index + 1),
                    "xyz": rng.uniform(-0.5, 0.5, 3) * (rng.integers(0, 2, 3) if square else 1),
                    "rpy": rng.integers(-1, 3, 3) * np.pi / 2 if square else rng.uniform(-3, 3, 3),
                    "axis": np.eye(3)[rng.integers(3)] * rng.choice([-1, 1]) if square else rng.normal(size=3),
                }
            )
        self.order = rng.permutation(count)
        self.weigh(rng)

    def weigh(self, rng):
        for joint in self.joints:
            root = rng.normal(0, 0.2, (3, 3))
            joint.update(mass=rng.uniform(0.5, 3), centre=rng.normal(0, 0.2, 3), tilt=rng.uniform(-3, 3, 3))
            joint.update(inertia=root @ root.T)

    def write(self, path):
        text = '<robot name="tree"><link name="link0"/>'
        for index in self.order:
            joint = self.joints[index]
            moments = " ".join(
                f'i{"xyz"[i]}{"xyz"[j]}="{words(joint["inertia"][i, j])}"' for i in range(3) for j in range(i, 3)
            )
            text += f"""
            <joint name="j{index}" type="{joint["kind"]}">
              <parent link="link{joint["parent"]}"/><child link="link{index + 1}"/>
              <origin xyz="{words(joint["xyz"])}" rpy="{words(joint["rpy"])}"/><axis xyz="{words(joint["axis"])}"/>
              <limit lower="-1" upper="2" velocity="3" effort="40"/>
            </joint>
            <link name="link{index + 1}"><inertial>
              <origin xyz="{words(joint["centre"])}" rpy="{words(joint["tilt"])}"/>
              <mass value="{joint["mass"]}"/><inertia {moments}/>
            </inertial></link>"""
        path.write_text(text + "</robot>")
        return path

    def torques(self, names, locked, gravity=(0, 0, -9.81)):
        """A function of the named joints' positions, speeds and accelerations."""
        q, qd, qdd = (ca.SX.sym(name, len(names)) for name in ("q", "qd", "qdd"))
        positions = dict(zip(names, ca.vertsplit(q), strict=True)) | locked
        frames, lagrangian = [(ca.SX.eye(3), ca.SX.zeros(3))], 0
        for index, joint in enumerate(self.joints):
            rotation, origin = frames[joint["parent"]]
            rotation, origin = rotation @ roll_pitch_yaw(joint["rpy"]), origin + rotation @ joint["xyz"]
            if joint["kind"] == "prismatic":
                origin = origin + rotation @ (joint["axis"] / np.linalg.norm(joint["axis"])) * positions[f"j{index}"]
            elif joint["kind"] != "fixed":
                rotation = rotation @ turn(joint["axis"], positions[f"j{index}"])
            frames.append((rotation, origin))
            centre, axes = origin + rotation @ joint["centre"], rotation @ roll_pitch_yaw(joint["tilt"])
            w = ca.inv_skew(axes.T @ ca.reshape(ca.jtimes(ca.vec(axes), q, qd), 3, 3))
            lagrangian += joint["mass"] * (ca.sumsqr(ca.jtimes(centre, q, qd)) / 2 + ca.dot(ca.DM(gravity), centre))
            lagrangian += ca.bilin(ca.DM(joint["inertia"]), w, w) / 2
        momentum_rate = ca.jtimes(ca.gradient(lagrangian, qd), ca.vertcat(q, qd), ca.vertcat(qd, qdd))
        return ca.Function("torques", [q, qd, qdd], [momentum_rate - ca.gradient(lagrangian, q)])
