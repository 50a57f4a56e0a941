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
