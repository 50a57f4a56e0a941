"""The tree of bodies that move: links that fixed and locked joints hold together count as one."""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy  # It loads scipy.spatial, which is slow to import, only when that is used.

from casadi_fim.errors import FimError, FimWarning
from casadi_fim.files.urdf.description import FREE, MOVING, Joint
from casadi_fim.numerics.values.arrays import Array, named_vector

Locked = str | Iterable[str] | Mapping[str, float]

MAX_JOINTS = 64
GROUND = -1

_ROUNDING = 2e-11  # Files give pi/2 to 11 decimals or more. Exact zeros and ones keep the equations short.


@dataclass(frozen=True)
class Body:
    """What `joint` moves. Its frame is that of the joint's child link, and `pose` places it in body `parent`.

    `links` has the pose in that frame of each link that is part of it.
    """

    joint: Joint
    parent: int
    pose: Array
    pseudo_inertia: Array
    links: dict[str, Array]


def moving_bodies(links: dict[str, Array], joints: list[Joint], locked: Locked) -> list[Body]:
    """Parents come before their children, a branch at a time, in the file's order."""
    ordered, held = _from_the_root(links, joints), _held_positions(joints, locked)
    bodies: list[Body] = []
    placed: dict[str, tuple[int, Array]] = {}
    for joint in ordered:
        body, pose = placed.get(joint.parent, (GROUND, np.eye(4)))
        pose = pose @ joint.pose
        if joint.name in held:
            pose = pose @ _displacement(joint, held[joint.name])
        elif joint.kind != "fixed":
            _require_supported(joint)
            bodies.append(Body(joint, body, _snapped(pose), np.zeros((4, 4)), {}))
            body, pose = len(bodies) - 1, np.eye(4)
        placed[joint.child] = body, pose
        if body != GROUND:
            bodies[body].pseudo_inertia[:] += pose @ links[joint.child] @ pose.T
            bodies[body].links[joint.child] = pose
    if not bodies:
        raise FimError("no joint moves. A model needs a revolute, continuous or prismatic joint that is not locked.")
    if len(bodies) > MAX_JOINTS:
        raise FimError(f"{len(bodies)} joints move, and the limit is {MAX_JOINTS}. Hold some with locked=.")
    return bodies


def typical_length(bodies: Sequence[Body]) -> float:
    """The longest distance from one joint to the next, or a metre if there is none."""
    return float(max((np.linalg.norm(body.pose[:3, 3]) for body in bodies if body.parent != GROUND), default=0) or 1)


def _from_the_root(links: dict[str, Array], joints: list[Joint]) -> list[Joint]:
    below: dict[str, list[Joint]] = defaultdict(list)
    above: dict[str, Joint] = {}
    for joint in joints:
        for link in (joint.parent, joint.child):
            if link not in links:
                raise FimError(f"joint {joint.name!r:.60} names the link {link!r:.60}, which the file lacks. Add it.")
        if (other := above.setdefault(joint.child, joint)) is not joint:
            raise FimError(
                f"joints {other.name!r:.60} and {joint.name!r:.60} close a loop at link {joint.child!r:.60}, "
                "and only trees are covered. Remove one."
            )
        below[joint.parent].append(joint)
    roots = [link for link in links if link not in above]
    if len(roots) > 1:
        raise FimError(f"no joints connect the links {roots[0]!r:.60} and {roots[1]!r:.60}. Join them, or remove one.")
    ordered, waiting = [], below[roots[0]][::-1] if roots else []
    while waiting:
        ordered.append(joint := waiting.pop())
        waiting += below[joint.child][::-1]
    if apart := {joint.name for joint in joints} - {joint.name for joint in ordered}:
        raise FimError(f"the joints {', '.join(sorted(apart)):.200} form a loop, and only trees are covered.")
    return ordered


def _held_positions(joints: list[Joint], locked: Locked) -> dict[str, float]:
    """Those of the locked joints, and of the joints that mimic them."""
    by_name = {joint.name: joint for joint in joints}
    names = list(locked) if isinstance(locked, Iterable) and not isinstance(locked, str) else [locked]
    for name in names:
        if not isinstance(name, str) or name not in by_name:
            known = ", ".join(joint.name for joint in joints if joint.kind != "fixed")
            raise FimError(f"locked names {name!r:.60}, but the joints that can move are {known:.1000}.")
    held = dict.fromkeys(map(str, names), 0.0)
    if isinstance(locked, Mapping):
        held = dict(zip(held, named_vector(dict(locked), "locked", list(held)).tolist(), strict=True))
    given = set(held) if isinstance(locked, Mapping) else set()
    followers: dict[str, list[Joint]] = defaultdict(list)
    for joint in joints:
        if joint.mimic and joint.name not in given:
            followers[joint.mimic.leader].append(joint)
    waiting = sorted(held, key=lambda name: by_name[name].mimic is None)
    while waiting:
        for joint in followers.pop(leader := waiting.pop(), []):
            assert joint.mimic
            held[joint.name] = joint.mimic.multiplier * held[leader] + joint.mimic.offset
            waiting.append(joint.name)
    for name, position in held.items():
        _check_position(by_name[name], position)
    return held


def _check_position(joint: Joint, position: float) -> None:
    if joint.kind not in MOVING and position:
        raise FimError(f"joint {joint.name!r:.60} is {joint.kind}, so can only be locked at 0. Move its <origin>.")
    low, high = joint.limits.get("lower", 0), joint.limits.get("upper", 0)
    if low < high and not low <= position <= high:
        warnings.warn(
            f"Joint {joint.name} is locked at {position:g}, outside its range of {low:g} to {high:g}. "
            "Give its position as locked={name: position}.",
            FimWarning,
            stacklevel=5,
        )


def _require_supported(joint: Joint) -> None:
    if joint.kind in FREE:
        raise FimError(
            f"joint {joint.name!r:.60} is {joint.kind}, and floating bases and joints with several degrees of freedom "
            f"are not covered. If it is held still, pass locked=[{joint.name!r:.60}]."
        )
    if joint.mimic:
        raise FimError(
            f"joint {joint.name!r:.60} mimics {joint.mimic.leader!r:.60}, and coupled joints are not covered. "
            f"Hold them with locked=[{joint.mimic.leader!r:.60}, {joint.name!r:.60}]."
        )


def _displacement(joint: Joint, position: float) -> Array:
    pose = np.eye(4)
    if joint.slides:
        pose[:3, 3] = position * joint.axis
    else:
        pose[:3, :3] = scipy.spatial.transform.Rotation.from_rotvec(position * joint.axis).as_matrix()
    return pose


def _snapped(pose: Array) -> Array:
    return np.where(np.abs(pose - pose.round()) < _ROUNDING, pose.round(), pose)
