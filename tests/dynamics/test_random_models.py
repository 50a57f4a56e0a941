"""Seeded models with switches, pulses and stiffness, against SciPy and its finite differences."""

from itertools import pairwise

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from casadi_fim import Experiment, Model, information, simulate

DURATION, WIDTH = 5.0, 2e-3
TIMES = np.linspace(0.3, DURATION, 12)


class RandomModel:
    """An oscillator with a relay, a saturation, a timed drive and a pulse, and a state that follows it, maybe fast.

    The relay reads the position and pushes the velocity, so nothing slides. The parameters are a stiffness, the
    relay's level, the drive's time or period, and the pulse's time.
    """

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        self.parameters = random.uniform([3, 0.1, 0.9, 1], [9, 0.5, 1.7, 4])
        self.start = random.uniform([0.7, -1, -1], [1.2, 1, 1])
        self._gains, self.directions = random.uniform(0.3, 1, 5).tolist(), random.normal(size=(2, 4))
        self._speed, self._method = (3.0, "DOP853") if seed % 5 else (10 ** random.uniform(3, 7), "Radau")
        self._relay, self._drive = random.integers(3), random.integers(3)

    def rates(self, t, x, p, relay, drive, maths=np):
        a, pulse = self._gains, maths.exp(-(((t - p[3]) / WIDTH) ** 2)) / WIDTH
        force = a[0] * relay * (1 + x[2] / 4) + a[1] * drive + a[2] * pulse + maths.fmin(a[3], maths.fabs(x[2])) / 2
        return [x[1], force - p[0] * maths.sin(x[0]) - a[4] / 3 * x[1], self._speed * (maths.tanh(x[0]) - x[2])]

    def drive(self, t, p, maths=np):
        return [lambda: 1.0 * (t > p[2]), lambda: maths.floor(t / p[2]) / 3, lambda: maths.fmod(t, p[2])][self._drive]()

    def model(self):
        t, x, p = ca.SX.sym("t"), ca.SX.sym("x", 3), ca.SX.sym("p", 4)
        relay = [ca.sign(x[0] - p[1]), ca.if_else(x[0] <= p[1], -1, 1), 2 * (p[1] < x[0]) - 1][self._relay]
        return Model(states=x, parameters=p, time=t, dynamics=self.rates(t, x, p, relay, self.drive(t, p, ca), ca))

    def reference(self, p):
        """Restarted at every break in time, and by SciPy's own events at the relay."""
        edges = np.unique(np.r_[0, TIMES, p[2] * np.arange(1, DURATION / p[2]), p[3] + WIDTH * np.array([-6, 0, 6])])
        accuracy = 1e-13 if self._method == "DOP853" else 1e-9  # Radau does far better than it is asked to.
        y, side, found = self.start, 1.0, {}
        for begin, end in pairwise(edges):
            time, inside = begin, (begin + 1e-13, end - 1e-13)
            while time < end:

                def relay(t, x):
                    return x[0] - p[1]

                def rates(t, x, side=side, inside=inside):
                    return self.rates(t, x, p, side, self.drive(min(max(t, inside[0]), inside[1]), p))

                relay.terminal, relay.direction = True, -side
                run = solve_ivp(rates, (time, end), y, self._method, events=relay, rtol=accuracy, atol=accuracy)
                time, y, side = run.t[-1], run.y[:, -1], -side if run.status == 1 else side
            found[end] = y
        return np.array([found[time] for time in TIMES])


@pytest.mark.parametrize("seed", range(5))
def test_the_motion_and_the_information(seed):
    case = RandomModel(seed)
    model, p = case.model(), case.parameters
    experiment = Experiment(initial_state=case.start, duration=DURATION, sample_times=TIMES)
    assert_allclose(simulate(model, p, experiment).state(TIMES), case.reference(p), atol=2e-6)
    steps = 1e-4 * case.directions
    slopes = np.array([(case.reference(p + step) - case.reference(p - step)).ravel() / 2 for step in steps])
    sizes = np.linalg.norm(slopes, axis=1)
    errors = (steps @ information(model, p, experiment).matrix @ steps.T - slopes @ slopes.T) / np.outer(sizes, sizes)
    assert_allclose(errors, 0, atol=1e-4)
