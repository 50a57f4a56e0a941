"""The adjoint's gradient and the constraints' slopes, in everything that may be chosen, against finite differences."""

import dataclasses

import casadi as ca
import numpy as np
import pytest

import casadi_fim as cf
from casadi_fim.control.descent.refinement import on_meshes
from casadi_fim.control.direction.hessian import lagrangian_weights
from casadi_fim.control.linearisation.linearisation import Lineariser
from casadi_fim.control.problem.problem import ProblemOptions, pose
from casadi_fim.control.projection.forward import Projector
from casadi_fim.control.projection.iterate import Iterate, Smoothing
from casadi_fim.control.starts.first_mesh import on_first_mesh
from casadi_fim.control.starts.first_rollout import given_decision
from casadi_fim.dynamics.experiment.setup import Setup
from casadi_fim.experiment_design.information_cost import CriterionOptions, InformationCost
from casadi_fim.numerics.compiling import routines
from tests.systems import symbols

x, v, u, w, k, c, heat, t = symbols("x v u w k c heat t")
TIMES = np.array([0.31, 0.72, 1.13, 1.64, 1.95])


def model(extra=(), **noise):
    rate = u * heat + w * ca.cos(t) - k * ca.sin(x) - c * v + sum(p * ca.sin((i + 2) * x) for i, p in enumerate(extra))
    return cf.Model(
        states=[x, v], inputs=[u, w], parameters=[k, c, *extra], settings=[heat], time=t, dynamics=[v, rate],
        outputs={"y": x + 0.1 * c * u * heat + 2, "v": v}, **noise,
    )  # fmt: skip


WHITE = model()
NOISY = model(
    noise={"y": cf.Noise(0.1, proportional=0.2, drift=0.3, drift_time=1), "v": cf.Noise(0.2)}, process_noise={"v": 0.3}
)
WIDE = model(symbols("p q r s"))


def experiment(**others):
    parts = {
        "initial_state": [0.2 * k * heat, cf.Free(0.3, -1, 1)],
        "duration": cf.Free(2, 1, 3),
        "input": lambda t: [np.sin(3 * t), 0.5 - t],
        "settings": {"heat": cf.Free(0.8, 0, 2)},
        "doses": [cf.Dose(0, "v", cf.Free(0.2)), cf.Dose(0.9, "x", c * heat), cf.Dose(2, "v", cf.Free(-0.1))],
        "sample_times": cf.Free(TIMES, spacing=0.1),
    }
    return cf.Experiment(**parts | others)


CASES = {
    "free samples": (WHITE, [experiment()], {}),
    "an integral": (WHITE, [experiment(sample_times=None)], {"criterion": "E"}),
    "by quadrature": (WIDE, [experiment(sample_times=None)], {"prior": 1e-3}),
    "steps, and a fixed input": (WHITE, [experiment()], {"hold": [0.5, 1.4], "fixed": "w"}),
    "a time weight": (WHITE, [experiment(duration=2)], {"time_weight": lambda t: 1 + t**2}),
    "a filter at free samples": (NOISY, [experiment()], {}),
    "a filter throughout": (NOISY, [experiment(sample_times=None)], {}),
    "a steady start": (WHITE, [experiment(initial_state=cf.Steady([0, 0], input=[1, 0]))], {}),
    "two runs in the worst case": (
        WHITE,
        [experiment(), experiment(duration=2, sample_times=TIMES, doses=[])],
        {"scenarios": [[3, 0.4], [3.3, 0.5]], "worst_case": True},
    ),
    "a target for a prediction": (WHITE, [experiment()], {"target": 1.0, "interest": k / c, "criterion": "A"}),
    "feedback times": (WHITE, [experiment()], {}),
}


