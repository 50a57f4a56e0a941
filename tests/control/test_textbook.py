"""Published problems from naive starts, each judged by a replay through SciPy."""

import numpy as np
import pytest

from tests.textbook import PROBLEMS, replayed


# The alp rider's replay under feedback takes half a minute, so it is left to the benchmark.
@pytest.mark.parametrize("name", [name for name in PROBLEMS if name != "alp_rider"])
def test_the_published_optimum_is_reached_within_the_limits(name):
    problem = PROBLEMS[name]()
    best = problem.solve()
    cost, excess = replayed(problem, best)
    assert best.converged
    assert cost == pytest.approx(problem.optimum, rel=1e-3) and best.cost == pytest.approx(cost, rel=1e-4)
    assert excess <= 1e-4 * np.abs(best.trajectory.state(np.linspace(0, best.experiment.duration, 200))).max()
    if bounds := problem.options.get("input_bounds"):
        inputs = best.experiment.input(np.linspace(0, best.experiment.duration, 20_001))
        assert bounds[0] <= inputs.min() and inputs.max() <= bounds[1]
