import io

import casadi as ca
import numpy as np
import pytest
from matplotlib import pyplot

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


def test_windows_and_waypoints_are_drawn_where_they_apply():
    limits = [cf.During(1, 2, SYSTEM.angle <= 0.1), cf.At(3, SYSTEM.rate == 0), cf.During(4, 5, SYSTEM.torque**2 <= 1)]
    best = cf.optimize(SYSTEM.model, SYSTEM.p, SYSTEM.start, running_cost=(SYSTEM.torque - 2) ** 2, constraints=limits)
    _, angle, rate, square = plots.trajectories(best).axes
    assert lines(angle, "limit")[0].get_xydata().tolist() == [[1, 0.1], [2, 0.1]]
    assert lines(rate, "limit at a time")[0].get_xydata().tolist() == [[3, 0]]
    assert lines(square, "optimised")[0].get_xdata()[[0, -1]] == pytest.approx([4, 5])
    assert square.get_xlim() == angle.get_xlim()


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


def dosed():
    gut, blood, rate = ca.SX.sym("gut"), ca.SX.sym("blood"), ca.SX.sym("rate")
    outputs = {"log_level": ca.log(blood)}
    model = cf.Model(states=[gut, blood], parameters=[rate], dynamics=[-rate * gut, rate * gut], outputs=outputs)
    doses = [cf.Dose(0, "gut", 2), cf.Dose(1.2345, "gut", 3)]
    return cf.simulate(model, [1], cf.Experiment(initial_state=[0, 0], duration=4, doses=doses, sample_times=[1, 3]))


def jumps(line):
    """The time and size of each upright part."""
    times, values = line.get_data()
    steep = np.abs(np.diff(values)) > 1e5 * np.diff(times)
    return np.column_stack([times[:-1][steep], np.diff(values)[steep]])


def test_a_model_with_no_inputs_shows_its_doses_and_samples():
    gut, _, level = plots.trajectories(dosed()).axes
    np.testing.assert_allclose(jumps(gut.lines[0]), [[0, 2], [1.2345, 3]], atol=1e-6)
    assert lines(gut, "dose")[0].get_xdata().tolist() == [0, 1.2345]
    absorbed = [2 * (1 - np.exp(-1)), 5 - 2 * np.exp(-3) - 3 * np.exp(1.2345 - 3)]
    np.testing.assert_allclose(lines(level, "sample")[0].get_data(), [[1, 3], np.log(absorbed)], rtol=1e-6)
    assert lines(plots.trajectories(dosed(), "gut").axes[0], "sample")[0].get_xdata().tolist() == [1, 3]


def test_a_step_is_upright_and_a_short_pulse_is_not_missed():
    pulse = cf.Signal([0, 1.0001, 1.0002], [0, 7, 0], "hold")
    motion = cf.simulate(SYSTEM.model, SYSTEM.p, SYSTEM.start.with_input(pulse))
    line = plots.trajectories(motion, "torque").axes[0].lines[0]
    np.testing.assert_allclose(jumps(line), [[1.0001, 7], [1.0002, -7]], atol=1e-6)


def test_plots_go_on_the_axes_or_in_the_figure_given(best):
    figure, (left, right, spare) = pyplot.subplots(1, 3)
    assert plots.trajectories(best, "angle", ax=left) is figure and plots.convergence(best, ax=right) is figure
    assert left.get_legend() and right.get_ylabel() == "cost" and not spare.lines and not figure.legends
    with pytest.raises(cf.FimError, match="4 panels, but ax holds 1"):
        plots.trajectories(best, ax=spare)
    with pytest.raises(cf.FimError, match="ax must be"):
        plots.trajectories(best, ax="left")
    whole = pyplot.figure()
    assert plots.trajectories(best, ax=whole.subfigures(1, 2)[1]) is whole and len(whole.axes) == 4
    pyplot.close("all")


