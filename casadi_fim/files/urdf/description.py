"""What a URDF file says about its links and joints. Geometry, materials and simulators' extensions are passed over."""

import math
from collections import Counter
from dataclasses import dataclass
from xml.etree.ElementTree import Element

import numpy as np
import scipy  # It loads scipy.spatial, which is slow to import, only when that is used.

from casadi_fim.errors import FimError
from casadi_fim.numerics.values.arrays import Array

MOVING = ("revolute", "continuous", "prismatic")
FREE = ("floating", "planar", "spherical")
MOMENTS = (("ixx", "ixy", "ixz"), ("ixy", "iyy", "iyz"), ("ixz", "iyz", "izz"))

MAX_PARTS = 5000

_EXPAND = "Expand it first, as in `xacro robot.urdf.xacro > robot.urdf`."
_RELATIVE_ROUNDING, _ROUNDING = 1e-12, 1e-15  # Against a link's largest moment; in kg m^2 or kg.


@dataclass(frozen=True)
class Mimic:
    """A joint's position is `multiplier` times that of `leader`, plus `offset`."""

    leader: str
    multiplier: float
    offset: float


@dataclass(frozen=True)
class Joint:
    """`pose` is the 4 by 4 transform from the child's frame, at position zero, to the parent's.

    `limits` holds those of lower, upper, velocity, effort and acceleration that the file gives.
    """

    name: str
    kind: str
    parent: str
    child: str
    pose: Array
    axis: Array
    limits: dict[str, float]
    damping: float
    friction: float
    mimic: Mimic | None

    @property
    def slides(self) -> bool:
        return self.kind == "prismatic"


def read_description(robot: Element) -> tuple[dict[str, Array], list[Joint]]:
    """Each link's pseudo-inertia, and the joints.

    A pseudo-inertia is the integral of (r, 1)(r, 1)' over the mass, so that a pose T turns it into T J T'.
    """
    if robot.tag != "robot":
        raise FimError(f"the root element is <{robot.tag:.40}>, where URDF has <robot>. Convert the model to URDF.")
    macros = [node for node in robot.iter() if node.tag.startswith("xacro:")]
    if macros := macros or [node for node in robot if node.tag in ("include", "macro", "property")]:
        raise FimError(f"this is xacro, not URDF: it holds <{macros[0].tag:.40}>. {_EXPAND}")
    if robot.find("loop_joint") is not None:
        raise FimError("<loop_joint> closes a loop, and only trees are covered. Remove it, and lock that branch.")
    for tag in ("link", "joint"):
        if len(robot.findall(tag)) > MAX_PARTS:
            raise FimError(f"there are more than {MAX_PARTS} {tag}s. Keep only the robot's own.")
        for name, count in Counter(_text(node, "name", f"a {tag}") for node in robot.findall(tag)).items():
            if count > 1:
                raise FimError(f"{count} {tag}s are named {name!r:.60}. Give each its own name.")
    links = {node.attrib["name"]: _pseudo_inertia(node) for node in robot.findall("link")}
    return links, [_joint(node) for node in robot.findall("joint")]


def _pseudo_inertia(link: Element) -> Array:
    place = f"link {link.attrib['name']!r:.60}"
    if (inertial := _only(link, "inertial", place)) is None:
        return np.zeros((4, 4))
    mass, tensor = _number(_required(inertial, "mass", place), "value", place), _required(inertial, "inertia", place)
    inertia = np.array([[_number(tensor, key, place) for key in row] for row in MOMENTS])
    mass, inertia = _without_rounding(np.array(mass)).item(), _without_rounding(inertia)
    if min(mass, *np.diag(inertia)) < 0:
        raise FimError(f"{place} has a negative mass or moment of inertia. Check its <inertial>.")
    central = np.diag([0, 0, 0, mass])
    central[:3, :3] = np.trace(inertia) / 2 * np.eye(3) - inertia
    pose = pose_of(inertial, place)
    return pose @ central @ pose.T


def _without_rounding(values: Array) -> Array:
    """CAD programs write what is left of a sum that should be zero, such as -5e-20."""
    noise = _RELATIVE_ROUNDING * np.abs(values).max()
    return np.where((values >= -max(noise, _ROUNDING)) & (values <= noise), 0.0, values)


