"""Time `optimize` on published problems with limits, beside multiple shooting with Fatrop; or try random problems.

Times are CPU seconds, the least of the repeats. Ours is the whole call on a new model whose compiled code is cached.
Errors are relative to the published optimum: ours by a replay through SciPy, and Fatrop's on its own grid.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

sys.path.append(str(Path(__file__).resolve().parents[1]))  # The problems are those of the tests.

from benchmarking import fatrop

from casadi_fim.numerics.values.tables import format_table
from tests.random_problems import RandomProblem
from tests.textbook import PROBLEMS, replayed

HEADER = ["problem", "error", "iterations", "time", "Fatrop's error", "its whole call", "ratio", "its solve", "ratio"]
LIMITS = {"input_bounds", "constraints", "final_constraints", "integral_constraints"}
SOLVED = 0.02  # Fatrop's answer is compared only if it is this close, as a hundred steps allow no better on some.


def compare(names: list[str], repeats: int) -> None:
    rows, ratios = [], []
    for name in names:
        problem = PROBLEMS[name]()
        best = problem.solve()
        error, ours, theirs = replayed(problem, best)[0] / problem.optimum - 1, [], []
        for _ in range(repeats):
            fresh, began = PROBLEMS[name](), time.process_time()
            fresh.solve()
            ours.append(time.process_time() - began)
            if LIMITS & set(problem.options) and not problem.stiff:  # RK4 overflows on the stiff ones.
                theirs.append(fatrop.solve(PROBLEMS[name]()))
        row = [name, f"{error:.0e}", len(best.history) - 1, f"{min(ours):.3f}", *["-"] * 5]
        if theirs and theirs[0].succeeded:
            row[4] = f"{theirs[0].cost / problem.optimum - 1:.0e}"
            if abs(theirs[0].cost / problem.optimum - 1) < SOLVED:
                whole, alone = np.min([result[2:] for result in theirs], axis=0)
                ratios.append((min(ours) / whole, min(ours) / alone))
                row[5:] = f"{whole:.3f}", f"{ratios[-1][0]:.2f}", f"{alone:.3f}", f"{ratios[-1][1]:.1f}"
        rows.append(row)
    print(format_table(HEADER, rows))
    if ratios:
        means, worst = np.exp(np.log(ratios).mean(axis=0)), np.max(ratios, axis=0)
        print(
            f"Over {len(ratios)} problems, the geometric mean of the ratio to its whole call is {means[0]:.2f}", end=""
        )
        print(f" (at most {worst[0]:.2f}), and to its solve alone {means[1]:.1f} (at most {worst[1]:.1f}).")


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
    parser.add_argument("--problems", nargs="+", choices=list(PROBLEMS), default=list(PROBLEMS))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--random", type=int, metavar="COUNT", help="instead, solve this many random problems twice")
    options = parser.parse_args()
    with threadpool_limits(1):
        solve_again(options.random) if options.random else compare(options.problems, options.repeats)


if __name__ == "__main__":
    main()
