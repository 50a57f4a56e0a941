"""How often 95% intervals hold: python scripts/benchmark_error_bars.py [unknown] [given] [fitted] [real] --data FOLDER

unknown: simulated runs, fitted with no noise model. given: with the right one. fitted: with its sizes unknown.
real: windows of public recordings, each fitted alone, against the fit to the whole recording. FOLDER holds
double_pendulum/free_swing_100hz.csv (Kaheman and others) and tclab/tclab_*.csv (Dowling and co-workers).

The simulated data come from closed forms and matrix exponentials, not from the library.
"""

import argparse
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import expm
from scipy.signal import lfilter

sys.path.append(str(Path(__file__).resolve().parents[1]))  # The double pendulum is that of the tests.

import casadi_fim as cf
from casadi_fim.numerics.values.tables import format_table
from tests.estimation import published
from tests.estimation.published import recording, table

x, v, u, a, b, white, size = (ca.SX.sym(name) for name in ("x", "v", "u", "a", "b", "white", "size"))
TICKS = np.arange(1.0, 301)


@dataclass
class Case:
    """`equations` are arguments of Model, and `noise` gives more from its `sizes`: symbols, with their true values."""

    name: str
    equations: dict[str, Any]
    truth: list[float]
    draw: Callable[[np.random.Generator], cf.Recording]
    noise: Callable[..., dict[str, Any]]
    sizes: dict[ca.SX, float]
    fit_initial_state: bool = False


def step_response(name: str, samples: int, drift: float, memory: float, deviation: float) -> Case:
    times = np.linspace(0, 900, samples)

    def draw(generator: np.random.Generator) -> cf.Recording:
        kicks = generator.normal(size=samples) * np.r_[1, np.full(samples - 1, np.sqrt(1 - memory**2))]
        noise = drift * lfilter([1], [1, -memory], kicks) + deviation * generator.normal(size=samples)
        return recording(times, 30 * (1 - np.exp(-times / 150)) + noise, [0])

    sizes = {symbol: value for symbol, value in ((white, deviation), (size, drift)) if value}

    def noise(*given: Any) -> dict[str, Any]:
        lasting = {"drift": given[-1], "drift_time": -times[1] / np.log(memory)} if drift else {}
        return {"noise": cf.Noise(given[0] if deviation else 0, **lasting)}

    return Case(name, {"states": [x], "dynamics": [(a - x) / b]}, [30, 150], draw, noise, sizes)


def undescribed(name: str, noise: Callable[[np.random.Generator], np.ndarray]) -> Case:
    """A step response under a noise that no `Noise` describes."""

    def draw(generator: np.random.Generator) -> cf.Recording:
        return recording(TICKS, 30 * (1 - np.exp(-TICKS / 50)) + noise(generator), [0])

    return Case(name, {"states": [x], "dynamics": [(a - x) / b]}, [30, 50], draw, dict, {})


def flicker(generator: np.random.Generator) -> np.ndarray:
    """The start of a record 14 times as long."""
    spectrum = np.fft.rfft(generator.normal(size=4096))
    values = np.fft.irfft(np.r_[0, spectrum[1:] / np.sqrt(np.arange(1, 2049))])
    return 0.1 * values[:300] / values.std()


def hiss(generator: np.random.Generator) -> np.ndarray:
    return generator.normal(0, 0.1, 300)


def decay(name: str, samples: int, log: bool) -> Case:
    times = np.linspace(0, 5, samples)

    def draw(generator: np.random.Generator) -> cf.Recording:
        errors = 0.1 * generator.normal(size=samples)
        return recording(times, 10 * np.exp(-times) * (np.exp(errors) if log else 1 + errors), [a])

    def noise(given: Any) -> dict[str, Any]:
        return {"noise": cf.Noise(given, log=True) if log else cf.Noise(proportional=given)}

    return Case(name, {"states": [x], "dynamics": [-b * x]}, [10, 1], draw, noise, {size: 0.1})


