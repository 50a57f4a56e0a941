"""The whole simulated rig."""

import gc
import math
import sys
from types import ModuleType
from typing import Self

from casadi_fim.numerics.values.aliases import Values
from casadi_fim_rig.config import Config
from casadi_fim_rig.errors import RigError
from casadi_fim_rig.robot.link import check_address
from casadi_fim_rig.simulated.faults import Faults
from casadi_fim_rig.simulated.firmware import Firmware
from casadi_fim_rig.simulated.freenect import stand_in
from casadi_fim_rig.simulated.pendulum import Pendulum
from casadi_fim_rig.simulated.radio import Radio
from casadi_fim_rig.simulated.sensor import Sensor

WEIGHED = (0.110, 0.180)  # m1 and c of the paper's pendulum
_DRIVER = "pylibfreenect2"


class SimulatedRig:
    """Inside its `with` block, a robot listens on `.port` and `import pylibfreenect2` finds a camera that watches it.

    `parameters` are the true (m1, c). `config` gives the true camera pose, latency and baud rate. It runs in real time.
    """

    def __init__(
        self,
        parameters: Values = WEIGHED,
        *,
        robot: int = 1,
        config: Config | None = None,
        faults: Faults | None = None,
        seed: int = 0,
    ) -> None:
        check_address(robot)
        self._config, self._faults, self._seed = config or Config(), faults or Faults(), seed
        self._pendulum = Pendulum(parameters)
        self._firmware = Firmware(robot, self._pendulum.set_speed)
        self._radio: Radio | None = None
        self._displaced: ModuleType | None = None

    def __enter__(self) -> Self:
        gc.freeze()  # a full collection would hold up the robot's thread for several packets
        self._radio = Radio(self._firmware, self._faults, self._config.radio.baud_rate, self._seed)
        sensor = Sensor(self._pendulum, self._config.camera, self._faults, self._run_time, self._seed)
        self._displaced = sys.modules.get(_DRIVER)
        sys.modules[_DRIVER] = stand_in(sensor)
        return self

    def __exit__(self, *_: object) -> None:
        sys.modules.pop(_DRIVER, None)
        if self._displaced:
            sys.modules[_DRIVER] = self._displaced
        if self._radio:
            self._radio.close()
        self._radio = None
        gc.unfreeze()

    @property
    def port(self) -> str:
        if self._radio is None:
            raise RigError("the simulated rig has a port only inside its `with` block")
        return self._radio.port

    def _run_time(self, now: float) -> float:
        packets = self._firmware.packets
        return now - packets[0].time if packets else -math.inf
