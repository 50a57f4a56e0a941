"""Count iterations and failures with some of the solver's constants changed, to see which of them pay.

Each argument is one trial, such as FIRST_FUNNEL=0 or "PATIENCE=8 MARKING=0.5". The names are in control/tuning.py.
The problems are the published ones, and members of each random family.
"""

import argparse
import ast
import statistics
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from unittest.mock import patch

sys.path.append(str(Path(__file__).resolve().parents[1]))  # The problems are those of the tests.

import casadi_fim as cf
from casadi_fim.control import tuning
from tests.families import FAMILIES
from tests.textbook import PROBLEMS

MAX_ITERATIONS = 400


def summary(trial: str, members: int) -> str:
    builders = dict(PROBLEMS)
    builders |= {f"{name} {seed}": partial(build, seed) for name, build in FAMILIES.items() for seed in range(members)}
    changes = {name: ast.literal_eval(value) for name, value in (part.split("=") for part in trial.split())}
    counts, failed = [], []
    with patch.multiple(tuning, **changes or {"TOLERANCE": tuning.TOLERANCE}), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, build in builders.items():
            try:
                best = build().solve(max_iterations=MAX_ITERATIONS)
            except cf.FimError:
                best = None
            counts.append(len(best.history) if best and best.converged else MAX_ITERATIONS)
            failed += [name] * (counts[-1] == MAX_ITERATIONS)
    figures = f"{statistics.geometric_mean(counts):.2f} iterates in the geometric mean, and {sum(counts)} in all"
    return f"{trial or 'As they are'}: {figures}. Not solved: {', '.join(failed) or 'none'}."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("trials", nargs="*")
    parser.add_argument("--members", type=int, default=5, help="of each family")
    options = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        for line in pool.map(partial(summary, members=options.members), ["", *options.trials]):
            print(line, flush=True)


if __name__ == "__main__":
    main()
