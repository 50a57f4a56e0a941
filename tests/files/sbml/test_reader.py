"""`read_sbml`: its arguments, its mathematics and its refusals."""

import math
import sys

import numpy as np
import pytest

import casadi_fim as cf
from casadi_fim.files.sbml import document
from tests.files.sbml.models import DECAY, motion, write_sbml

TIMES = np.array([0.0, 1.0, 3.0])


@pytest.mark.parametrize("level", [(2, 1), (2, 4), (3, 1), (3, 2)])
def test_amounts_concentrations_and_formulas(read, level):
    outputs = {"amount": "S", "level": "[S]", "flux": "loss", "mixed": "2 * [S]^2 - S / cell + k * time"}
    model = read(DECAY | {"compartments": {"cell": 0.25}, "level": level}, outputs=outputs)
    s = 3 * np.exp(-0.5 * TIMES)
    assert model.model.output_names == tuple(outputs) and model.parameters["k"] == 0.5
    np.testing.assert_allclose(motion(model, TIMES).T, [s / 4, s, s / 8, 2 * s**2 - s + TIMES / 2], rtol=1e-7)


def test_by_default_the_used_constants_are_unknown(read):
    description = {
        "species": {"S": 0},
        "parameters": {"k": 9, "unused": 1, "half": 1.5, "derived": None},
        "initial": {"S": "derived", "derived": "2 * half"},
        "reactions": {"loss": (["S"], [], "k * S", {"k": 0.5})},
    }
    model = read(description)
    assert (model.model.parameter_names, model.model.output_names) == (("half", "loss.k"), ("[S]",))
    np.testing.assert_allclose(motion(model, TIMES, [2, 1]), 4 * np.exp(-TIMES), rtol=1e-7)


def test_a_start_and_a_size_may_be_unknown(read):
    model = read(DECAY | {"compartments": {"cell": 2}}, unknowns=["[S]", "cell"], outputs="S")
    assert model.model.parameter_names == ("S(0)", "cell") and model.parameters.tolist() == [3, 2]
    np.testing.assert_allclose(motion(model, TIMES, [5, 4]), 20 * np.exp(-0.5 * TIMES), rtol=1e-7)


def test_a_parameter_or_a_species_may_be_an_input(read):
    np.testing.assert_allclose(
        motion(read(DECAY, inputs=["k"]), TIMES, input=lambda t: t), 3 * np.exp(-(TIMES**2) / 2), rtol=1e-6
    )
    feed = {"compartments": {"cell": 2}, "species": {"A": 9, "B": 0}, "reactions": {"r": (["A"], ["B"], "A", {})}}
    model = read(feed, inputs=["[A]"], outputs=["A", "B"])
    np.testing.assert_allclose(motion(model, TIMES, input={"A": 5}).T, [[10] * 3, 5 * TIMES], atol=1e-9)


def test_the_rate_of_a_concentration_in_a_growing_compartment(read):
    growing = {"species": {"S": 3}, "parameters": {"r": None, "r0": None}, "initial": {"r0": "rateOf(S)"}}
    model = read(growing | {"rules": {"cell": "1 + 2 * time", "r": "rateOf(S)"}}, outputs=["r", "r0"])
    np.testing.assert_allclose(motion(model, TIMES).T, [-6 / (1 + 2 * TIMES) ** 2, [-6] * 3])


def test_an_exponent_has_a_sensitivity_where_its_base_starts_from_zero(read):
    model = read({"parameters": {"x": 0, "y": 0, "n": 2.5}, "rates": {"x": "1", "y": "x^n"}}, outputs=["y"])
    run = cf.Experiment(initial_state=model.initial_state, duration=1, sample_times=[1])
    assert cf.information(model.model, model.parameters, run).matrix.item() == pytest.approx(3.5**-4, rel=1e-6)


X = 0.3
FORMULAS = {
    **{f"{name}(x)": getattr(math, name)(X) for name in ("sin", "cosh", "tanh", "asin", "acos", "atanh", "log10")},
    **{"sec(x)": 1 / math.cos(X), "csch(x)": 1 / math.sinh(X), "coth(x)": 1 / math.tanh(X), "ln(x)": math.log(X)},
    **{"acot(-x)": math.atan(-1 / X), "asech(x)": math.acosh(1 / X), "acoth(1 / x)": math.atanh(X)},
    **{"root(3, x)": X ** (1 / 3), "factorial(ceil(20 * x + 0.5))": 5040, "factorial(5)": 120, "-x^2": -(X**2)},
    **{"quotient(-9, 2)": -4, "rem(-9, 2)": -1, "max(1, x, 4)": 4, "min(x)": X, "abs(-x) + floor(-x)": X - 1},
    **{
        "xor(x, true, 2)": 1,
        "implies(x > 1, false)": 1,
        "0 < x < 0.2": 0,
        "!(x != 0.3) && 5": 1,
        "plus() + times()": 1,
    },
    **{"piecewise(1, x > 1, 2, x > 0)": 2, "piecewise(1, false, 3)": 3, "pi + exponentiale": math.pi + math.e},
    "twice(twice(x, 1), x)": 2 * (2 * X - 1) - X,
}


def test_mathematics_means_the_same_in_a_file_and_in_an_output(read):
    rules = {f"y{index}": text for index, text in enumerate(FORMULAS)}
    description = {"parameters": {"x": X} | dict.fromkeys(rules), "functions": {"twice": "lambda(y, x, 2 * y - x)"}}
    model = read(description | {"rules": rules}, outputs=[*rules, *FORMULAS])
    np.testing.assert_allclose(motion(model, [1]), 2 * list(FORMULAS.values()), rtol=1e-13)


