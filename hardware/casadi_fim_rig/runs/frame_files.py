"""Depth frames on disk: one NumPy archive each, holding plain arrays."""

import os
import zipfile
import zlib
from pathlib import Path

import numpy as np

from casadi_fim_rig.camera.frames import HEIGHT, WIDTH, DepthFrame, Intrinsics
from casadi_fim_rig.errors import RigError
from casadi_fim_rig.runs.layout import FORMAT, check_format, writing

_SHAPES = {"depth": (HEIGHT, WIDTH), "time": (), "sequence": (), "intrinsics": (4,)}
_LARGEST = 16 * HEIGHT * WIDTH  # bytes, unpacked


def save_frame(folder: Path, number: int, frame: DepthFrame) -> None:
    path = folder / f"{number:06d}.npz"
    draft = path.with_suffix(".part")  # so that a crash leaves no half frame under a frame's name
    with writing(path):
        try:
            with draft.open("xb") as file:
                np.savez(file, format=FORMAT, **{name: getattr(frame, name) for name in _SHAPES})
            os.replace(draft, path)
        finally:
            draft.unlink(missing_ok=True)


def frame_paths(folder: Path) -> list[Path]:
    if paths := sorted(folder.glob("[0-9]*.npz")):
        return paths
    raise RigError(f"there are no depth frames in {folder}; they are saved only by `run --keep-frames`")


def load_frame(path: Path) -> DepthFrame:
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > _LARGEST:
                raise ValueError("it is too large")
        with np.load(path, allow_pickle=False) as arrays:
            check_format(int(arrays["format"]), path)
            depth, time, sequence, lens = (arrays[name].reshape(shape) for name, shape in _SHAPES.items())
        if not (np.isfinite([time, *lens]).all() and lens.min() > 0):
            raise ValueError("its time or its lens is not valid")
        return DepthFrame(depth.astype(np.float32), float(time), int(sequence), Intrinsics(*lens.tolist()))
    except (OSError, EOFError, KeyError, MemoryError, TypeError, ValueError, zipfile.BadZipFile, zlib.error) as error:
        raise RigError(f"{path} is not a depth frame that can be read ({error})") from error
