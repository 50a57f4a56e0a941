"""The user's file, with the inertial and friction values of a set of parameters."""

import itertools
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from xml.etree.ElementTree import Element

import casadi as ca
import numpy as np

from casadi_fim.errors import FimError, FimWarning
from casadi_fim.files.atomic import write_atomically
from casadi_fim.files.paths import FilePath
from casadi_fim.files.urdf.base_parameters import BaseParameters
from casadi_fim.files.urdf.description import MOMENTS, pose_of, read_description
from casadi_fim.files.urdf.drives import DriveTerm
from casadi_fim.files.urdf.mechanism import Mechanism
from casadi_fim.files.urdf.newton_euler import pseudo_inertia_of
from casadi_fim.files.urdf.physical import PhysicalParameters
from casadi_fim.files.urdf.writing.inertials import possible_bodies, shared_out
from casadi_fim.files.urdf.writing.text import XmlText
from casadi_fim.numerics.values.arrays import Array

Attributes = Mapping[str, Array | float]

_ROUNDING = 1e-12  # Of the largest number of a kind. A number that changes by less keeps its text.
_LARGEST = 1e30  # That the reader takes.


@dataclass(frozen=True)
class Source:
    """A file as it was read. A pipe cannot be read twice, so it has no `data`."""

    data: bytes | None
    root: Element


def write_robot(
    path: FilePath, source: Source, mechanism: Mechanism, kind: BaseParameters | PhysicalParameters, values: Array
) -> dict[str, float]:
    """Returns the values for which URDF has no place."""
    if source.data is None:
        raise FimError("This robot was read from a pipe, so its text was not kept. Save it as a file, and read that.")
    standard, count = ca.evalf(kind.standard(ca.SX(values))).full().ravel(), mechanism.inertial_count
    if not (np.abs(standard) < _LARGEST).all():
        raise FimError("These parameters give masses, inertias or friction too large for a file. Check the fit.")
    if isinstance(kind, BaseParameters):
        standard[:count] = possible_bodies(mechanism, kind, values)
    text, (links, _) = XmlText(source.data, source.root), read_description(source.root)
    elements = {(node.tag, node.get("name")): node for node in source.root}
    for body, own in zip(mechanism.bodies, standard[:count].reshape(-1, 10), strict=True):
        wanted = pseudo_inertia_of(own)
        if np.abs(wanted - body.pseudo_inertia).max() > _ROUNDING * np.abs(wanted[:3, :3]).max():
            for name, pseudo_inertia in shared_out(body, links, wanted).items():
                _write_inertial(text, elements["link", name], pseudo_inertia)
    drives = list(zip(mechanism.drives.terms, standard[count:].tolist(), strict=True))
    for index, body in enumerate(mechanism.bodies):
        friction = {t.attribute: value for t, value in drives if t.attribute and t.joint == index and value != t.value}
        _write(text, elements["joint", body.joint.name], "dynamics", friction)
    write_atomically(path, text.encoded())
    return _left_out(drives)


def _write_inertial(text: XmlText, link: Element, pseudo_inertia: Array) -> None:
    """The inertia is given in the axes that the file chose for it."""
    mass, inertial = pseudo_inertia[3, 3], link.find("inertial")
    centre, axes = pseudo_inertia[:3, 3] / mass, np.eye(3) if inertial is None else pose_of(inertial, "")[:3, :3]
    second = axes.T @ (pseudo_inertia[:3, :3] - mass * np.outer(centre, centre)) @ axes
    inertia = np.trace(second) * np.eye(3) - second
    moments = {MOMENTS[i][j]: inertia[i, j] for i, j in itertools.combinations_with_replacement(range(3), 2)}
    children: dict[str, Attributes] = {"origin": {"xyz": centre}, "mass": {"value": mass}, "inertia": moments}
    if inertial is None:
        text.add(link, f"<inertial>{''.join(itertools.starmap(_markup, children.items()))}</inertial>")
    else:
        for tag, attributes in children.items():
            _write(text, inertial, tag, attributes)


def _write(text: XmlText, parent: Element, tag: str, attributes: Attributes) -> None:
    """Into the child with this tag, which is made if there is none and it would hold more than zeros."""
    largest = max((np.abs(numbers).max() for numbers in attributes.values()), default=0)
    if (element := parent.find(tag)) is None:
        if largest:
            text.add(parent, _markup(tag, attributes))
        return
    for key, numbers in attributes.items():
        old = np.array([float(word) for word in element.get(key, "0").split()])
        if np.abs(numbers - old).max() > _ROUNDING * largest:
            text.set(element, key, _words(numbers))


def _markup(tag: str, attributes: Attributes) -> str:
    return "<" + " ".join([tag, *(f'{key}="{_words(numbers)}"' for key, numbers in attributes.items())]) + "/>"


def _words(numbers: Array | float) -> str:
    return " ".join(f"{number + 0.0:.15g}" for number in np.ravel(numbers).tolist())


def _left_out(drives: list[tuple[DriveTerm, float]]) -> dict[str, float]:
    def notify(message: str, values: dict[str, float]) -> None:
        if values:
            listed = ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
            warnings.warn(message.format(listed), FimWarning, stacklevel=5)

    notify(
        "The file has negative friction, which a simulator may refuse: {}. Fit with the robot's bounds to avoid it.",
        {term.name: value for term, value in drives if term.attribute and value < 0},
    )
    left_out = {term.name: value for term, value in drives if not term.attribute and value}
    notify(
        "URDF has no place for motors' inertia, coupled motors' friction or torque offsets, so the file lacks {}. "
        "Give them to your simulator in its own way.",
        left_out,
    )
    return left_out
