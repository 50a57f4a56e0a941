"""The command in a process that a test can signal, kill or starve of disk.

The robot is the test's own, behind --port. The camera is this process's, so the pendulum that it sees hangs still.
"""

import resource
import sys

from casadi_fim_rig import SimulatedRig, cli
from casadi_fim_rig.robot.sender import Sender
from tests.rig.clocks import make_patient


def connect_and_tell(sender, connect=Sender._connect):
    connect(sender)
    print("sender", sender._process.pid, flush=True)


if __name__ == "__main__":
    make_patient(setattr)
    Sender._connect = connect_and_tell
    largest_file, *arguments = sys.argv[1:]
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(largest_file), int(largest_file)))
    with SimulatedRig():
        sys.exit(cli.main(arguments))
