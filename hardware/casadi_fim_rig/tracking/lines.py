"""The axis of a marker: a RANSAC line in the plane of the swing, fitted again to its inliers."""

from typing import NamedTuple

import numpy as np

from casadi_fim_rig.tracking.cloud import Voxels

_TRIALS = 48
_REFITS = 2


class Line(NamedTuple):
    start: np.ndarray  # (x, y)
    end: np.ndarray
    inlier_share: float
    widths: np.ndarray  # of the marker, in each third of its length

    @property
    def length(self) -> float:
        return float(np.linalg.norm(self.end - self.start))

    @property
    def angle(self) -> float:
        """From hanging straight down, positive when the end is to the right of the start."""
        dx, dy = self.end - self.start
        return float(np.arctan2(dx, -dy))

    def pointing_away_from(self, point: np.ndarray) -> "Line":
        if np.linalg.norm(self.start - point) <= np.linalg.norm(self.end - point):
            return self
        return Line(self.end, self.start, self.inlier_share, self.widths[::-1])


def fit_line(cluster: Voxels, threshold: float) -> Line:
    points, weights = cluster.centroids[:, :2], cluster.pixels
    inliers = _consensus(points, weights, threshold)
    for _ in range(_REFITS):
        centre = np.average(points[inliers], axis=0, weights=weights[inliers])
        offsets = points - centre
        scatter = (weights[inliers] * offsets[inliers].T) @ offsets[inliers]
        normal, direction = np.linalg.eigh(scatter).eigenvectors.T
        inliers = np.abs(offsets @ normal) <= threshold

    along, across = offsets[inliers] @ direction, offsets[inliers] @ normal
    return Line(
        start=centre + along.min() * direction,
        end=centre + along.max() * direction,
        inlier_share=float(weights[inliers].sum() / weights.sum()),
        widths=_widths(along, across, weights[inliers]),
    )


def _consensus(points: np.ndarray, weights: np.ndarray, threshold: float) -> np.ndarray:
    """The points near the best of some lines through random pairs."""
    # A fixed seed makes the answer depend on the frame alone, so that tracking it again gives the same.
    first, second = points[np.random.default_rng(0).integers(len(points), size=(2, _TRIALS))]
    slopes = np.arctan2(*(second - first).T[::-1])
    normals = np.stack([-np.sin(slopes), np.cos(slopes)], axis=-1)
    near = np.abs(normals @ points.T - np.sum(normals * first, axis=1, keepdims=True)) <= threshold
    return near[np.argmax(near @ weights)]


def _widths(along: np.ndarray, across: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """From the variance, which is w^2 / 12 across an even strip and is steadier than the extremes."""
    third = np.digitize(along, np.linspace(along.min(), along.max(), 4)[1:-1])
    total, first, second = (np.bincount(third, weights * across**power, minlength=3) for power in range(3))
    total = np.maximum(total, 1)
    return np.sqrt(12 * np.maximum(second / total - (first / total) ** 2, 0))
