"""Time `optimize` on published problems with limits, beside multiple shooting with Fatrop; or try random problems.

Times are CPU seconds, the least of the repeats. Ours are of the whole call: on a new model whose compiled code is
cached, and again on the same model. The first is compared with Fatrop's whole call, and the second with its solve.
Errors are relative to the published optimum: ours by a replay through SciPy, and Fatrop's on its own grid.
"""

import argparse
import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

sys.path.append(str(Path(__file__).resolve().parents[1]))  # The problems are those of the tests.

from benchmarking import fatrop, loop
from benchmarking.masses import chain_of_masses

from casadi_fim.numerics.values.tables import format_table
from tests.families import FAMILIES, verdict
from tests.random_problems import RandomProblem
from tests.textbook import PROBLEMS, Textbook, replayed

HEADER = ["problem", "error", "steps", "new", "again", "Fatrop's error", "whole call", "ratio", "solve", "ratio"]
LARGE = {"chain_of_masses": chain_of_masses}  # Shown, but left out of the means.
LIMITS = {"input_bounds", "constraints", "final_constraints", "integral_constraints"}
SOLVED = 0.02  # Fatrop's answer is compared only if it is this close, as a hundred steps allow no better on some.


def compare(names: list[str], repeats: int) -> None:
    rows, ratios = [], []
    for name in names:
        build = (PROBLEMS | LARGE)[name]
        problem = build()
        best = problem.solve()
        error, ours, theirs = replayed(problem, best)[0] / problem.optimum - 1, [], []
        for _ in range(1 if name in LARGE else repeats):
            fresh = build()
            ours.append((seconds_of(fresh), seconds_of(fresh)))
            if LIMITS & set(problem.options) and not problem.stiff:  # RK4 overflows on the stiff ones.
                theirs.append(fatrop.solve(build()))
        new, again = np.min(ours, axis=0)
        row = [name, f"{error:.0e}", len(best.history) - 1, f"{new:.3f}", f"{again:.3f}", *["-"] * 5]
        if theirs and theirs[0].succeeded:
            row[5] = f"{theirs[0].cost / problem.optimum - 1:.0e}"
            if abs(theirs[0].cost / problem.optimum - 1) < SOLVED:
                whole, alone = np.min([result[2:] for result in theirs], axis=0)
                ratios += [(new / whole, again / alone)] * (name not in LARGE)
                row[6:] = f"{whole:.3f}", f"{new / whole:.2f}", f"{alone:.3f}", f"{again / alone:.1f}"
        rows.append(row)
    print(format_table(HEADER, rows))
    if ratios:
        means, worst = np.exp(np.log(ratios).mean(axis=0)), np.max(ratios, axis=0)
        print(
            f"Over {len(ratios)} problems, the geometric mean of the ratio to its whole call is {means[0]:.2f}", end=""
        )
        print(f" (at most {worst[0]:.2f}), and to its solve alone {means[1]:.1f} (at most {worst[1]:.1f}).")


def seconds_of(problem: Textbook) -> float:
    began = time.process_time()
    problem.solve()
    return time.process_time() - began


def close_the_loop(repeats: int) -> None:
    ours, theirs = [], []
    for _ in range(repeats):
        ours.append(loop.by_solve_again())
        theirs.append(loop.by_fatrop(ours[-1].states))
    noisy, rows = loop.by_solve_again(noise=0.01), []
    for name, runs in (("solve_again", ours), ("Fatrop, warm", theirs), ("solve_again, noisy and soft", [noisy])):
        seconds = 1e3 * np.min([run.seconds for run in runs], axis=0)
        rows.append([name, np.median(seconds), seconds.max(), runs[0].failures])
    print(format_table(["a loop of 50 solves", "median, ms", "longest, ms", "failures"], rows))
    difference = np.abs(np.divide(ours[0].costs, theirs[0].costs) - 1).max()
    print(
        f"The ratio of the medians is {rows[0][1] / rows[1][1]:.1f}, and the costs differ by {difference:.0e} at most."
    )


def judge_families(count: int, first: int) -> None:
    for name, build in FAMILIES.items():
        kinds = Counter[str]()
        for seed in range(first, first + count):
            kind, figures = verdict(build(seed))
            kinds[kind] += 1
            if kind != "right":
                print(f"  {name} {seed}: {kind}; {figures}", flush=True)
        print(f"{name}: {', '.join(f'{number} {kind}' for kind, number in kinds.most_common())}", flush=True)


def solve_again(count: int) -> None:
    gains, unconverged = [], 0
    for seed in range(count):
        problem = RandomProblem(seed)
        first = problem.solve()
        second = problem.solve(first.experiment)
        gains.append(1 - second.cost / first.cost)
        unconverged += not (first.converged and second.converged)
        if gains[-1] > 1e-3 or not (first.converged and second.converged):
            print(f"Seed {seed} gains {gains[-1]:.1e}. {first.message} {second.message}", flush=True)
    print(
        f"Of {count} random problems, {unconverged} did not converge both times. Solving again gained over 0.1%", end=""
    )
    print(f" in {np.sum(np.array(gains) > 1e-3)}, and {max(gains):.1e} at most.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--problems", nargs="+", choices=[*PROBLEMS, *LARGE], default=[*PROBLEMS, *LARGE])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--random", type=int, metavar="COUNT", help="instead, solve this many random problems twice")
    parser.add_argument("--families", type=int, metavar="COUNT", help="instead, let IPOPT judge this many of each")
    parser.add_argument("--seed", type=int, default=0, help="the first one of those")
    parser.add_argument("--loop", action="store_true", help="instead, time a receding-horizon loop")
    options = parser.parse_args()
    with threadpool_limits(1):
        if options.families:
            judge_families(options.families, options.seed)
        elif options.loop:
            close_the_loop(options.repeats)
        elif options.random:
            solve_again(options.random)
        else:
            compare(options.problems, options.repeats)


if __name__ == "__main__":
    main()