def oscillator(name: str, driven: bool, force: float = 0.0, input_noise: float = 0.0) -> Case:
    """The random force comes as ten kicks between samples."""
    times, start = np.arange(400) / 20, [0.0 if driven else 1.0, 0.0]
    system = np.array([[0, 1, 0], [-9, -0.1, 1], [0, 0, 0]])
    step, kicks = expm(system / 20)[:2], np.array([expm(system * (k + 0.5) / 200)[:2, 1] for k in range(10)])
    push = (np.sin(2.5 * times) + np.sin(0.9 * times)) * driven

    def draw(generator: np.random.Generator) -> cf.Recording:
        states, disturbances = [np.array(start)], generator.normal(0, force / np.sqrt(200), (400, 10)) @ kicks
        for held, disturbance in zip(push[:-1], disturbances, strict=False):
            states.append(step @ np.append(states[-1], held) + disturbance)
        measured = cf.Signal(times, push + generator.normal(0, input_noise, 400), "hold")
        return recording(times, np.array(states)[:, 0] + generator.normal(0, 0.01, 400), start, measured)

    equations = {"states": [x, v], "inputs": [u], "dynamics": [v, u - a * x - b * v], "outputs": [x]}
    intensity = np.hypot(force, input_noise / np.sqrt(20))
    sizes = {white: 0.01} | ({size: intensity} if intensity else {})

    def noise(deviation: Any, disturbance: Any = 0) -> dict[str, Any]:
        return {"noise": deviation, "process_noise": {"v": disturbance}}

    return Case(name, equations, [9, 0.1], draw, noise, sizes, fit_initial_state=not driven)


CASES = [
    step_response("white, 8 samples", 8, 0, 0, 0.1),
    step_response("white, 40 samples", 40, 0, 0, 0.1),
    oscillator("white, 400 samples", driven=False),
    step_response("AR(1), 0.9", 901, 0.1, 0.9, 0),
    step_response("drift under white noise", 901, 0.1, 0.99, 0.1),
    step_response("slower, weaker drift", 901, 0.05, 0.997, 0.1),
    decay("proportional, 100 samples", 100, log=False),
    decay("log-normal, 15 samples", 15, log=True),
    oscillator("random force, ringing down", driven=False, force=0.05),
    oscillator("random force, driven", driven=True, force=0.05),
    oscillator("noise on the input", driven=True, input_noise=0.1),
    undescribed("Student's t, 3 degrees", lambda g: 0.1 * g.standard_t(3, 300)),
    undescribed("moving average of 10", lambda g: np.convolve(g.normal(size=309), np.ones(10) / 30, "valid")),
    undescribed("1/f", flicker),
    undescribed("random walk under white noise", lambda g: 0.2 * hiss(g).cumsum() + hiss(g)),
    undescribed("cycle under white noise", lambda g: 0.15 * np.sin(TICKS / 9.55 + g.uniform(0, 2 * np.pi)) + hiss(g)),
    undescribed("jump under white noise", lambda g: g.normal(0, 0.2) * (g.uniform(30, 270) < TICKS) + hiss(g)),
]


def held(fits: Sequence[cf.Fit], truth: Any, robust: bool | None) -> np.ndarray:
    """(fits, parameters), for the leading parameters. None takes the intervals that each fit recommends."""
    ends = np.array(
        [f.confidence_intervals(robust=f.recommended == "robust" if robust is None else robust) for f in fits]
    )
    return (ends[:, : len(truth), 0] <= truth) & (truth <= ends[:, : len(truth), 1])


def percentages(hits: np.ndarray) -> str:
    return ", ".join(f"{100 * share:.1f}" for share in hits.mean(axis=0))


def simulated(case: Case, runs: int, knowledge: str) -> list[str]:
    sizes = case.sizes if knowledge == "fitted" else {}
    noise = {} if knowledge == "unknown" else case.noise(*(sizes or case.sizes.values()))
    model, generator = cf.Model(parameters=[a, b, *sizes], **case.equations, **noise), np.random.default_rng(0)
    options: dict[str, Any] = {
        "fit_initial_state": case.fit_initial_state,
        "method": "single_shooting",
        "tolerance": 0.01,
    }
    fits = [cf.estimate(model, [*case.truth, *sizes.values()], case.draw(generator), **options) for _ in range(runs)]
    widths = [
        np.mean([np.diff(fit.confidence_intervals(robust=r))[:2, 0] for fit in fits], axis=0) for r in (False, True)
    ]
    ideal = 2 * np.quantile([np.abs(fit.parameters[:2] - case.truth) for fit in fits], 0.95, axis=0)
    return [
        case.name,
        *(percentages(held(fits, case.truth, robust)) for robust in (False, True, None)),
        f"{(widths[1] / widths[0]).max():.2f}",
        f"{(widths[1] / ideal).max():.2f}",
        f"{np.mean([bool(fit.warnings) for fit in fits]):.1%}",
        str(sum(not fit.converged for fit in fits)),
    ]


