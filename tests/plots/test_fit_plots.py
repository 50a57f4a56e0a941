"""The figures of fits and trials show the right numbers under the right names."""

import io
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import casadi_fim as cf
from casadi_fim import plots
from casadi_fim.estimation.views import cost_grid
from tests.estimation.linear import drop, falling, regressors

TIMES = np.linspace(0.2, 2, 20)


@pytest.fixture(scope="module")
def fit():
    return cf.estimate(falling(), [1, 1], drop(TIMES))


def drawn(figure):
    assert isinstance(figure, Figure)
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return figure.axes


def line(panel, label):
    return next(line for line in panel.lines if line.get_label() == label).get_xydata()


def test_fit_draws_the_data_and_the_curve_between_them(fit):
    axes = drawn(plots.fit(fit))
    assert [panel.get_ylabel() for panel in axes] == ["height", "speed"] and axes[-1].get_xlabel() == "time"
    assert np.array_equal(line(axes[1], "measured")[:, 1], fit.recordings[0].measurements[:, 1])
    times, heights = line(axes[0], "fitted").T
    assert len(times) > 500
    assert_allclose(heights, regressors(times)[:, 0, :2] @ fit.parameters, atol=1e-6)
    assert len(line(drawn(plots.fit(replace(fit, model=None)))[0], "fitted")) == len(TIMES)


def test_many_recordings_are_laid_end_to_end_or_chosen():
    runs = [drop(TIMES, seed, start=(seed, 0)) for seed in range(7)]
    fit = cf.estimate(falling(), [1, 1], runs, fit_initial_state=True)
    assert drawn(plots.fit(fit))[0].lines[-1].get_xdata()[-1] == pytest.approx(14)
    assert line(plots.fit(fit, recording=3).axes[0], "fitted")[0, 1] == pytest.approx(3, abs=0.2)


def test_residuals(fit):
    left, right, *_ = drawn(plots.residuals(fit))
    errors = fit.residuals[0][:, 0]
    assert left.get_ylabel() == "height residual"
    assert np.array_equal(left.lines[0].get_ydata(), errors)
    assert right.patches[0].get_height() == pytest.approx(errors[1:] @ errors[:-1] / (errors @ errors))


def test_the_ellipse_is_the_joint_confidence_region(fit):
    (panel,) = drawn(plots.ellipses(fit, level=0.9, truth=[-9.8, 2]))
    offsets = line(panel, "90%") - fit.parameters
    assert_allclose(((offsets @ np.linalg.inv(fit.covariance)) * offsets).sum(axis=1), 2 * stats.f.ppf(0.9, 2, 38))
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("pull", "jerk")
    assert line(panel, "true value").tolist() == [[-9.8, 2]]


def test_profiles(fit):
    axes = drawn(plots.profiles(fit))
    values, rise = line(axes[1], "profile").T
    assert [panel.get_xlabel() for panel in axes] == ["pull", "jerk"]
    assert_allclose(rise, ((values - fit.parameters[1]) / fit.standard_errors[1]) ** 2, atol=1e-3)


def test_cost_contours(fit):
    panel = drawn(plots.cost_contours(fit, ["jerk", "pull"], [(0, 3), (-11, -9)], points=5))[0]
    assert (panel.get_xlabel(), panel.get_xlim(), panel.get_ylim()) == ("jerk", (0, 3), (-11, -9))
    jerks, pulls, measured = np.array([0.0, 1, 3]), np.array([-11.0, -9]), fit.recordings[0].measurements
    exact = [[((regressors(TIMES)[:, :, :2] @ [a, b] - measured) ** 2).sum() / 2 for b in jerks] for a in pulls]
    assert_allclose(cost_grid(fit, [1, 0], jerks, pulls, None), exact, rtol=1e-4)


