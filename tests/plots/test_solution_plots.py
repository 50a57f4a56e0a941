import numpy as np
import pytest

import casadi_fim as cf
from casadi_fim import plots
from tests.systems import pendulum

SYSTEM = pendulum()


@pytest.fixture(scope="module")
def best():
    return cf.design(
        SYSTEM.model,
        SYSTEM.p,
        SYSTEM.start,
        input_bounds=(-1, 1),
        constraints=[SYSTEM.angle <= 0.3, SYSTEM.torque * SYSTEM.rate <= 0.8],
        final_constraints=[SYSTEM.rate == 0],
        starts=2,
        tolerance=1e-4,
    )


def lines(panel, label):
    return [line for line in panel.lines if line.get_label() == label]


def test_trajectories_show_both_motions_and_every_limit(best, tmp_path):
    figure = plots.trajectories(best)
    torque, angle, rate, power = figure.axes
    assert [panel.get_ylabel() for panel in figure.axes] == ["torque", "angle", "rate", "(torque*rate)"]
    times, start = lines(torque, "start")[0].get_data()
    np.testing.assert_allclose(start, 0.1 * np.sin(times), atol=1e-9)
    np.testing.assert_allclose(lines(angle, "optimised")[0].get_ydata(), best.trajectory.state(times)[:, 0])
    limits = [[line.get_ydata()[0] for line in lines(panel, "limit")] for panel in (torque, angle, power)]
    assert limits == [[-1, 1], [0.3], [0.8]]
    assert lines(rate, "limit at the end")[0].get_xydata().tolist() == [[5, 0]]
    figure.savefig(tmp_path / "figure.png")


def test_a_plain_simulation_can_be_plotted_by_name():
    motion = cf.simulate(SYSTEM.model, SYSTEM.p, SYSTEM.start)
    assert [panel.get_ylabel() for panel in plots.trajectories(motion, "rate").axes] == ["rate"]
    with pytest.raises(cf.FimError, match="angle, rate, torque"):
        plots.trajectories(motion, ["speed"])


def test_convergence_shows_the_history_and_the_starts(best):
    cost, _, violation, starts = plots.convergence(best).axes
    assert cost.lines[0].get_ydata().tolist() == [step.cost for step in best.history]
    assert violation.get_ylabel() == "relative violation"
    assert starts.lines[0].get_ydata().tolist() == sorted(best.start_costs)


@pytest.mark.parametrize("plot", [plots.trajectories, plots.convergence])
def test_the_wrong_kind_of_result_is_refused(plot):
    with pytest.raises(cf.FimError, match="design"):
        plot(SYSTEM.start)
