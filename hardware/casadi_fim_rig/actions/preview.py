"""A picture of what the tracker sees, for setting up the camera and the box."""

from typing import Any

import numpy as np

from casadi_fim.files.paths import FilePath, as_path
from casadi_fim_rig.camera.frames import DepthFrame
from casadi_fim_rig.camera.kinect import Kinect
from casadi_fim_rig.config import Box, Config
from casadi_fim_rig.pictures import new_figure, save_figure
from casadi_fim_rig.runs.frame_files import load_frame
from casadi_fim_rig.tracking.tracker import Measurement, Sighting, Tracker


def preview(out: FilePath, *, frame: FilePath | None = None, config: Config | None = None) -> Measurement:
    """Draw the camera's next frame, or the saved one `frame`, in the image file `out`."""
    config = config or Config()
    if frame is None:
        with Kinect(config) as camera:
            image = camera.read()
    else:
        image = load_frame(as_path(frame))
    sighting = Tracker(config).sight(image)

    figure = new_figure(12, 7)
    panels = figure.subplot_mosaic([["depth", "front"], ["top", "front"]])
    _draw_depth(panels["depth"], image)
    _draw_from_above(panels["top"], sighting, config.box)
    _draw_from_the_front(panels["front"], sighting)
    figure.suptitle(str(sighting.measurement))
    save_figure(figure, out)
    return sighting.measurement


def _draw_depth(axes: Any, frame: DepthFrame) -> None:
    shown = axes.imshow(np.where(frame.depth > 0, frame.depth / 1000, np.nan), vmin=0.5, vmax=4.5)
    axes.invert_xaxis()  # undoes the mirror
    axes.set(title="Depth image", xlabel="column", ylabel="row")
    axes.figure.colorbar(shown, ax=axes, label="depth (m)")


def _draw_from_above(axes: Any, sighting: Sighting, box: Box) -> None:
    _draw_points(axes, sighting, upward=2)
    axes.set(title="The box from above", xlim=box.x, ylim=box.z[::-1], ylabel="z (m)")


def _draw_from_the_front(axes: Any, sighting: Sighting) -> None:
    _draw_points(axes, sighting, upward=1)
    for link, style, name in zip(sighting.links, ("k-", "k--"), ("link 1", "link 2"), strict=False):
        axes.plot(*np.transpose([link.start, link.end]), style, label=name)
    axes.set(title="Clusters and fitted lines", ylabel="y (m)", adjustable="datalim")
    axes.legend(markerscale=3, loc="lower right")


def _draw_points(axes: Any, sighting: Sighting, upward: int) -> None:
    axes.plot(*sighting.voxels.centroids[:, [0, upward]].T, ".", color="0.75", markersize=3, label="in no cluster")
    for number, cluster in enumerate(sighting.clusters[:10], start=1):
        label = f"cluster {number}: {len(cluster.pixels)} voxels"
        axes.plot(*cluster.centroids[:, [0, upward]].T, ".", markersize=3, label=label)
    axes.set(xlabel="x (m)", aspect="equal")