def _joint(node: Element) -> Joint:
    place = f"joint {node.attrib['name']!r:.60}"
    if (kind := _text(node, "type", place)) not in (*MOVING, "fixed", *FREE):
        raise FimError(f"{place} has the unknown type {kind!r:.40}. Use one of {', '.join(MOVING)} or fixed.")
    parent, child = (_text(_required(node, tag, place), "link", place) for tag in ("parent", "child"))
    axis, limit, dynamics, mimic = (
        _only(node, tag, place) if kind in MOVING else None for tag in ("axis", "limit", "dynamics", "mimic")
    )
    direction = _numbers(axis, "xyz", place, (1, 0, 0))
    if not direction.any():
        raise FimError(f"{place} has an axis of zero length. Give it a direction.")
    return Joint(
        name=node.attrib["name"],
        kind=kind,
        parent=parent,
        child=child,
        pose=pose_of(node, place),
        axis=direction / math.hypot(*direction),
        limits={} if limit is None else _limits(limit, kind, place),
        damping=_number(dynamics, "damping", place, 0),
        friction=_number(dynamics, "friction", place, 0),
        mimic=None if mimic is None else _mimic(mimic, place),
    )


def _limits(node: Element, kind: str, place: str) -> dict[str, float]:
    ranges = () if kind == "continuous" else ("lower", "upper")
    keys = ("velocity", "effort", "drake:acceleration", "acceleration", *ranges)  # With both, the plain one counts.
    return {key.removeprefix("drake:"): _number(node, key, place) for key in keys if key in node.attrib}


def _mimic(node: Element, place: str) -> Mimic:
    return Mimic(_text(node, "joint", place), _number(node, "multiplier", place, 1), _number(node, "offset", place, 0))


def pose_of(node: Element, place: str) -> Array:
    """The transform that the element's <origin> gives."""
    origin, pose = _only(node, "origin", place), np.eye(4)
    pose[:3, 3] = _numbers(origin, "xyz", place, (0, 0, 0))
    if origin is not None and "quat_xyzw" in origin.attrib:
        quaternion = _numbers(origin, "quat_xyzw", place, (0, 0, 0, 1))
        if "rpy" in origin.attrib or not np.linalg.norm(quaternion):
            raise FimError(f"{place} must have either rpy or a quaternion that is not zero in its <origin>.")
        pose[:3, :3] = scipy.spatial.transform.Rotation.from_quat(quaternion).as_matrix()
    else:
        pose[:3, :3] = scipy.spatial.transform.Rotation.from_euler(
            "xyz", _numbers(origin, "rpy", place, (0, 0, 0))
        ).as_matrix()
    return pose


def _only(node: Element, tag: str, place: str) -> Element | None:
    found = node.findall(tag)
    if len(found) > 1:
        raise FimError(f"{place} has {len(found)} <{tag}> elements. Keep one.")
    return found[0] if found else None


def _required(node: Element, tag: str, place: str) -> Element:
    if (found := _only(node, tag, place)) is None:
        raise FimError(f"{place} has no <{tag}> in its <{node.tag}>. Add it.")
    return found


def _text(node: Element, key: str, place: str) -> str:
    if not (text := node.get(key, "")).strip():
        raise FimError(f"{place} has no {key} in its <{node.tag}>. Add it.")
    if "${" in text or "$(" in text:
        raise FimError(f"this is xacro, not URDF: {place} has {key}={text!r:.60}. {_EXPAND}")
    return text


def _number(node: Element | None, key: str, place: str, default: float | None = None) -> float:
    return _numbers(node, key, place, None if default is None else (default,)).item()


def _numbers(node: Element | None, key: str, place: str, default: tuple[float, ...] | None) -> Array:
    """As many numbers as `default` has, or one that must be there."""
    if node is None or (default is not None and key not in node.attrib):
        return np.array(default, dtype=float)
    text, count = _text(node, key, place), len(default or (0,))
    try:
        values = np.array([float(word) for word in text.split()])
    except ValueError:
        values = np.empty(0)
    if len(values) != count or not (np.abs(values) <= (np.inf if node.tag == "limit" else 1e30)).all():
        wanted = "one finite number" if count == 1 else f"{count} finite numbers between spaces"
        raise FimError(f"{place} has {key}={text!r:.60} in its <{node.tag}>. Write {wanted}, with a decimal point.")
    return values
