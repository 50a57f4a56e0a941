"""Which cluster is which, and whether the three can be trusted to be a robot with two links hanging from it."""

import numpy as np
from scipy.optimize import nnls

from casadi_fim_rig.config import Tracking
from casadi_fim_rig.tracking.cloud import Voxels
from casadi_fim_rig.tracking.lines import Line, fit_line

_LEAST_INLIER_SHARE = 0.9
_LEAST_SLENDERNESS = 2.5  # length over width
_LEAST_EVENNESS = 0.8  # narrowest third over widest: a marker covered along one side leans the other way


class BadFrame(Exception):
    """A frame gives no angles. The message is the reason, and has no commas, to keep a CSV row plain."""


def find_links(clusters: list[Voxels], settings: Tracking) -> tuple[Line, Line]:
    """The lines of links 1 and 2, each pointing away from its pivot. The first cluster is the robot."""
    if len(clusters) != 3:
        raise BadFrame(f"{len(clusters)} cluster{'' if len(clusters) == 1 else 's'} instead of 3")
    if any(cluster.at_edge.any() for cluster in clusters) or any(link.at_top.any() for link in clusters[1:]):
        raise BadFrame("the pendulum reaches the edge of the image or of the box")
    if abs(clusters[1].centre()[2] - clusters[2].centre()[2]) > settings.joint_gap / 2:
        raise BadFrame("the markers are not in one plane")
    robot = clusters[0].centroids[:, :2]
    centre = clusters[0].centre()[:2]

    # Link 1 is the one nearer the robot. Taking the higher one would fail once it swings past the horizontal.
    lines = [fit_line(cluster, settings.line_threshold).pointing_away_from(centre) for cluster in clusters[1:]]
    first, second = sorted(lines, key=lambda line: float(np.linalg.norm(line.start - centre)))
    second = second.pointing_away_from(first.end)
    for number, line in enumerate((first, second), start=1):
        _check_marker(number, line, settings)

    if np.linalg.norm(robot - first.start, axis=1).min() > settings.joint_gap:
        raise BadFrame("link 1 does not hang from the robot")
    if np.linalg.norm(second.start - first.end) > settings.joint_gap or _miss(first, second) > settings.line_threshold:
        raise BadFrame("link 2 does not hang from link 1")
    # Folded right back, link 2 reaches the robot as link 1 does, and the chain reads as well in the other order.
    if np.linalg.norm(robot - second.end, axis=1).min() <= settings.joint_gap:
        raise BadFrame("either marker could be link 1")
    if np.linalg.norm(second.end - first.end) < np.linalg.norm(second.start - first.end) + second.length / 4:
        raise BadFrame("either end of link 2 could be its pivot")
    return first, second


def _miss(first: Line, second: Line) -> float:
    """How near the axes come between the first marker's end and the second's start, where the joint must be."""
    return float(
        nnls(np.column_stack([first.end - first.start, second.end - second.start]), second.start - first.end)[1]
    )


def _check_marker(number: int, line: Line, settings: Tracking) -> None:
    if line.inlier_share < _LEAST_INLIER_SHARE:
        raise BadFrame(f"marker {number} is bent or wider than twice the line threshold")
    if line.length < max(settings.shortest_marker, _LEAST_SLENDERNESS * line.widths.max()):
        raise BadFrame(f"marker {number} is too short or partly hidden")
    if line.widths.min() < _LEAST_EVENNESS * line.widths.max():
        raise BadFrame(f"marker {number} is uneven or partly hidden")
