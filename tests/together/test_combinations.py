"""Features in combination, through every verb and every way of keeping a result."""

import pickle
import re
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import casadi_fim as cf
from tests.files.c_programs import build_and_run, needs_compiler
from tests.files.likeness import saved_and_loaded
from tests.together import problems, reference


def white(y, times, parameters):
    return 0.1**2 * np.eye(len(y))


def mixed(y, times, parameters):
    return np.diag(0.5**2 + (0.3 * y) ** 2)


def drifting(y, times, parameters):
    return 0.1**2 * np.eye(len(y)) + 0.3**2 * np.exp(-np.abs(times[:, None] - times) / 2)


# The covariance of each problem's samples, where it is written out here.
COVARIANCES = {
    problems.drug_in_scenarios: mixed,
    problems.doses_across_a_switch: white,
    problems.groups_with_a_prior_and_a_target: white,
    problems.steady_start_and_free_duration: white,
    problems.arm_with_drift: drifting,
    problems.next_samples_of_a_petab_problem: None,
}


@pytest.fixture(scope="module", params=COVARIANCES, ids=lambda make: make.__name__)
def case(request, tmp_path_factory):
    if request.param is problems.next_samples_of_a_petab_problem:
        pytest.importorskip("libsbml")
    problem = request.param(tmp_path_factory.mktemp("case"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cf.FimWarning)
        return problem, problem.design(), COVARIANCES[request.param]


def assert_same_matrix(found, expected, tolerance):
    sizes = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert_allclose(found / sizes, expected / sizes, atol=tolerance)


def test_the_figures_are_those_of_the_returned_experiments(case):
    problem, best, covariance = case
    model, values = problem.model, np.asarray(best.information.parameters)
    assert best.converged
    assert_same_matrix(best.information.matrix, cf.information(model, values, best.experiments).matrix, 1e-6)
    total = 0.0
    for run, motion in zip(best.experiments, best.trajectories, strict=True):

        def outputs(p, run=run, motion=motion):
            start = [p[1] / p[0]] if isinstance(run.initial_state, cf.Steady) else motion.state(0.0)
            return reference.outputs(model, p, run, start)

        def moments(p, run=run, outputs=outputs):
            y = outputs(p).ravel()
            return y, covariance(y, run.sample_times, p)

        assert_allclose(motion.output(run.sample_times), outputs(values), rtol=1e-6, atol=1e-8)
        total += reference.information(moments, values) if covariance else 0.0
    if covariance:
        assert_same_matrix(best.information.matrix, total, 1e-4)
    if target := problem.options.get("target"):
        assert np.linalg.det(total + np.diag([0, 0.5**-2])) ** -0.5 == pytest.approx(target, rel=1e-4)


def test_it_is_saved_loaded_pickled_and_drawn(case, tmp_path):
    problem, best, _ = case
    with_model = saved_and_loaded(best, tmp_path / "best.json", problem.model)
    bare, pickled = cf.load(tmp_path / "best.json"), pickle.loads(pickle.dumps(best))
    for again in (with_model, bare, pickled):
        assert str(again) == str(best)
        matrix = cf.information(problem.model, problem.parameters, again.experiments).matrix
        assert_same_matrix(matrix, best.information.matrix, 1e-6)
    figure = cf.plots.trajectories(with_model)
    marked = [line.get_xdata() for panel in figure.axes for line in panel.lines if line.get_label() == "sample"]
    plt.close(figure)
    assert_allclose(np.concatenate(marked), np.concatenate([run.sample_times for run in best.experiments]))


def test_its_logs_come_back_from_csv_as_the_same_experiments(case, tmp_path):
    problem, best, _ = case
    recordings = []
    for run, motion in zip(best.experiments, best.trajectories, strict=True):
        cf.write_csv(tmp_path / "log.csv", cf.Recording(run, motion.output(run.sample_times)))
        recordings.append(cf.read_recording(tmp_path / "log.csv", problem.model))
    checked = cf.validate(problem.model, problem.parameters, recordings)
    for predicted, recording in zip(checked.predictions, recordings, strict=True):
        assert_allclose(predicted, recording.measurements, rtol=1e-6, atol=1e-7)
    matrix = cf.information(problem.model, problem.parameters, [each.experiment for each in recordings]).matrix
    assert_same_matrix(matrix, best.information.matrix, 1e-6)


@needs_compiler
@pytest.mark.filterwarnings("ignore:In the exported C")
def test_its_exported_loop_follows_the_plan_or_is_refused_by_name(case, tmp_path):
    problem, best, _ = case
    if len(best.experiments) > 1:
        with pytest.raises(cf.FimError, match="several experiments cannot be exported"):
            cf.export_c(problem.model, tmp_path, best)
        return
    cf.export_c(problem.model, tmp_path, best)
    ends = re.findall(r"= (\S+) \(planned", build_and_run(tmp_path, "model.c", "model_example.c"))
    assert_allclose(np.array(ends, float), best.trajectory.state(best.experiment.duration), rtol=1e-3, atol=1e-3)
