import re
import shutil
import subprocess

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import casadi_fim as cf
from tests.files.c_programs import STRICT, build_and_run, call, needs_compiler, run_main

pytestmark = needs_compiler

NOISE = np.array([[2.0, 0.5], [0.5, 1.0]])
POINT = {"t": 0.7, "x": [0.3, -0.4, 1.1], "u": [0.5, -0.2], "p": [1.3, 0.6, 2.1, 0.9]}


def rates(t, x, u, p, maths=np):
    return [x[1] * p[3], u[0] * maths.cos(t) - p[0] * maths.sin(x[0]) * u[1], p[1] * x[0] * x[2] ** 2 - p[2] * u[1]]


def outputs(t, x, u, p, maths=np):
    return [p[0] * x[0] + t * u[1], x[2] * maths.exp(p[2] * x[0])]


def symbolic_model(kind=ca.SX):
    t, x, u, p = (kind.sym(name, np.size(value)) for name, value in POINT.items())
    equations = {"dynamics": rates(t, x, u, p, ca), "outputs": outputs(t, x, u, p, ca)}
    return cf.Model(time=t, states=x, inputs=u, parameters=p, noise_covariance=NOISE, **equations)


def slope(function, point, name):
    """By central differences."""
    steps = 1e-4 * np.eye(len(point[name]))
    moved = [[function(**point | {name: point[name] + sign * step}) for step in steps] for sign in (1, -1)]
    return np.subtract(*moved).T / 2e-4


def total_slope(function, t, z, u, p):
    point, psi = {"t": t, "x": z[:3], "u": u, "p": p}, np.reshape(z[3:], (4, 3)).T
    return slope(function, point, "x") @ psi + slope(function, point, "p")


def extended_rates(t, z, u, p):
    return np.r_[rates(t, z[:3], u, p), total_slope(rates, t, z, u, p).T.ravel()]


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_every_function_agrees_with_numpy_and_finite_differences(tmp_path, kind):
    folder = tmp_path / "a folder's name; with $paces"
    cf.export_c(symbolic_model(kind), folder)
    z = np.r_[POINT["x"], np.random.default_rng(0).normal(size=12)]
    wide = {"t": POINT["t"], "z": z, "u": POINT["u"], "p": POINT["p"]}
    gamma = total_slope(outputs, **wide)
    expected = {
        "extended_dynamics": (wide, extended_rates(**wide)),
        "extended_a": (wide, slope(extended_rates, wide, "z")),
        "extended_b": (wide, slope(extended_rates, wide, "u")),
        "information_rate": (wide, gamma.T @ np.linalg.inv(NOISE) @ gamma),
    }
    for name, function in {"dynamics": rates, "outputs": outputs}.items():
        expected[name] = POINT, function(**POINT)
        expected |= {f"{name}_d{symbol}": (POINT, slope(function, POINT, symbol)) for symbol in "xup"}
    results = call(folder, [(name, np.size(value), *point.values()) for name, (point, value) in expected.items()])
    for (name, (_, value)), (status, result) in zip(expected.items(), results, strict=True):
        assert status == 0
        assert_allclose(result, np.ravel(value), rtol=1e-6, atol=1e-6, err_msg=name)
    assert set(re.findall(r"^int model_(\w+)", (folder / "model.h").read_text(), re.MULTILINE)) == set(expected)


def test_settings_follow_the_parameters_and_the_noise_is_the_models(tmp_path):
    x, k, heat = map(ca.SX.sym, ["x", "k", "heat"])
    noise = cf.Noise(0.3, proportional=0.2)
    cf.export_c(cf.Model(states=x, parameters=k, settings=heat, dynamics=-k * heat * x, noise=noise), tmp_path)
    calls = [(name, 1, 0, [2], [], [3, 5]) for name in ("dynamics", "dynamics_dp", "noise_covariance")]
    results = call(tmp_path, [*calls, ("information_rate", 1, 0, [2, 7], [], [3, 5])])
    told = 7**2 / 0.25 + (2 * 0.04 * 2 * 7) ** 2 / (2 * 0.25**2)
    assert_allclose([values[0] for _, values in results], [-30, -10, 0.25, told])
    assert run_main(tmp_path, 'printf("%d %s", MODEL_SETTING_heat, model_setting_names[0]);') == "1 heat"
    assert build_and_run(tmp_path, "model.c", "model_example.c") == "rate of x = -1\noutput x = 1\n"


def test_what_an_export_lacks_is_said(tmp_path):
    x, k = map(ca.SX.sym, "xk")
    noisy = cf.Model(states=x, parameters=k, dynamics=-k, noise=cf.Noise(1, drift=2, drift_time=3), process_noise=x)
    with pytest.warns(cf.FimWarning, match="no information_rate"):
        cf.export_c(noisy, tmp_path)
    results = call(
        tmp_path, [(name, 1, 0, [4], [], [1]) for name in ("noise_drift", "noise_drift_time", "process_noise")]
    )
    assert [values[0] for _, values in results] == [2, 3, 4]
    assert "int model_information_rate" not in (tmp_path / "model.h").read_text()
    with pytest.warns(cf.FimWarning, match="jump at a switch"):
        cf.export_c(cf.Model(states=x, parameters=k, dynamics=ca.if_else(x > 1, -k, -1)), tmp_path)
    assert "jump at a switch" in (tmp_path / "model.h").read_text()


def test_a_model_with_no_states(tmp_path):
    t, k = map(ca.SX.sym, "tk")
    cf.export_c(cf.Model(states=[], dynamics=[], time=t, parameters=k, outputs={"y": 2 * k * t}), tmp_path)
    assert build_and_run(tmp_path, "model.c", "model_example.c") == "output y = 2\n"