@pytest.mark.filterwarnings("error")
def test_pyplot_holds_figures_to_show_but_saved_ones_do_not_pile_up():
    pyplot.close("all")
    with pyplot.rc_context({"figure.max_open_warning": 3}):
        unsaved = plots.trajectories(motion := dosed(), "gut")
        for _ in range(4):
            plots.trajectories(motion, "gut").savefig(io.BytesIO(), dpi=20)
    assert pyplot.figure(pyplot.get_fignums()[0]) is unsaved and len(pyplot.get_fignums()) <= 3
    pyplot.close("all")


@pytest.mark.parametrize("ending", ["figure", "pass", "plt.show()", "figure.show()"])
def test_a_notebook_shows_a_figure_once(notebook, ending):
    cell = f"""
import casadi as ca, casadi_fim as cf, matplotlib.pyplot as plt
x = ca.SX.sym("x")
motion = cf.simulate(cf.Model(states=[x], dynamics=[-x]), [], cf.Experiment(initial_state=[1], duration=1))
figure = cf.plots.trajectories(motion)
{ending}"""
    assert sum("image/png" in content.get("data", ()) for _, content in notebook(cell)) == 1


def test_a_model_with_no_states_shows_its_outputs():
    t, gain, level = (ca.SX.sym(name) for name in ("t", "gain", "level"))
    model = cf.Model(states=[], dynamics=[], parameters=gain, settings=level, time=t, outputs={"y": gain * level * t})
    motion = cf.simulate(model, [2], cf.Experiment(initial_state=[], duration=1, settings={"level": 3}))
    times, values = plots.trajectories(motion).axes[0].lines[0].get_data()
    np.testing.assert_allclose(values, 6 * times)


def test_each_experiment_of_a_design_has_its_colour_its_samples_and_its_limits():
    x, u, rate = (ca.SX.sym(name) for name in ("x", "u", "rate"))
    model = cf.Model(states=x, inputs=u, parameters=rate, dynamics=u - rate * x)
    starts = [cf.Experiment(initial_state=[k], duration=2 + k, input=0.1, sample_times=[1, 2 + k]) for k in (0, 1)]
    best = cf.design(model, [1], starts, input_bounds=(-1, 1), hold=[0, 1], final_constraints=[x == 0.3])
    inputs, states = plots.trajectories(best).axes
    assert len(lines(inputs, "limit")) == len(lines(states, "start")) == 2
    assert [line.get_xydata().tolist() for line in lines(states, "limit at the end")] == [[[2, 0.3]], [[3, 0.3]]]
    for index, samples in enumerate(lines(states, "sample")):
        (line,) = lines(states, f"experiment {index + 1}")
        times, values = line.get_data()
        np.testing.assert_allclose(values, best.trajectories[index].state(times)[:, 0])
        assert (
            times[-1] == samples.get_xdata()[-1] == 2 + index and samples.get_color() == line.get_color() == f"C{index}"
        )


def test_a_limit_on_an_output_is_on_its_panel_and_a_loaded_result_plots_what_it_can(tmp_path):
    x, u, rate = (ca.SX.sym(name) for name in ("x", "u", "rate"))
    model = cf.Model(states=x, inputs=u, parameters=rate, dynamics=u - rate * x, outputs={"flow": rate * x})
    start = cf.Experiment(initial_state=[0], duration=2, input=0.1, sample_times=[1, 2])
    best = cf.design(model, [2], start, input_bounds=(0, 1), hold=[0, 1], constraints=[rate * x <= 0.5])
    *_, flow = panels = plots.trajectories(best).axes
    assert [panel.get_ylabel() for panel in panels] == ["u", "x", "flow"]
    assert lines(flow, "limit")[0].get_ydata()[0] == 0.5
    assert lines(plots.trajectories(best, best.constraints[-1].quantity).axes[0], "limit")

    cf.save(best, tmp_path / "best.json")
    state = plots.trajectories(loaded := cf.load(tmp_path / "best.json")).axes[1]
    assert lines(state, "sample")[0].get_xdata().tolist() == [1, 2]
    with pytest.raises(cf.FimError, match=r"load\(path, model\)"):
        plots.trajectories(loaded, "speed")