def test_text_follows_the_conventions_of_petab(read):
    texts = {"log(8)": math.log(8), "log(8, 2)": 3, "log2(8)": 3, "2^3**2": 512, "2^-1": 0.5, "lambda + 007": 9}
    np.testing.assert_allclose(
        motion(read({"parameters": {"lambda": 2}}, outputs=texts.keys()), [1]), [*texts.values()]
    )


def test_long_sums_and_chains_do_not_recurse(read):
    names = [f"p{index}" for index in range(1200)]
    rules = {name: f"{following} + 1" for name, following in zip(names, [*names[1:], "0"], strict=True)}
    description = {"parameters": dict.fromkeys([*names, "total"]), "rules": rules | {"total": " + ".join(names)}}
    assert motion(read(description, outputs=["total"]), [1]) == 1200 * 1201 / 2


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"unknowns": ["kk"]}, "kk, which the model does not define. Did you mean k"),
        ({"unknowns": ["loss"]}, "loss cannot be unknown"),
        ({"unknowns": ["k"], "inputs": ["k"]}, "both unknowns and inputs"),
        ({"unknowns": ["S", "[S]"]}, "both the amount and the concentration"),
        ({"inputs": 3}, "inputs must be a list of text"),
        ({"outputs": ["S", "S"]}, "S twice"),
        ({"outputs": ["[k]"]}, r"\[k\] is not defined"),
        ({"outputs": ["S +"]}, "no formula"),
        ({"outputs": ["S, k"]}, "no formula"),
        ({"outputs": ["sin(S, k)"]}, "sin cannot take 2"),
        ({"outputs": ["exit(1)"]}, "exit is neither defined nor supported"),
        ({"outputs": ["open('a')"]}, "has no meaning"),
        ({"outputs": ["S.real"]}, "S.real is not defined"),
        ({"outputs": ["(" * 500 + "S" + ")" * 500]}, "nest"),
        ({"outputs": ["0 / 0"]}, "is NaN"),
    ],
)
def test_bad_arguments_are_named(read, arguments, cause):
    with pytest.raises(cf.FimError, match=cause):
        read(DECAY, **arguments)


DOUBLING = {"f0": "lambda(x, x)"} | {f"f{n + 1}": f"lambda(x, f{n}(x) + f{n}(2 * x))" for n in range(40)}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"parameters": {"k": None}}, "k has no value"),
        ({"parameters": {}}, "reaction loss: k is not defined"),
        ({"parameters": {"k": 1, "S": 1}}, "S is defined twice"),
        ({"parameters": {"k": 1, "j": 1}, "rules": {"k": "j", "j": "k"}}, "k needs j needs k"),
        ({"rates": {"S": "1"}}, "both by a rule and by the reaction loss"),
        ({"rates": {"k": "1"}, "rules": {"k": "1"}}, "more than one rule"),
        ({"rules": {"k": "delay(S, 1)"}}, "delay function"),
        ({"functions": {"f": "lambda(x, f(x))"}}, "calls itself"),
        ({"functions": DOUBLING}, "too many calls"),
        ({"edit": lambda model: model.createAlgebraicRule()}, "algebraic rule"),
        ({"level": (3, 1), "edit": lambda model: model.getReaction(0).setFast(True)}, "loss is a fast reaction"),
    ],
)
def test_a_bad_model_is_refused_by_name(read, change, cause):
    with pytest.raises(cf.FimError, match=f"model.xml: .*{cause}"):
        read(DECAY | change)


PACKAGE = '<sbml xmlns:fbc="http://www.sbml.org/sbml/level3/version1/fbc/version2" fbc:required="false" '


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"<sbml ": PACKAGE, "<model": '<model fbc:strict="true"'}, "package fbc"),
        ({'value="0.5"': 'value="0,5"'}, r"line \d+ is not valid SBML"),
        ({"<times/>": "<gcd/>"}, "not valid SBML"),
        ({"<sbml ": "<robot ", "</sbml>": "</robot>"}, "not SBML"),
        ({"<sbml ": '<!DOCTYPE sbml [<!ENTITY a "b">]><sbml '}, "(?i)entit"),
        ({"<times/>": "<times/>" + "<apply><minus/>" * 5000 + "<cn>1</cn>" + "</apply>" * 5000}, "deep"),
    ],
)
def test_a_bad_file_is_refused_by_name(tmp_path, changes, cause):
    text = (path := write_sbml(tmp_path / "model.xml", **DECAY)).read_text()
    for old, new in changes.items():
        text = text.replace(old, new)
    path.write_text(text)
    with pytest.raises(cf.FimError, match=cause):
        cf.read_sbml(path)


def test_what_the_file_leaves_open_is_noticed(read):
    with pytest.warns(cf.FimWarning, match="cell has no size"):
        assert read(DECAY | {"compartments": {"cell": None}}).initial_state == {"S": 3}
    with pytest.warns(cf.FimWarning, match="loss has no kinetic law"):
        read(DECAY | {"edit": lambda model: model.getReaction(0).unsetKineticLaw()})


def test_the_missing_extra_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    document.libsbml.cache_clear()
    with pytest.raises(cf.FimError, match=r'pip install "\.\[sbml\]"'):
        read(DECAY)
