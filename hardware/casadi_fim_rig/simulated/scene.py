"""Depth images of the rig, by casting each pixel's ray at a few boxes."""

import itertools
from typing import NamedTuple

import numpy as np

from casadi_fim_rig.camera.frames import HEIGHT, WIDTH, Intrinsics, depths_inside, orientation
from casadi_fim_rig.config import Camera

INTRINSICS = Intrinsics(fx=365.456, fy=365.456, cx=254.878, cy=205.395)
_JOINT_SPACING = 0.2796
_CEILING = 0.17
_DEPTH_NOISE = 1.8  # mm
_EDGE_BLUR = 0.4  # pixels by which a ray strays, which makes outlines flicker
_INVALID_SHARE = 0.005


class Part(NamedTuple):
    """Opposite corners of a box, measured from its pivot while it hangs straight down."""

    low: tuple[float, float, float]
    high: tuple[float, float, float]


_ROOM = Part((-4.0, -2.3, -1.5), (4.0, _CEILING, 6.0))
# The links themselves are transparent, and the camera sees only their markers.
ROBOT = Part((-0.11, 0.02, -0.19), (0.11, _CEILING, -0.01))
MARKER_1 = Part((-0.02225, -0.235, -0.003), (0.02225, -0.05, 0.0))
MARKER_2 = Part((-0.01905, -0.285, 0.017), (0.01905, -0.05, 0.02))


class Scene:
    def __init__(self, camera: Camera, seed: int = 0) -> None:
        self._origin, self._axes = np.array(camera.position), orientation(camera)
        self._random = np.random.default_rng(seed)
        rays = self._rays(*np.indices((HEIGHT, WIDTH)))
        _, room = depths_inside(self._origin, rays, *np.array(_ROOM))
        self._background = (1000 * room).astype(np.float32)
        # Fresh noise for every pixel would take longer than tracking does, so frames take stretches of one supply.
        self._noise = self._random.normal(0, _DEPTH_NOISE, 4 * HEIGHT * WIDTH).astype(np.float32)

    def render(self, cart: float, angle1: float, angle2: float, hide_marker: bool = False) -> np.ndarray:
        """A mirrored, noisy image in millimetres, with some pixels zero and some NaN."""
        depth = self._background.copy()
        pivot = np.array([cart, 0.0, 0.0])
        self.draw(depth, ROBOT, pivot, 0.0)
        self.draw(depth, MARKER_1, pivot, angle1)
        if not hide_marker:
            self.draw(depth, MARKER_2, pivot + _JOINT_SPACING * np.array([np.sin(angle1), -np.cos(angle1), 0]), angle2)
        first = self._random.integers(self._noise.size - depth.size)
        depth += self._noise[first : first + depth.size].reshape(depth.shape)
        depth[(depth < 500) | (depth > 4500)] = 0
        invalid = self._random.integers(depth.size, size=int(_INVALID_SHARE * depth.size))
        depth.flat[invalid] = [0, 0, np.nan]
        return depth

    def draw(self, depth: np.ndarray, part: Part, pivot: np.ndarray, angle: float) -> None:
        """Put a part into an image, wherever it is nearer than what is there."""
        cos, sin = np.cos(angle), np.sin(angle)
        turn = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
        window = self._window(pivot + np.array(list(itertools.product(*zip(*part, strict=True)))) @ turn.T)
        pixels = np.mgrid[window]
        rays = self._rays(*(pixels + self._random.normal(0, _EDGE_BLUR, pixels.shape)))
        enter, leave = depths_inside((self._origin - pivot) @ turn, rays @ turn, *np.array(part))
        depth[window] = np.fmin(depth[window], np.where((enter > 0) & (enter < leave), 1000 * enter, np.nan))

    # The lens is worked out here afresh, so that a wrong sign in the tracker cannot cancel against itself.
    def _rays(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        fx, fy, cx, cy = INTRINSICS
        seen = np.stack([(cx - columns - 0.5) / fx, (cy - rows - 0.5) / fy, np.full(rows.shape, -1.0)], axis=-1)
        return seen @ self._axes.T

    def _window(self, corners: np.ndarray) -> tuple[slice, slice]:
        """The rows and columns that can show what lies between the corners."""
        fx, fy, cx, cy = INTRINSICS
        right, up, back = ((corners - self._origin) @ self._axes).T
        distance = np.maximum(-back, 0.01)
        return _span(cy - fy * up / distance, HEIGHT), _span(cx - fx * right / distance, WIDTH)


def _span(pixels: np.ndarray, size: int) -> slice:
    return slice(*np.clip([int(pixels.min()) - 2, int(pixels.max()) + 3], 0, size).tolist())
