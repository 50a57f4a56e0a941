"""The process that `Sender` starts: orders come on standard input, and reports leave on standard output."""

import gc
import os
import pickle
import sys
import threading
from contextlib import suppress

from casadi_fim_rig.errors import RigError
from casadi_fim_rig.interrupts import Interrupted, deferred_interrupts
from casadi_fim_rig.robot.link import Robot
from casadi_fim_rig.robot.playback import send_profile
from casadi_fim_rig.robot.sender import FINISHED, READY


def serve() -> None:
    try:
        _play()
    except EOFError:
        pass  # the parent gave up before it sent the job
    except RigError as error:
        _report(error)
    except Interrupted as interrupt:
        _report(RigError(f"the process that drives the robot was {interrupt}"))
    else:
        _report(FINISHED)
    os._exit(0)  # the port is closed, and a thread is still blocked on standard input


def _play() -> None:
    connection, profile = pickle.load(sys.stdin.buffer)
    gc.freeze()  # a full collection over SciPy's and CasADi's objects takes longer than a period
    with suppress(AttributeError, OSError):  # only on Linux, and only for users who have been allowed it
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
    dismissed = threading.Event()

    def watch_parent() -> None:
        sys.stdin.buffer.read()
        dismissed.set()

    with deferred_interrupts() as check_interrupt, Robot(*connection) as robot:
        _report(READY)
        if not sys.stdin.buffer.read(1):
            return
        threading.Thread(target=watch_parent, daemon=True).start()
        for command in send_profile(robot, profile, check_interrupt):
            _report(command)
            if dismissed.is_set():
                break


def _report(message: object) -> None:
    with suppress(OSError):  # the parent is gone, which standard input tells as well
        os.write(sys.stdout.fileno(), pickle.dumps(message))
