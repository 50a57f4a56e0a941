"""Measure the estimator: python scripts/benchmark_estimation.py [speed] [trials] [growth] [guesses]

All data are simulated. Times are the best of a few runs with the compiled code cached: processor time for fits,
which run on one core, and wall time for Monte Carlo trials.
"""

import argparse
import bisect
import contextlib
import functools
import time
import timeit
import tracemalloc
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import casadi_fim as cf
from casadi_fim.examples import CartPendulum
from casadi_fim.numerics.values.tables import format_table

# A model, its true parameters, an experiment, and the noise's standard deviation.
Case = tuple[cf.Model, np.ndarray, cf.Experiment, Any]


def symbols(names: str) -> list[ca.SX]:
    return [ca.SX.sym(name) for name in names.split()]


def sampled(start: list[float], times: np.ndarray, input: Any = None) -> cf.Experiment:
    return cf.Experiment(initial_state=start, duration=times[-1], input=input, sample_times=times)


def cart() -> Case:
    example = CartPendulum()
    experiment = sampled([0] * 6, example.sample_times, lambda t: 0.45 * np.sin(4.9 * t))
    return example.model, example.parameters, experiment, np.sqrt(np.diag(example.model.noise_covariance))


def oscillator(duration: int = 20) -> Case:
    x, v, force, k, c = symbols("x v force k c")
    model = cf.Model(states=[x, v], inputs=[force], parameters=[k, c], dynamics=[v, force - k * x - c * v], outputs=[x])
    times = np.linspace(0.05, duration, 20 * duration)
    return model, np.array([9, 0.4]), sampled([1, 0], times, lambda t: 3 * np.sin(2 * t)), 0.05


def heater() -> Case:
    core, sensor, power, loss, lag, gain = symbols("core sensor power loss lag gain")
    rates = [gain * power - loss * core, (core - sensor) / lag]
    model = cf.Model(
        states=[core, sensor], inputs=[power], parameters=[loss, lag, gain], dynamics=rates, outputs=[sensor]
    )
    times = np.arange(901.0)
    held = cf.Signal(times, np.round(50 + 50 * np.sin(times / 48)), "hold")
    return model, np.array([0.007, 17, 0.005]), sampled([0, 0], times, held), 0.25


def robertson() -> Case:
    a, b, c, k1, k2, k3 = symbols("a b c k1 k2 k3")
    rates = [k3 * b * c - k1 * a, k1 * a - k3 * b * c - k2 * b**2, k2 * b**2]
    model = cf.Model(states=[a, b, c], parameters=[k1, k2, k3], dynamics=rates, outputs=[a, 3e4 * b, c])
    return model, np.array([0.04, 3e7, 1e4]), sampled([1, 0, 0], np.logspace(-4, 4, 17)), 0.01


def reaction() -> Case:
    a, b, first, second = symbols("a b first second")
    model = cf.Model(states=[a, b], parameters=[first, second], dynamics=[-first * a, first * a - second * b])
    return model, np.array([1, 0.4]), sampled([1, 0], np.linspace(0.5, 6, 8)), 0.02


def predator_prey() -> Case:
    x, y, a, b, c, d = symbols("x y a b c d")
    model = cf.Model(states=[x, y], parameters=[a, b, c, d], dynamics=[x * (a - b * y), y * (d * x - c)])
    return model, np.array([1.5, 1, 3, 1]), sampled([1, 1], np.linspace(0.1, 15, 100)), 0.1


CASES = (cart, oscillator, heater, robertson, predator_prey, reaction)


def record(case: Case, seed: int = 0) -> cf.Recording:
    model, truth, experiment, size = case
    clean = cf.simulate(model, truth, experiment).output(experiment.sample_times)
    return cf.Recording(experiment, clean + size * np.random.default_rng(seed).normal(size=clean.shape))


