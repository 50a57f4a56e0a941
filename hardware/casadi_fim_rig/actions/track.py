"""Tracking a run's saved frames again."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from casadi_fim.files.paths import FilePath, as_path
from casadi_fim.files.table import read_table
from casadi_fim_rig.camera.frames import DepthFrame
from casadi_fim_rig.config import Config
from casadi_fim_rig.config_file import read_config
from casadi_fim_rig.errors import RigError, notify
from casadi_fim_rig.runs import layout
from casadi_fim_rig.runs.frame_files import frame_paths, load_frame
from casadi_fim_rig.runs.recorder import Recorder, Run
from casadi_fim_rig.tracking.tracker import Tracker


def track(run: FilePath, out: FilePath, *, config: Config | None = None) -> Run:
    """Write the new run `out` from the frames kept in the folder `run`, with `config` or else that run's own."""
    source = as_path(run)
    camera = layout.check_title(source / layout.COMMANDS)
    paths, commands = frame_paths(source / layout.FRAMES), _commands(source / layout.COMMANDS)
    original = read_config(source / layout.CONFIG)
    config = config or original
    tracker = Tracker(config)
    with Recorder(out, config, camera) as recorder:
        for time, speed in commands:
            recorder.add_command(time, speed)
        for frame in _readable(paths, shift=original.camera.latency - config.camera.latency):
            recorder.add_frame(frame, tracker.track(frame))
    return recorder.run


def _commands(path: Path) -> list[list[float]]:
    table = read_table(path, ["time", "speed"])
    times = table.complete("time")
    if (back := np.flatnonzero(np.diff(times, prepend=0) < 0)).size:
        raise RigError(table.at(back[0], "time goes back. Put the rows in order."))
    return np.column_stack([times, table.complete("speed")]).tolist()


def _readable(paths: list[Path], shift: float) -> Iterator[DepthFrame]:
    """A frame that was damaged, as by a power cut, costs only itself."""
    last, failures = 0.0, []
    for path in paths:
        try:
            frame = load_frame(path)
        except RigError as error:
            failures.append(error)
            continue
        if frame.time + shift >= last:
            last = frame.time + shift
            yield replace(frame, time=last)
    if len(failures) == len(paths):
        raise failures[0]
    if failures:
        notify([f"left out {len(failures)} of {len(paths)} frames. {failures[0]}"])