def test_a_model_with_no_inputs_or_parameters_and_a_value_that_is_not_finite(tmp_path):
    x = ca.SX.sym("x")
    cf.export_c(cf.Model(states=x, dynamics=-2 * ca.sqrt(x)), tmp_path)
    calls = [("dynamics", 1, 4), ("dynamics_du", 0, 4), ("information_rate", 0, 4), ("extended_a", 1, 4)]
    calls += [("dynamics", 1, -1), ("dynamics_dx", 1, 0)]
    results = call(tmp_path, [(name, size, 0, [x], [], []) for name, size, x in calls])
    assert [status for status, _ in results] == [0, 0, 0, 0, 1, 1]
    assert [list(values) for _, values in results[:4]] == [[-4], [], [], [-0.5]]
    assert build_and_run(tmp_path, "model.c", "model_example.c") == "rate of x = -2\noutput x = 1\n"


def test_tables_linear_solves_and_called_functions(tmp_path):
    x, p = ca.MX.sym("x", 2), ca.MX.sym("p")
    table = ca.interpolant("table", "linear", [[0, 1, 2]], [0, 1, 4])
    guarded = (2 * x).attachAssert(x[0] > 0, "*/ x must be positive")
    inner = ca.Function("inner", [x], [guarded], ["*/ in"], ["out /*"], {"never_inline": True})
    dynamics = ca.solve(ca.diag(x) + 1, inner(x), "qr") + p * table(x[0])
    cf.export_c(cf.Model(states=x, parameters=p, dynamics=dynamics), tmp_path)
    good, failed = call(tmp_path, [("dynamics", 2, 0, [first, 3], [], [2]) for first in (1.5, -0.5)])
    assert_allclose(good[1], np.linalg.solve([[2.5, 1], [1, 4]], [3, 6]) + 2 * 2.5)
    assert (good[0], failed[0]) == (0, 1)


def test_names_that_are_no_identifiers_stay_text(tmp_path):
    names = [
        "a b",
        "a-b",
        "a_b",
        "a_b_0",
        "int",
        "2x",
        "θ (°)",
        "Δé",
        "温度",
        '*/ "\\',
        "??/\n#error",
        "%s$name",
        "x" * 99,
    ]
    cf.export_c(cf.Model(states=[ca.SX.sym(name) for name in names], dynamics=[0] * len(names)), tmp_path)
    tails = ["a_b_0_0", "a_b_1", "a_b", "a_b_0", "int", "2x", "theta", "Deltae", "8", "9", "error", "s_name", "x" * 40]
    body = "".join(f'printf("%s|", model_state_names[MODEL_STATE_{tail}]);\n' for tail in tails)
    assert run_main(tmp_path, body) == "".join(f"{name}|" for name in names)


def test_two_models_share_a_program(tmp_path):
    x = ca.SX.sym("x")
    for name, factor in {"jac": 2, "Plant_2": 3}.items():
        cf.export_c(cf.Model(states=x, dynamics=factor * ca.sign(x) * x**2), tmp_path, name=name)
    body = """double x = 2, a, b;
        if (jac_dynamics(0, &x, 0, 0, &a) || Plant_2_dynamics(0, &x, 0, 0, &b)) return 1;
        printf("%g %g %d", a, b, JAC_NX + PLANT_2_NX);"""
    assert run_main(tmp_path, body, ["jac", "Plant_2"]) == "8 12 2"


@pytest.mark.skipif(not shutil.which("nm"), reason="no nm")
def test_the_code_needs_only_libm_and_keeps_no_state(tmp_path):
    cf.export_c(symbolic_model(), tmp_path)
    subprocess.run(["cc", *STRICT, "-c", "-fno-stack-protector", "model.c"], cwd=tmp_path, check=True)
    listing = subprocess.run(["nm", "model.o"], cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    symbols = [line.split()[-2:] for line in listing.splitlines()]
    assert {name.lstrip("_") for kind, name in symbols if kind == "U"} <= {"sin", "cos", "exp", "GLOBAL_OFFSET_TABLE_"}
    assert not [name for kind, name in symbols if kind in "bBC"]


def test_an_export_replaces_only_its_own_files(tmp_path):
    model = symbolic_model()
    paths = cf.export_c(model, tmp_path)
    first = [path.read_bytes() for path in paths]
    paths[1].write_bytes(first[1] + b"stale")
    assert_array_equal([path.read_bytes() for path in cf.export_c(symbolic_model(), tmp_path)], first)
    paths[0].unlink()
    paths[2].write_text("/* mine */")
    with pytest.raises(cf.FimError, match=r"model_example\.c was not written by an export"):
        cf.export_c(model, tmp_path)
    assert paths[2].read_text() == "/* mine */"
    assert not paths[0].exists()


@pytest.mark.parametrize("name", ["", "2x", "a b", "../up", "a__b", "_a", "a\n", "é", "x" * 40, None])
def test_a_bad_prefix_is_refused(tmp_path, name):
    with pytest.raises(cf.FimError, match="begins every C identifier"):
        cf.export_c(symbolic_model(), tmp_path, name=name)


class InPython(ca.Callback):
    def __init__(self, options):
        super().__init__()
        self.construct("in_python", options)

    def eval(self, arguments):
        return arguments


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ca.erfinv, "erfinv"),
        (lambda: lambda x: x.printme(1), "printme"),
        (lambda: InPython({}), "cannot differentiate"),
        (lambda: InPython({"enable_fd": True}), "in_python"),
    ],
)
def test_what_cannot_be_plain_c_is_refused(tmp_path, build, message):
    x, function = ca.MX.sym("x"), build()
    with pytest.raises(cf.FimError, match=message):
        cf.export_c(cf.Model(states=x, dynamics=function(x)), tmp_path)
    assert not list(tmp_path.iterdir())