def timed(repeats: int, function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        result = function(*arguments, **options)
        seconds.append(time.process_time() - start)
    return min(seconds), result


def scipy_fit(model: cf.Model, guess: np.ndarray, run: cf.Recording, method: str, tuned: bool) -> np.ndarray:
    """least_squares over solve_ivp, with exact sensitivities.

    The right-hand side is an ordinary call of a CasADi function or, if `tuned`, a buffered one that costs far less.
    """
    n, count, experiment = len(model.state_names), len(guess), run.experiment
    t, x, u, p = (ca.SX.sym("a", size) for size in (1, n, len(model.input_names), count))
    psi, f, g = ca.SX.sym("psi", n, count), model.dynamics(t, x, u, p), model.output(t, x, u, p)
    arguments = [t, ca.vertcat(x, ca.vec(psi)), u, p]
    rate = ca.Function("f", arguments, [ca.densify(ca.vertcat(f, ca.vec(ca.jtimes(f, x, psi) + ca.jacobian(f, p))))])
    output = ca.Function("g", arguments, [g, (ca.jtimes(g, x, psi) + ca.jacobian(g, p)).T]).map(len(run.times))
    buffer, evaluate = rate.buffer()
    now, state, push, values, result = (np.zeros(size) for size in (1, *[rate.numel_in(i) for i in (1, 2, 3, 1)]))
    for index, array in enumerate((now, state, push, values)):
        buffer.set_arg(index, array.data)
    buffer.set_res(0, result.data)
    is_held = isinstance(experiment.input, cf.Signal)
    edges = np.unique([0, *(experiment.input.corners if is_held else ()), run.times[-1]])
    inputs = experiment.input(run.times).T if push.size else np.empty((0, len(run.times)))
    weights = 1 if model.noise_covariance is None else 1 / np.sqrt(np.diag(model.noise_covariance))
    drive = smooth_input(experiment) if push.size and not is_held else None

    def right_hand_side(moment: float, y: np.ndarray) -> np.ndarray:
        now[0], state[:] = moment, y
        if drive:
            push[:] = drive(moment)
        if not tuned:
            return rate(moment, y, push, values).full().ravel()
        evaluate()
        return result.copy()

    latest = {}

    def residuals(parameters: np.ndarray) -> np.ndarray:
        values[:], y = parameters, np.r_[experiment.initial_state, np.zeros(n * count)]
        samples = np.empty((len(y), len(run.times)))
        for start, end in pairwise(edges):
            if is_held:
                push[:] = experiment.input(start)
            inside = (run.times >= start) & (run.times <= end)
            wanted = np.union1d(run.times[inside], end)
            floors = 1e-10 * np.repeat(np.r_[1, 1 / guess], n)
            path = solve_ivp(right_hand_side, (start, end), y, method, wanted, rtol=1e-8, atol=floors).y
            samples[:, inside], y = path[:, : inside.sum()], path[:, -1]
        outputs, slopes = (part.full().T for part in output(run.times[None], samples, inputs, parameters))
        latest["jacobian"] = slopes * np.resize(weights, len(slopes))[:, None]
        return ((outputs - run.measurements) * weights).ravel()

    return least_squares(residuals, guess, lambda _: latest["jacobian"], x_scale=guess).x


def smooth_input(experiment: cf.Experiment) -> Callable[[float], float]:
    """A plain function for a single input, so that SciPy does not pay for our curve's argument checks."""
    breaks, pieces = experiment.input.breaks.tolist(), experiment.input.coefficients[:, ::-1, 0].tolist()

    def value(t: float) -> float:
        k = bisect.bisect(breaks, t, 1, len(pieces)) - 1
        s, total = (t - breaks[k]) / (breaks[k + 1] - breaks[k]), 0.0
        for coefficient in pieces[k]:
            total = total * s + coefficient
        return total

    return value


def speed() -> None:
    rows = []
    for make in CASES:
        model, truth, _, _ = case = make()
        run, guess = record(case), truth * np.resize([1.1, 0.8], len(truth))
        ours, fit = timed(7, cf.estimate, model, guess, run)
        methods = ["LSODA"] if make is robertson else ["LSODA", "DOP853", "RK45"]
        results = {method: timed(2, scipy_fit, model, guess, run, method, True) for method in methods}
        method = min(results, key=lambda name: results[name][0])
        theirs, answer = results[method]
        plain, _ = timed(2, scipy_fit, model, guess, run, method, False)
        apart = np.abs((answer - fit.parameters) / fit.standard_errors).max()
        times = [f"{1e3 * seconds:.0f} ({seconds / ours:.1f} x)" for seconds in (plain, theirs)]
        rows.append([make.__name__, f"{1e3 * ours:.1f}", *times, method, f"{apart:.0e}"])
    print(format_table(["fit", "ours, ms", "SciPy", "SciPy, tuned", "with", "std. errors apart"], rows))


def trials() -> None:
    model, truth, swinging, _ = cart()
    initial = CartPendulum().experiment.with_sample_times(swinging.sample_times)
    for name, experiment in (("initial", initial), ("resonant", swinging)):
        trial_run = functools.partial(cf.monte_carlo, model, truth, experiment, trials=300)
        result, seconds = trial_run(), min(timeit.repeat(trial_run, number=1, repeat=2))
        print(f"Cart, {name} input: {seconds:.2f} s\n{result}")


def growth() -> None:
    rows = []
    for label, duration, count, options in (
        ("one record", 200, 1, {}),
        ("one record in segments", 40, 1, {"method": "multiple_shooting"}),
        ("records with fitted starts", 10, 20, {"fit_initial_state": True}),
    ):
        for factor in (1, 10):
            model, truth, _, _ = case = oscillator(duration * (factor if count == 1 else 1))
            runs = [record(case, seed) for seed in range(count * factor if count > 1 else 1)]
            seconds, _ = timed(3, cf.estimate, model, 1.1 * truth, runs, **options)
            tracemalloc.start()
            cf.estimate(model, 1.1 * truth, runs, **options)
            megabytes = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
            rows.append([label, len(runs), sum(len(run.times) for run in runs), f"{seconds:.3f}", f"{megabytes:.1f}"])
    print(format_table(["case", "recordings", "samples", "seconds", "peak MB"], rows))


def guesses(count: int = 20) -> None:
    """Each parameter is wrong by up to a factor of 100, either way."""
    rows = []
    for make in CASES:
        model, truth, _, _ = case = make()
        run, factors = record(case), 100 ** np.random.default_rng(0).uniform(-1, 1, (count, len(truth)))
        best, row = cf.estimate(model, truth, run).cost, [make.__name__]
        for method in ("single_shooting", "auto"):
            reached = 0
            for guess in truth * factors:
                with contextlib.suppress(cf.FimError):
                    fit = cf.estimate(model, guess, run, method=method)
                    reached += fit.converged and fit.cost < 1.0001 * best
            row.append(f"{reached}/{count}")
        rows.append(row)
    print(format_table(["best fit found", "single_shooting", "auto"], rows))


def main() -> None:
    parts = {part.__name__: part for part in (speed, trials, growth, guesses)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; all by default")
    names = parser.parse_args().parts or list(parts)
    if strangers := set(names) - set(parts):
        parser.error(f"no such part: {', '.join(sorted(strangers))}")
    for name in names:
        parts[name]()
        print(flush=True)


if __name__ == "__main__":
    main()