def test_histograms_compare_results_and_count_failures():
    result = cf.monte_carlo(falling(0.01), [-9.8, 2], drop(TIMES).experiment, trials=20)
    figure = plots.histograms({"first": result, "second": replace(result, failed=3)})
    axes = drawn(figure)
    assert [panel.get_xlabel() for panel in axes] == ["pull", "jerk"] * 2
    assert "second: 20 fits, 3 failed" in [text.get_text() for text in figure.legends[0].texts]
    values, density = line(axes[1], "first: Cramer-Rao").T
    assert_allclose(density, stats.norm.pdf(values, 2, np.sqrt(result.cramer_rao[1, 1])))


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda fit: plots.fit(fit.parameters), "takes the result of estimate"),
        (lambda fit: plots.histograms(fit), "takes the result of monte_carlo"),
        (lambda fit: plots.residuals(fit, recording=1), "index from 0 to 0"),
        (lambda fit: plots.ellipses(fit, ["pull"]), "two or more parameters"),
        (lambda fit: plots.cost_contours(fit, "pull"), "two different parameters"),
        (lambda fit: plots.cost_contours(fit, ranges=[(1, 0), (0, 1)]), "low < high"),
        (lambda fit: plots.cost_contours(replace(fit, model=None)), "does not hold its model"),
    ],
)
def test_bad_input(fit, draw, message):
    with pytest.raises(cf.FimError, match=message):
        draw(fit)


@pytest.mark.filterwarnings("ignore:.*non-interactive")
def test_a_figure_shows_in_a_notebook_and_through_pyplot(fit):
    from matplotlib import pyplot

    figure = plots.residuals(fit)
    assert figure._repr_png_().startswith(b"\x89PNG")
    figure.show()
    assert pyplot.gcf() is figure
    pyplot.close(figure)


def test_the_library_imports_matplotlib_only_for_plots():
    code = "import sys, casadi_fim; print('matplotlib' in sys.modules, casadi_fim.plots.fit.__name__)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "False fit"


def band(panel, label, time):
    """Its lower and upper edge at that time."""
    points = next(c for c in panel.collections if c.get_label() == label).get_paths()[0].vertices
    values = points[np.isclose(points[:, 0], time), 1]
    return np.array([values.min(), values.max()])


def test_the_bands_are_those_of_the_regression():
    fit = cf.estimate(falling(), [1, 1], drop(TIMES), fit_initial_state=True)
    panel, rows = drawn(plots.fit(fit, level=0.9))[0], regressors(TIMES).reshape(-1, 4)
    leverage, variance = rows[-2] @ np.linalg.solve(rows.T @ rows, rows[-2]), fit.noise_covariance[0, 0]
    for name, share in (("confidence", leverage), ("prediction", 1 + leverage)):
        half = stats.t.ppf(0.95, 36) * np.sqrt(share * variance)
        assert_allclose(band(panel, f"90% {name} band", 2), fit.predictions[0][-1, 0] + [-half, half], rtol=1e-6)
    assert not plots.fit(fit, level=None).axes[0].collections


def test_a_recording_shows_its_values_limits_and_input():
    experiment = cf.Experiment(
        initial_state=[0], duration=3, sample_times=[1, 2, 3], input=cf.Signal([0, 1], [2, 5], "hold")
    )
    level, input = drawn(plots.recording(cf.Recording(experiment, {"level": [4, 0, 3]}, detection_limit=1)))
    assert (level.get_ylabel(), input.get_ylabel()) == ("level", "input")
    assert line(level, "under the detection limit").tolist() == [[2, 1]]
    assert set(input.lines[0].get_ydata()) == {2, 5}


def test_plots_draw_on_given_axes(fit):
    figure = Figure()
    axes = figure.subplots(1, 3)
    assert plots.fit(fit, ax=axes[:2]) is plots.cost_contours(fit, points=5, ax=axes[2]) is figure
    assert [panel.get_xlabel() for panel in axes[1:]] == ["time", "pull"]


def test_a_narrow_valley_has_no_islands():
    times = np.linspace(1, 1.2, 5)
    run = cf.Recording(drop(times).experiment, {"height": drop(times).measurements[:, 0]})
    fit = cf.estimate(falling(0.01), [1, 1], run)
    ranges = {name: (fit[name] - reach, fit[name] + reach) for name, reach in (("pull", 90), ("jerk", 170))}
    lowest = plots.cost_contours(fit, ranges=ranges, points=9).axes[0].collections[0].get_paths()[0]
    assert (lowest.codes == lowest.MOVETO).sum() == 1