# A name, the model, a guess, the recordings of the pooled fit, the windows, and the parameters that stay fixed.
Rig = tuple[str, cf.Model, Any, list[cf.Recording], list[cf.Recording], list[str]]


def double_pendulum(data: Path) -> Iterator[Rig]:
    model, guess, runs, _ = published.double_pendulum(data)
    yield "double pendulum", model, guess, runs, runs, []


def heaters(data: Path) -> Iterator[Rig]:
    """Windows of 300 s that start every 150 s."""
    ua, h, ub = (ca.SX.sym(name) for name in ("Ua", "h", "Ub"))
    for name, file, s in (("sine", "sine_test_5min_period", 5.8357556), ("step", "step_test", 1 / 0.1387)):
        times, measured, _, heating, _ = table(data / f"tclab/tclab_{file}.csv").T
        rates = [h * (ua * (measured[0] - x) + ub * (v - x) + 0.032 * u), s * ub * (x - v)]
        model = cf.Model(states=[x, v], inputs=[u], parameters=[ua, h, ub], dynamics=rates, outputs=[v])
        runs = []
        for rows in (slice(None), *(slice(start, start + 300) for start in range(0, 601, 150))):
            own = times[rows] - times[rows][0]
            runs.append(recording(own, measured[rows], [measured[rows][0]] * 2, cf.Signal(own, heating[rows], "hold")))
        guess = cf.estimate(model, [0.0535, 0.1447, 0.0148], runs[0]).parameters
        yield f"TCLab {name}, Ua and h", model, guess, runs[:1], runs[1:], ["Ub"]
        yield f"TCLab {name}, Ub too", model, guess, runs[:1], runs[1:], []


def real(data: Path) -> None:
    rows = []
    for name, model, guess, whole, windows, fixed in (*double_pendulum(data), *heaters(data)):
        pooled, count = {}, len(guess) - len(fixed)
        for noise in (None, "process"):
            options: dict[str, Any] = {"fixed": fixed, "noise": noise}
            pooled[noise] = cf.estimate(model, guess, whole, fit_initial_state=len(whole) > 1, **options).parameters[
                :count
            ]
            begun = time.process_time()
            fits = [cf.estimate(model, guess, window, fit_initial_state=True, **options) for window in windows]
            seconds = (time.process_time() - begun) / len(fits)
            hits = [held(fits, pooled[noise], robust) for robust in (False, True, None)] + [
                held(fits, pooled[None], True)
            ]
            shares = [f"{hit.mean():.0%}" for hit in hits]
            rows.append([name, noise or "default", *shares, f"{hits[1].mean(axis=0).min():.0%}", f"{seconds:.2f}"])
    header = [
        "windows",
        "noise",
        "plain",
        "robust",
        "printed",
        "robust, of the default's",
        "worst parameter",
        "seconds",
    ]
    print(format_table(header, rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=["unknown", "given", "fitted", "real"])
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--only", default="", help="the simulated cases with this in their name")
    parser.add_argument("--data", type=Path)
    arguments = parser.parse_args()
    if "real" in arguments.parts and arguments.data is None:
        parser.error("real needs --data")
    for part in arguments.parts:
        if part == "real":
            real(arguments.data)
            continue
        cases = [case for case in CASES if arguments.only in case.name and (case.sizes or part == "unknown")]
        rows = [simulated(case, arguments.runs, part) for case in cases]
        header = [
            f"{part} noise",
            "plain, %",
            "robust, %",
            "printed, %",
            "robust/plain",
            "robust/ideal",
            "warned",
            "failed",
        ]
        print(format_table(header, rows), flush=True)


if __name__ == "__main__":
    main()
