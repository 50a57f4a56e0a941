"""Files of every released format version. They are never changed, and must open whole in every release."""

import copy
import json
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import casadi_fim as cf
from casadi_fim.files.stored.document import VERSION
from casadi_fim.files.stored.kinds import KINDS

SAMPLES = Path(__file__).parent / "samples"
FIRST, SECOND = SAMPLES / "version1", SAMPLES / "version2"


def test_an_experiment():
    experiment = cf.load(FIRST / "experiment.json")
    x, u, k = (ca.SX.sym(name) for name in "xuk")
    motion = cf.simulate(cf.Model(states=x, inputs=u, parameters=k, dynamics=u), [4], experiment)
    assert_allclose(motion.state([0, 1, 3]).ravel(), [3, 3 + 1 / 3, 3 + 1 / 3 + 8])
    assert experiment.sample_times is None


def test_a_list_of_experiments_with_settings_doses_and_a_steady_start():
    dosed, plain = cf.load(SECOND / "list.json")
    x, u, k, size = (ca.SX.sym(name) for name in ["x", "u", "k", "size"])
    model = cf.Model(states=x, inputs=u, parameters=k, settings=size, dynamics=u - k * x)
    assert_allclose(cf.simulate(model, [2], dosed).state([0, 1]).ravel(), [1.5, (1.5 + 4 / 2) * np.exp(-2)], rtol=1e-7)
    assert (dosed.marks.settings["size"].high, dosed.marks.sample_times.spacing) == (10, 0.5)
    assert plain.initial_state["x"] == 1


def test_a_recording():
    recording = cf.load(FIRST / "recording.json")
    assert_array_equal(recording.measurements, [[0.9, np.nan], [0.7, -0.25], [np.nan, np.nan]])
    assert_array_equal(recording.times, [0.5, 1, 1])
    assert_array_equal(recording.experiment.input([0.9, 1]), [[0.5], [-0.5]])
    assert_array_equal(recording.experiment.initial_state, [1, 0])


def test_a_fit():
    """Of x = speed * t, with noise 0.1, to (1, 2.1), (2, 3.9) and (4, 8.1)."""
    fit = cf.load(FIRST / "fit.json")
    assert fit.parameter_names == ("speed", "unused")
    assert_allclose(fit.parameters[0], 42.3 / 21)
    assert_allclose(fit.standard_errors, [0.1 / np.sqrt(21), np.inf])
    assert_allclose(fit.information.matrix, [[2100, 0], [0, 0]])
    assert_allclose(fit.residuals[0].ravel(), [2.1, 3.9, np.nan, 8.1] - 42.3 / 21 * np.arange(1, 5), atol=1e-6)
    assert "unused has no effect" in str(fit)


@pytest.mark.parametrize(("kind", "cost"), [("solution", 0.25), ("design", 1)])
def test_a_result_of_the_solver(kind, cost):
    """x' = 2 u, taken from 0 to 1 by u = 1/2."""
    result = cf.load(FIRST / f"{kind}.json")
    assert type(result).__name__.lower() == kind
    assert result.cost == result.history[-1].cost == cost
    assert (result.experiment.input(0.5), result.trajectory.state(0.25), result.gain(0.5)) == (0.5, 0.25, 2)
    assert result.initial_trajectory.state(1) == 0
    assert list(map(str, result.constraints)) == ["u <= 1 all along", "x == 1 at the end", "integral of sq(u) <= 2"]
    assert [constraint.active for constraint in result.constraints] == [False, True, False]


@pytest.mark.parametrize("version", [1, 2])
def test_an_earlier_result_has_the_status_that_its_flag_implies(tmp_path, version):
    document = json.loads((SAMPLES / f"version{version}" / "solution.json").read_text())
    for converged, status in ((True, cf.Status.CONVERGED), (False, cf.Status.UNKNOWN)):
        (tmp_path / "result.json").write_text(json.dumps(document | {"converged": converged}))
        assert cf.load(tmp_path / "result.json").status is status


def test_windows_multipliers_and_costates():
    result, earlier = (cf.load(SAMPLES / version / "solution.json") for version in ("version3", "version2"))
    assert list(map(str, result.constraints[3:])) == ["x == 0.5 at t = 0.5", "u <= 1 from t = 0 to 1"]
    assert (result.constraints[1].multiplier, result.costate(0.3)) == (0.5, -0.5)
    assert earlier.constraints[1].multiplier is None
    with pytest.raises(cf.FimError, match="saved without a costate"):
        earlier.costate(0.3)


def as_far_as(old, new):
    """The new one without the fields that the old one lacks."""
    if isinstance(old, dict):
        return {key: as_far_as(old[key], new[key]) for key in old}
    return [as_far_as(*pair) for pair in zip(old, new, strict=True)] if isinstance(old, list) else new


@pytest.mark.parametrize("kind", [*KINDS, "list"])
def test_version_2_opens_whole(tmp_path, kind):
    """Version 3 only adds fields."""
    cf.save(cf.load(SECOND / f"{kind}.json"), tmp_path / "again.json")
    before, after = (json.loads(path.read_text()) for path in (SECOND / f"{kind}.json", tmp_path / "again.json"))
    assert as_far_as(before, after) == before | {"version": VERSION}


def test_what_a_design_teaches():
    design = cf.load(FIRST / "design.json")
    assert (design.information.matrix, design.standard_errors) == (1, 2)  # Relative to p = 2, and absolute.
    assert design.initial_cost == design.initial_information.standard_errors == np.inf


@pytest.mark.parametrize("kind", [*KINDS, "list"])
def test_the_format_changes_only_with_its_version(tmp_path, kind):
    sample = SAMPLES / f"version{VERSION}" / f"{kind}.json"
    cf.save(cf.load(sample), tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(sample.read_text())


def places(value, route=()):
    """The route to every field, and to the first entry of every list."""
    keys = value if isinstance(value, dict) else range(min(len(value), 1)) if isinstance(value, list) else ()
    for key in keys:
        yield (*route, key)
        yield from places(value[key], (*route, key))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "kind", [kind for kind in [*KINDS, "list"] if kind != "solution"]
)  # A design holds all of one.
def test_any_damaged_field_loads_or_raises_a_fim_error(tmp_path, kind):
    whole, path = json.loads((SAMPLES / f"version{VERSION}" / f"{kind}.json").read_text()), tmp_path / "damaged.json"
    refused = []
    for *route, last in places(whole):
        for wrong in ["remove", None, "inf", -1, [], [[]], {"a": "b"}]:
            parent = document = copy.deepcopy(whole)
            for key in route:
                parent = parent[key]
            parent[last] = wrong
            if wrong == "remove":
                del parent[last]
            path.write_text(json.dumps(document))
            try:
                repr(cf.load(path))
            except cf.FimError:
                refused.append((*route, last, wrong))
        assert (*route, last, {"a": "b"}) in refused