def first_decisions(case):
    system, experiments, options = CASES[case]
    arguments = dict.fromkeys(
        field.name for kind in (CriterionOptions, ProblemOptions) for field in dataclasses.fields(kind)
    )
    arguments |= {
        "criterion": "D", "information_weight": 1, "running_cost": 0.1 * u**2 + x * v * heat + t * w * u,
        "final_cost": [x**2 * heat + t * v + u, cf.At(0.9, x * v * heat), cf.At(1.25, x * u + t * v)],
        "constraints": [x * u <= 9, cf.During(0.3, 0.8, v * t <= 9), cf.At(0.9, x * v == 1), cf.At(0.6, x + w <= 9)],
        "final_constraints": [x * v + t == 1], "integral_constraints": [u**2 + x <= 9],
        "input_bounds": (-5, 5),
    } | options  # fmt: skip
    criterion, options = (
        kind(**{f.name: arguments[f.name] for f in dataclasses.fields(kind)})
        for kind in (CriterionOptions, ProblemOptions)
    )
    setups, parameters = (
        [Setup(system, each) for each in experiments],
        np.r_[3, 0.4, [0.1] * (len(system.parameter_names) - 2)],
    )
    problem = pose(setups, parameters, options, InformationCost(setups, parameters, criterion))
    decisions = [
        on_first_mesh(problem, run, given_decision(problem, run), np.ones(len(problem.inputs.chosen)))
        for run in problem.runs
    ]
    if case == "feedback times":
        decisions = [
            dataclasses.replace(p, mesh=dataclasses.replace(p.mesh, feedback_times=p.mesh.basis.breaks[[5, 20]]))
            for p in decisions
        ]
    return problem, decisions


@pytest.mark.parametrize("case", ["free samples", "two runs in the worst case", "steps, and a fixed input"])
def test_the_routines_in_c_and_their_twins_in_numpy_give_one_qp(case, monkeypatch):
    def arrays():
        problem, decisions = first_decisions(case)
        rollouts = [Projector(problem)(i, decision, 1e-11, Smoothing()) for i, decision in enumerate(decisions)]
        iterate = Iterate(problem, rollouts, 1e-11, Smoothing())
        finer = on_meshes(iterate, [decision.mesh.halved for decision in decisions])
        local, generator = Lineariser(problem, problem.states)(finer), np.random.default_rng(0)
        duals = generator.normal(size=local.values.shape), generator.normal(size=local.gradient.shape)
        weights = lagrangian_weights(local, len(decisions) - 1, len(problem.scenarios) - 1, *duals)
        rollout = finer.rollouts[0][0]
        surveyed = [*rollout.survey, rollout.running_derivatives]
        return [local.values, local.qp.transitions, local.qp.jacobian, local.stage_gradient, weights, *surveyed]

    compiled = arrays()
    monkeypatch.setattr(routines, "library", lambda: None)
    for found, expected in zip(compiled, arrays(), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("case", CASES)
def test_every_derivative_is_that_of_finite_differences(case):
    problem, decisions = first_decisions(case)
    project = Projector(problem)

    def at(decisions):
        return Iterate(
            problem,
            [project(i, decision, 1e-11, Smoothing()) for i, decision in enumerate(decisions)],
            1e-11,
            Smoothing(),
        )

    local, generator = Lineariser(problem, 0)(at(decisions)), np.random.default_rng(0)
    movable = local.discretisation.movable
    for _ in range(2):
        change = generator.normal(size=len(movable)) * movable
        ahead, behind = (
            at(
                [
                    decision.with_unknowns(decision.unknowns + step * change[own])
                    for decision, own in zip(decisions, local.discretisation.unknowns, strict=True)
                ]
            )
            for step in (2e-4, -2e-4)
        )
        vectors = local.qp.sweep_on(change, local.qp.unknowns)
        assert np.vdot(local.gradient, vectors) == pytest.approx(
            (ahead.cost.smooth - behind.cost.smooth) / 4e-4, rel=2e-4
        )
        slopes = (local.discretisation.values(ahead) - local.discretisation.values(behind)) / 4e-4
        np.testing.assert_allclose(local.qp.rows(vectors), slopes, atol=2e-4 * np.abs(slopes).max())
