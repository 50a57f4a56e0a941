"""The simulated pendulum, moved by the speeds that the firmware asks of the wheels."""

import bisect
import math
import threading

import casadi as ca
import numpy as np

from casadi_fim.examples import CartPendulum
from casadi_fim.numerics.values.aliases import Values
from casadi_fim.numerics.values.arrays import named_vector
from casadi_fim_rig.errors import RigError

MOTOR_LAG = 0.004  # s: the time constant of the wheels' speed loop, which is a guess
_LONGEST_SPAN = 0.02  # s covered by one call
_STEPS = 16  # of Runge-Kutta in a span


class Pendulum:
    """Integrates only when asked, and can be asked about the past: a frame shows the moment of its exposure."""

    def __init__(self, parameters: Values) -> None:
        model = CartPendulum().model
        values = named_vector(parameters, "The simulated pendulum's parameters", model.parameter_names)
        if not (values[0] > 0 and 0 <= values[1] <= 100):
            raise RigError(f"the simulated pendulum needs (m1, c), m1 above 0 and c from 0 to 100, not {parameters!r}")
        state, target = ca.SX.sym("state", len(model.state_names)), ca.SX.sym("target")
        acceleration = (target - state[model.state_names.index("cart_rate")]) / MOTOR_LAG
        rate = ca.Function("rate", [state, target], [model.dynamics(0, state, acceleration, values)])
        self._advance = ca.simpleRK(rate, _STEPS).expand()
        self._lock = threading.Lock()
        self._times: list[float] = []  # at which the target changed
        self._targets: list[float] = []
        self._states = [np.zeros(state.numel())]  # at those times, as far as anybody has asked

    def set_speed(self, time: float, speed: float) -> None:
        with self._lock:
            self._times.append(time)
            self._targets.append(speed)

    def pose(self, time: float) -> tuple[float, float, float]:
        """The cart's position and both absolute angles."""
        with self._lock:
            last = bisect.bisect_right(self._times, time) - 1
            if last < 0:
                return 0.0, 0.0, 0.0
            for k in range(len(self._states) - 1, last):
                self._states.append(self._after(k, self._times[k + 1]))
            state = self._after(last, time)
            if time - self._times[last] > 1 and last == len(self._times) - 1:  # spare later calls this stretch
                self._times.append(time)
                self._targets.append(self._targets[-1])
                self._states.append(state)
        cart, phi1, phi2 = state[:3].tolist()
        return cart, phi1, phi1 + phi2

    def _after(self, change: int, time: float) -> np.ndarray:
        state, span = self._states[change], time - self._times[change]
        calls = math.ceil(span / _LONGEST_SPAN)
        for _ in range(calls):
            state = self._advance(state, self._targets[change], span / calls)
        return np.asarray(state).ravel()
