"""Euclidean clusters."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from casadi_fim_rig.config import Tracking
from casadi_fim_rig.tracking.cloud import Voxels


def find_clusters(voxels: Voxels, settings: Tracking) -> list[Voxels]:
    """Groups of a plausible size that no gap wider than the tolerance divides, the largest first."""
    count = len(voxels.pixels)
    if count == 0:
        return []
    pairs = KDTree(voxels.centroids).query_pairs(settings.cluster_tolerance, output_type="ndarray")
    neighbours = coo_array((np.ones(len(pairs), dtype=bool), tuple(pairs.T)), shape=(count, count))
    _, labels = connected_components(neighbours, directed=False)
    sizes = np.bincount(labels)
    plausible = np.flatnonzero((sizes >= settings.fewest_voxels) & (sizes <= settings.most_voxels))
    # Pixels measure size better than voxels, of which a surface on a boundary of the grid fills two layers.
    clusters = sorted((voxels.select(labels == label) for label in plausible), key=lambda found: -found.pixels.sum())
    return clusters[:1] + [cluster for cluster in clusters[1:] if not _is_behind(cluster, clusters[0], settings)]


def _is_behind(cluster: Voxels, robot: Voxels, settings: Tracking) -> bool:
    """The robot's side is seen at a glancing angle, so its points are sparse and can form a cluster of their own."""
    outline = robot.centroids[:, :2]
    low, high = outline.min(axis=0) - settings.cluster_tolerance, outline.max(axis=0) + settings.cluster_tolerance
    return bool(np.all((cluster.centroids[:, :2] >= low) & (cluster.centroids[:, :2] <= high)))
