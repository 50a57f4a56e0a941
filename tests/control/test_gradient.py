"""DJ.zeta against finite differences, on a model with everything in it that the adjoint has to handle."""

from inspect import signature

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import casadi_fim as cf
from casadi_fim.control.basis import Basis
from casadi_fim.control.iterate import Space
from casadi_fim.control.problem import pose
from casadi_fim.control.regulator import regulate
from casadi_fim.control.riccati_direction import RiccatiDirection
from casadi_fim.control.search import Search
from casadi_fim.experiment_design.information_cost import information_cost
from tests.systems import double_integrator, symbols

t, x, y, u, v, a, b, c = symbols("t x y u v a b c")
MODEL = cf.Model(
    states=[x, y],
    inputs=[u, v],
    parameters=[a, b, c],
    dynamics=[y + 0.3 * v * ca.cos(t), -a * ca.sin(x) - b * y + u * (1 + 0.2 * x * c)],
    outputs=[x + c * u, y**2 + b * x * v],
    noise_covariance=[[0.5, 0.2], [0.2, 0.3]],
    time=t,
)
VALUES = np.array([2.0, 0.4, 0.7])
NO_OPTIONS = {
    name: None for name, argument in signature(pose).parameters.items() if argument.kind.name == "KEYWORD_ONLY"
}
COSTS = {
    "running_cost": [0.1 * u**2 + 0.2 * v**2 * t + x**2 * a, cf.TrackingCost(state_weight=[1, 2], reference=[0.1, 0])],
    "final_cost": x**2 + u * y,
}
LIMITS = {
    "constraints": [x * y + 0.1 * u <= 0.02],
    "final_constraints": [x == 1],
    "integral_constraints": [v**2 <= 0.1],
}
SAMPLES = [0, 0.4, 0.4, 1.0, 1.37, 2.5, 3]
CASES = {
    "E": {},
    "A relative with a prior": {"criterion": "A", "scale": "relative", "prior": np.diag([1.0, 0, 2])},
    "D of two": {"criterion": "D", "interest": ["a", "b"]},
    "condition weighted": {"criterion": "condition", "time_weight": lambda t: 1 + np.sin(t)},
    "sampled": {"sample_times": SAMPLES},
    "sampled and held": {"sample_times": SAMPLES, "hold": [0.4, 1, 1.5, 2.2]},
    "feedback": {"feedback": True},
    "sampled with feedback": {"feedback": True, "sample_times": SAMPLES},
    "scenarios": {"scenarios": [VALUES, 1.2 * VALUES]},
    "worst case": {"scenarios": [VALUES, 1.02 * VALUES], "worst_case": True},
    "constraints": LIMITS,
    "constraints with feedback": LIMITS | {"feedback": True},
}


def search_for(case, generator):
    case = dict(case)
    experiment = cf.Experiment(initial_state=[0.3 * a, b**2], duration=3, sample_times=case.pop("sample_times", None))
    defaults = {
        "criterion": "E",
        "information_weight": 2,
        "scale": None,
        "prior": None,
        "interest": None,
        "time_weight": None,
    }
    cost = information_cost(MODEL, VALUES, experiment, **{k: case.pop(k, default) for k, default in defaults.items()})
    feedback = case.pop("feedback", False)
    problem = pose(MODEL, VALUES, experiment, cost, **NO_OPTIONS | COSTS | case)
    basis = Basis(np.linspace(0, 3, 13)) if problem.hold is None else Basis(problem.hold, stepwise=True)
    coefficients = 0.5 * generator.normal(size=(basis.size, 2))
    anchor = cf.Signal([0, 1, 2, 3], [[0.5, 0], [0, -0.3], [0.2, 0], [0, 0.1]], "cubic")
    regulator = regulate(problem, anchor, basis.curve(coefficients), np.ones(2)) if feedback else None
    search = Search(problem, Space(basis, problem.low, problem.high, np.ones(2), regulator), coefficients)
    if problem.worst_case:
        assert search.merit.sharpen(search.point.score.cost, 0.0)
    while search.tighten():
        pass
    return search


def central_difference(search, direction, step=1e-4):
    motions = (
        search.project(search.space.law(search.point.coefficients + s * direction), 1e-12) for s in (step, -step)
    )
    ahead, behind = (search.merit(motion).value for motion in motions)
    return (ahead - behind) / (2 * step)


@pytest.mark.parametrize("name", CASES)
def test_the_gradient_agrees_with_finite_differences(name):
    generator = np.random.default_rng(1)
    search = search_for(CASES[name], generator)
    gradient = search.gradient.coefficients
    # A path constraint's force is joined linearly between the times at which it is watched.
    tolerance = 1e-3 if "constraints" in name else 1e-5
    for direction in generator.normal(size=(2, *gradient.shape)):
        error = np.vdot(gradient, direction) - central_difference(search, direction)
        assert abs(error) <= tolerance * np.linalg.norm(gradient)


@pytest.mark.parametrize("name", ["E", "feedback"])
def test_the_riccati_direction_has_the_slope_that_it_claims(name):
    search = search_for(CASES[name], np.random.default_rng(2))
    rule = RiccatiDirection(search.problem, (np.eye(8), np.diag([0.5, 2.0])))
    zeta = rule(search.space, search.point, search.gradient.coefficients)
    slope = np.vdot(search.gradient.coefficients, zeta)
    assert slope < 0
    assert central_difference(search, zeta, 1e-4 / np.abs(zeta).max()) == pytest.approx(slope, rel=1e-5)


def test_the_riccati_direction_minimises_the_papers_quadratic_model():
    """At the minimum of DJ.zeta + <zeta, zeta> / 2, DJ.zeta = -<zeta, zeta>."""
    system, experiment = double_integrator(), cf.Experiment(initial_state=[1, 0], duration=2)
    problem = pose(
        system.model, np.empty(0), experiment, None, **NO_OPTIONS | {"running_cost": system.x**4 + system.u**2}
    )
    basis = Basis(np.linspace(0, 2, 41))
    search = Search(problem, Space(basis, problem.low, problem.high, np.ones(1)), np.zeros((basis.size, 1)))
    q, r = np.array([[3.0, 1.0], [1.0, 2.0]]), np.array([[0.4]])
    zeta = RiccatiDirection(problem, (q, r))(search.space, search.point, search.gradient.coefficients)
    change = basis.curve(zeta)

    def rate(t, z):
        return [z[1], change(t)[0], z[:2] @ q @ z[:2] + change(t) @ r @ change(t)]

    square = solve_ivp(rate, (0, 2), [0, 0, 0], rtol=1e-9, atol=1e-12).y[2, -1]
    assert np.vdot(search.gradient.coefficients, zeta) == pytest.approx(-square, rel=1e-4)
