"""What describes one rig: its radio, limits, camera pose, box and tracker settings.

The rig's axes: x along the track, to the right as the camera sees it; y up; z toward the camera. The origin is the
upper pivot at the start of a run. Lengths are in metres.
"""

from dataclasses import dataclass, field, fields
from typing import Any

from casadi_fim_rig.camera.driver import PIPELINES
from casadi_fim_rig.errors import RigError
from casadi_fim_rig.robot.protocol import TOP_SPEED


@dataclass(frozen=True)
class _Section:
    """Checks each value against the kind of its default. A number must be positive unless it is `_signed`."""

    def __post_init__(self) -> None:
        for item in fields(self):
            value, default = getattr(self, item.name), item.default
            if isinstance(default, tuple):
                wanted = f"a list of {len(default)} numbers"
                good = isinstance(value, list | tuple) and len(value) == len(default) and all(map(_is_number, value))
            elif choices := item.metadata.get("choices"):
                wanted, good = "one of " + ", ".join(f'"{choice}"' for choice in choices), value in choices
            elif item.metadata.get("signed"):
                wanted, good = "a number", _is_number(value)
            elif isinstance(default, int):
                wanted, good = "a positive whole number", _is_number(value) and value > 0 and value == int(value)
            else:
                wanted, good = "a positive number", _is_number(value) and value > 0
            self._require(good, item.name, wanted)
            kind: Any = type(default)
            object.__setattr__(self, item.name, tuple(map(float, value)) if isinstance(default, tuple) else kind(value))

    def _require(self, good: bool, name: str, wanted: str) -> None:
        if not good:
            raise RigError(f"{name} must be {wanted}, not {getattr(self, name)!r}")


def _signed(default: float) -> Any:
    return field(default=default, metadata={"signed": True})


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e12  # false for NaN


@dataclass(frozen=True)
class Radio(_Section):
    baud_rate: int = 115200


@dataclass(frozen=True)
class Limits(_Section):
    speed: float = 1.0
    acceleration: float = 3.0
    travel: float = 1.0  # either way from the start

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require(self.speed <= TOP_SPEED, "speed", f"at most {TOP_SPEED}, which is all that a packet holds")


@dataclass(frozen=True)
class Camera(_Section):
    position: tuple[float, float, float] = (0.0, -0.25, 1.8)
    yaw_degrees: float = _signed(0.0)  # turned to its left
    pitch_degrees: float = _signed(0.0)  # tilted up
    roll_degrees: float = _signed(0.0)  # anticlockwise, seen from behind
    latency: float = _signed(0.0)  # s by which the frames lag the commands
    timeout: float = 0.5  # s without a frame before the camera counts as lost
    pipeline: str = field(default="auto", metadata={"choices": ("auto", *PIPELINES)})  # what works out the depth

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require(0 <= self.latency <= 1, "latency", "from 0 to 1 s")


@dataclass(frozen=True)
class Box(_Section):
    x: tuple[float, float] = (-1.7, 1.7)
    y: tuple[float, float] = (-0.9, 0.14)  # up to just below the surface that the robot hangs from
    z: tuple[float, float] = (-0.5, 0.5)

    def __post_init__(self) -> None:
        super().__post_init__()
        for axis in "xyz":
            low, high = getattr(self, axis)
            self._require(low < high, axis, "[low, high] with low below high")


@dataclass(frozen=True)
class Tracking(_Section):
    voxel_size: float = 0.0075
    cluster_tolerance: float = 0.013
    fewest_voxels: int = 50
    most_voxels: int = 2500
    line_threshold: float = 0.03  # must exceed a marker's half-width
    shortest_marker: float = 0.13
    joint_gap: float = 0.15  # from a marker's upper end to the part that it hangs from

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require(self.voxel_size >= 0.001, "voxel_size", "at least 0.001 m")
        self._require(1 < self.cluster_tolerance / self.voxel_size <= 10, "cluster_tolerance", "1 to 10 voxel sizes")
        self._require(10 <= self.fewest_voxels < self.most_voxels, "fewest_voxels", "from 10 to below most_voxels")


@dataclass(frozen=True)
class Config:
    """A rig's settings. `Config()` holds the defaults, and `read_config` reads a TOML file."""

    radio: Radio = Radio()
    limits: Limits = Limits()
    camera: Camera = Camera()
    box: Box = Box()
    tracking: Tracking = Tracking()
