"""What the PEtab test suite leaves out, against closed forms and SciPy's densities."""

import casadi as ca
import numpy as np
import pytest
from scipy import optimize, stats

import casadi_fim as cf
from tests.files.petab.problems import ESTIMATED, MEASURED, PROBLEM, write_problem
from tests.files.sbml.models import DECAY

OBSERVED = "observableId|observableFormula|noiseFormula"
WITH_PRIOR = f"{ESTIMATED}|objectivePriorType|objectivePriorParameters"
FED = DECAY | {"parameters": {"k": 0.5, "feed": 1}, "reactions": {"loss": (["S"], [], "k * S - feed", {})}}


@pytest.fixture
def read(tmp_path):
    return lambda **parts: cf.read_petab(write_problem(tmp_path, **parts))


def log_likelihood(problem):
    return cf.validate(problem.model, problem.parameters, problem.recordings).log_likelihood


def density(values, means, deviations=0.1):
    return pytest.approx(stats.norm.logpdf(values, means, deviations).sum(), abs=1e-5)


def decay(times, k=0.5):
    return 3 * np.exp(-np.multiply(k, times))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_plain_problem_as_spreadsheets_save_it(read, encoding):
    problem = read(encoding=encoding, conditions=["conditionId|conditionName|\r", ' c |"5 µM"|\r', "||\r"])
    assert (problem.parameters["k"], problem.conditions, problem.prior) == (0.5, ("c",), None)
    assert np.ravel(problem.bounds).tolist() == [0.01, 10]
    assert log_likelihood(problem) == density([1.7, 1.2], decay([1, 2]))


def test_a_column_may_mix_numbers_parameters_and_gaps(read):
    problem = read(
        parameters=[ESTIMATED, "fast|lin|0|9|2|1", "known|lin|||0.7|0"],
        conditions=["conditionId|k|gain", "a|0.1|1", "b|fast|2", "c||known", "d|known|fast"],
        observables=[OBSERVED, "y|gain * S|0.1"],
        measurements=[MEASURED, *(f"y|{condition}|1|1" for condition in "abcd")],
    )
    assert problem.model.parameter_names == ("fast",)
    assert log_likelihood(problem) == density(1, decay(1, [0.1, 2, 0.5, 0.7]) * [1, 2, 0.7, 2])


def test_overrides_by_row_share_a_recording_where_they_can(read):
    problem = read(
        parameters=[ESTIMATED, "gain|lin|0|9|2|1", "sigma|lin|0|9|0.3|1"],
        observables=[OBSERVED, "y|observableParameter1_y * S|noiseParameter1_y", "z|time|0.1 + 0.2 * z"],
        measurements=[
            f"{MEASURED}|observableParameters|noiseParameters",
            *("y|c|2|2|gain|0.1", "y|c|1|3|gain|0.2", "y|c|1|4|gain|0.4", "y|c|1|5|3|sigma", "z|c|4|3"),
        ],
    )
    assert [recording.times.tolist() for recording in problem.recordings] == [[1, 1, 2, 4], [1]]
    means = [*decay([2, 1, 1, 1]) * [2, 2, 2, 3], 4]
    assert log_likelihood(problem) == density([2, 3, 4, 5, 3], means, [0.1, 0.2, 0.4, 0.3, 0.9])


def test_an_output_may_be_undefined_where_it_is_not_measured(read):
    problem = read(
        observables=[f"{OBSERVED}|observableTransformation", "y|S|0.1", "z|3 - S|0.2|log", "w|1 / time|1"],
        measurements=[MEASURED, "y|c|0|3.1", "z|c|1|1.5"],
    )
    lognormal = stats.lognorm.logpdf(1.5, 0.2, scale=3 - decay(1))
    assert log_likelihood(problem) - lognormal == density(3.1, 3)
    assert cf.estimate(problem.model, problem.parameters, problem.recordings, problem.bounds).converged


def test_steady_states_before_and_after_a_run(read):
    problem = read(
        model=FED,
        conditions=["conditionId|feed", "low|1", "high|4"],
        measurements=[
            f"{MEASURED}|preequilibrationConditionId",
            *("y|high|0|2|low", "y|high|2|6|low", "y|high|inf|8.1|low", "y|low|inf|2.1"),
        ],
    )
    assert problem.conditions == ("high after low", "high at rest after low", "low at rest")
    assert log_likelihood(problem) == density([2, 6, 8.1, 2.1], [2, 8 - 6 / np.e, 8, 2])


def test_a_timed_event_holds_in_every_condition(read):
    problem = read(
        model=DECAY
        | {"parameters": {"k": 1, "dose": 0, "when": 0}, "events": [("time >= when", {"S": "S + dose"}, {})]},
        conditions=["conditionId|dose|when", "a|1|1", "b|2|1"],
        measurements=[MEASURED, "y|a|2|1.7", "y|b|2|2.4"],
    )
    assert log_likelihood(problem) == density([1.7, 2.4], decay(2) + np.array([1, 2]) * np.exp(-0.5))


PRIORS = {
    "normal|0.7;0.05": stats.norm(0.7, 0.05).logpdf,
    "laplace|0.7;0.05": stats.laplace(0.7, 0.05).logpdf,
    "logNormal|-0.3;0.2": stats.lognorm(0.2, scale=np.exp(-0.3)).logpdf,
    "logLaplace|-0.3;0.2": stats.loglaplace(1 / 0.2, scale=np.exp(-0.3)).logpdf,
    "parameterScaleNormal|-0.2;0.05": lambda k: stats.norm(-0.2, 0.05).logpdf(np.log10(k)),
    "parameterScaleLaplace|-0.2;0.001": lambda k: stats.laplace(-0.2, 0.001).logpdf(np.log10(k)),
}


