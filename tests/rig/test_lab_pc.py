"""A camera that is busy, has no display or is slow."""

import importlib
import sys

import pytest

from casadi_fim import FimError, FimWarning
from casadi_fim_rig import Faults, SimulatedRig, noise, run
from casadi_fim_rig.camera.trial import working_pipeline
from casadi_fim_rig.config import Camera, Config
from tests.rig.support import letters, push

pytestmark = pytest.mark.usefixtures("virtual_clock")

# As little of the driver as opening it needs. It ends its process as the real one does.
DRIVER = """
import os, resource, signal, sys
from types import SimpleNamespace as FrameType

FrameType = FrameType(Ir=2, Depth=4)
CpuPacketPipeline = object

def OpenGLPacketPipeline():
    if not os.environ["DISPLAY"]:
        print("Failed to initialize GLFW.", file=sys.stderr, flush=True)
        os._exit(255)

class Freenect2:
    def __init__(self, *_):
        pass

    def __getattr__(self, name):
        if name == "setIrAndDepthFrameListener" and os.environ["BUSY"]:
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            signal.raise_signal(signal.SIGSEGV)
        return lambda *_, **__: self if name == "openDevice" else 1

SyncMultiFrameListener = Freenect2
"""


def test_a_driver_that_ends_its_process_does_not_end_ours(tmp_path, monkeypatch):
    (tmp_path / "pylibfreenect2.py").write_text(DRIVER)
    monkeypatch.syspath_prepend(tmp_path)
    driver = importlib.import_module("pylibfreenect2")
    del sys.modules["pylibfreenect2"]

    def choose(wanted, display=":0", busy=""):
        monkeypatch.setenv("DISPLAY", display)
        monkeypatch.setenv("BUSY", busy)
        return working_pipeline(driver, wanted, 1)

    assert choose("auto") == "opengl"
    with pytest.raises(FimError, match="other program"):
        choose("auto", busy="yes")
    with pytest.raises(FimError, match=r"needs a display.*Failed to initialize GLFW"):
        choose("opengl", display="")
    with pytest.warns(FimWarning, match="using the cpu depth pipeline, because the opengl"):
        assert choose("auto", display="") == "cpu"


@pytest.mark.parametrize(
    ("faults", "pipeline", "cause"),
    [
        (Faults(busy_camera=True), "auto", "other program"),
        (Faults(no_display=True), "opengl", "needs a display"),
        (Faults(), "cuda", "no cuda pipeline.*opengl or cpu"),
    ],
)
def test_a_camera_that_cannot_open_stops_the_run_before_it_moves(faults, pipeline, cause, tmp_path):
    with SimulatedRig(faults=faults) as rig, pytest.raises(FimError, match=cause):
        run(push(0.5), tmp_path / "run", port=rig.port, config=Config(camera=Camera(pipeline=pipeline)))
    assert not set("md") & set(letters(rig)) and not (tmp_path / "run").exists()


def test_slow_frames_get_a_notice():
    with SimulatedRig(), pytest.warns(FimWarning, match="too slowly.*cpu.*at [78] Hz"):
        noise(0.5, config=Config(camera=Camera(pipeline="cpu")))


def test_a_run_over_ssh_falls_back_and_says_so(tmp_path):
    with SimulatedRig(faults=Faults(no_display=True)) as rig, pytest.warns(FimWarning) as notices:
        recorded = run(push(1), tmp_path / "run", port=rig.port)
    said = " ".join(str(notice.message) for notice in notices)
    assert "using the cpu" in said and said.count("too slowly") == 1
    assert 4 <= recorded.tracked <= 8
