"""Choosing a depth pipeline, by opening the Kinect in a process that may crash."""

import subprocess
import sys
from typing import Any, NamedTuple

from casadi_fim_rig.camera import driver as steps
from casadi_fim_rig.errors import RigError, notify

_OPEN_TIMEOUT = 30.0
_CAUSES = {  # by the last stage reached
    "": "the Kinect's driver failed while it looked for devices",
    steps.ABSENT: "no Kinect found. It needs its power supply, a USB 3 port and libfreenect2's udev rules",
    steps.LISTED: "the {pipeline} depth pipeline cannot start. It needs a graphics card, and opengl needs a display, "
    "which an SSH session lacks: set DISPLAY, or choose another [camera] pipeline in the configuration file",
    steps.BUILT: "the Kinect is there but does not open. Close any other program that is using it, and check that "
    "its port is USB 3",
    steps.OPENED: "the Kinect opened but sent no frame in {timeout:g} s through the {pipeline} pipeline. It needs its "
    "power supply and a USB 3 port of its own, with no hub",
}


class Trial(NamedTuple):
    pipeline: str
    timeout: float
    stage: str  # the last one reached
    said: str = ""  # the driver's last words

    def __str__(self) -> str:
        return _CAUSES[self.stage].format(**self._asdict()) + f". The driver said: {self.said}" * bool(self.said)


def working_pipeline(driver: Any, wanted: str, timeout: float) -> str:
    """`wanted`, or for "auto" the fastest that gives a frame within `timeout`."""
    built = [name for name, kind in steps.PIPELINES.items() if hasattr(driver, kind)]
    if wanted not in ("auto", *built):
        raise RigError(
            f"this build of pylibfreenect2 has no {wanted} pipeline. Set [camera] pipeline to {' or '.join(built)}"
        )
    failures: list[Trial] = []
    for pipeline in built if wanted == "auto" else [wanted]:
        trial = _attempt(driver, pipeline, timeout)
        if trial.stage == steps.STREAMING:
            notify(f"using the {pipeline} depth pipeline, because {failure}" for failure in failures[:1])
            return pipeline
        failures.append(trial)
        if trial.stage not in (steps.LISTED, steps.OPENED):  # no other pipeline would do better
            break
    raise RigError(str(failures[-1]))


def _attempt(driver: Any, pipeline: str, timeout: float) -> Trial:
    if getattr(driver, "__spec__", None) is None:
        return _attempt_here(driver, pipeline, timeout)
    command = [sys.executable, "-P", steps.__file__, pipeline, str(timeout), *sys.path]
    ended: subprocess.CompletedProcess[bytes] | subprocess.TimeoutExpired
    try:
        ended = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=timeout + _OPEN_TIMEOUT)
    except subprocess.TimeoutExpired as hung:
        ended = hung
    told, complaints = ((text or b"").decode(errors="replace").splitlines() for text in (ended.stdout, ended.stderr))
    stages = [line for line in told if line in (*steps.STAGES, steps.ABSENT)]
    return Trial(pipeline, timeout, ["", *stages][-1], ["", *filter(None, complaints)][-1][:200])


def _attempt_here(driver: Any, pipeline: str, timeout: float) -> Trial:
    """No other process can import a stand-in that lives in memory. It raises where the real driver would crash."""
    stages = [""]
    try:
        steps.open_and_close(driver, pipeline, timeout, stages.append)
    except KeyboardInterrupt:
        raise
    except BaseException as crash:
        return Trial(pipeline, timeout, stages[-1], str(crash))
    return Trial(pipeline, timeout, stages[-1])