@pytest.mark.parametrize("prior", PRIORS)
def test_a_prior_has_its_density_and_moves_the_fit(read, prior):
    with pytest.warns(cf.FimWarning, match=r"prior=problem\.prior"):
        problem = read(parameters=[WITH_PRIOR, f"k|log10|0.01|10|0.5|1|{prior}"])
    values = np.array([0.3, 0.6, 0.8, 2.0])
    residuals = ca.Function("f", [problem.model.parameters], problem.prior)(values[None]).full().ravel()
    np.testing.assert_allclose(np.diff(residuals**2 / 2), -np.diff(PRIORS[prior](values)), atol=1e-6)

    def cost(k):
        return -stats.norm.logpdf([1.7, 1.2], decay([1, 2], k), 0.1).sum() - PRIORS[prior](k)

    fit = cf.estimate(problem.model, problem.parameters, problem.recordings, problem.bounds, prior=problem.prior)
    best = optimize.minimize_scalar(cost, bounds=(0.1, 2), options={"xatol": 1e-9}).x
    assert fit.converged and fit["k"] == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("prior", ["uniform|0.1;100", "parameterScaleUniform|-1;2"])
def test_a_uniform_prior_narrows_the_bounds(read, prior):
    assert np.ravel(read(parameters=[WITH_PRIOR, f"k|log10|0.01|10|0.5|1|{prior}"]).bounds) == pytest.approx([0.1, 10])


def test_what_is_made_up_or_not_used_is_noticed(read):
    with pytest.warns(cf.FimWarning, match="k has no nominalValue, so it starts from 10"):
        assert read(parameters=[ESTIMATED, "k|log10|1|100||1"]).parameters == pytest.approx([10])
    with pytest.warns(cf.FimWarning, match="initialization priors of k"):
        read(parameters=[f"{ESTIMATED}|initializationPriorType", "k|log10|0.1|100|1|1|normal"])


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"problem": PROBLEM.replace(": 1", ": 2.0.0")}, "version 2.0.0 is not supported"),
        ({"problem": PROBLEM + "extensions: {sciml: {}}"}, "extensions"),
        ({"problem": PROBLEM.replace("model.xml", "a.xml, b.xml")}, "several SBML models"),
        ({"problem": PROBLEM.replace("conditions.tsv", "lost.tsv")}, "lost.tsv.*cannot be read"),
        ({"problem": PROBLEM.replace("[model.xml]", "[[model.xml]]")}, "sbml_files must name a file"),
        ({"problem": "a: [b"}, "not valid YAML"),
        ({"problem": "- " * 5000}, "not valid YAML"),
        ({"problem": "<sbml/>"}, "not a PEtab problem"),
        ({"parameters": [ESTIMATED, "k|ln|0|1|1|1"]}, "line 2: parameterScale must be one of"),
        ({"parameters": [ESTIMATED, "k|log10|-2|1|1|1"]}, "Bounds are linear"),
        ({"parameters": [ESTIMATED, "k|lin|0|1|0,5|1"]}, "nominalValue must be a number"),
        ({"parameters": [ESTIMATED, "k|lin|0|1|1|1", "k|lin|0|1|1|1"]}, "k is already defined"),
        ({"parameters": [WITH_PRIOR, "k|lin|0|1|1|1|normal|1"]}, "two numbers"),
        ({"conditions": ["conditionId|kk", "c|1"]}, "column kk is neither"),
        ({"conditions": ["conditionId|k", "c|1"]}, "both a column here and a row"),
        ({"conditions": ["conditionId|S", "c|s0"]}, "S is s0, which is neither"),
        ({"observables": [f"{OBSERVED}|noiseDistribution", "y|S|1|laplace"]}, "Laplace noise is not supported"),
        ({"observables": [OBSERVED, "y|__import__('os').getcwd()|1"]}, "has no meaning in a formula"),
        ({"observables": [f"{OBSERVED}|observable_transformation", "y|S|1|log"]}, "observableTransformation is miss"),
        ({"observables": [OBSERVED, "y|T|1"]}, "observables.tsv, line 2: .*T is not defined"),
        ({"observables": [OBSERVED, "y|S|0"]}, "must be positive"),
        ({"observables": [OBSERVED, "y|S|noiseParameter1_y"]}, "noiseParameters holds 0 values, but y has 1"),
        ({"measurements": [MEASURED]}, "no measurements"),
        ({"measurements": [MEASURED.replace("|", ",")]}, "with tabs between"),
        ({"measurements": [MEASURED, "y|c|1"]}, "measurement must be a number"),
        ({"measurements": [MEASURED, "y|c|1|2|3"]}, "column that has no name"),
        ({"measurements": [MEASURED, "y|c|-1|2"]}, "starts at 0"),
        ({"measurements": [MEASURED, "y|d|1|2"]}, "condition d is not in"),
        ({"measurements": [MEASURED, "z|c|1|2"]}, "observable z is not in"),
        ({"measurements": [MEASURED, "y|c|inf|2"], "observables": [OBSERVED, "y|S + time|1"]}, "time inf"),
        (
            {"measurements": [MEASURED, "y|c|inf|2"], "model": DECAY | {"events": [("time > 1", {"S": "1"}, {})]}},
            "events",
        ),
    ],
)
def test_a_bad_problem_is_refused_by_name(read, parts, cause):
    with pytest.raises(cf.FimError, match=cause):
        read(**parts)
