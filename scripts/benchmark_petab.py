"""The published PEtab problems: their log-likelihoods, and fits that start a tenth of a decade off.

python scripts/benchmark_petab.py FOLDER [NAME ...]

FOLDER holds a subfolder for each problem, and reference.tsv with the columns problem and llh. Each parameter starts at
its nominal value times or over 10^0.1, by a seeded coin, within its bounds. Times are CPU seconds of a warm fit.
"""

import argparse
import csv
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import casadi_fim as cf


def measure(path: Path, reference: float, seed: int) -> str:
    problem = cf.read_petab(path)
    error = cf.validate(problem.model, problem.parameters, problem.recordings).log_likelihood - reference
    offsets = np.random.default_rng(seed).choice([-0.1, 0.1], len(problem.parameters))
    arguments = problem.model, np.clip(problem.parameters * 10**offsets, *problem.bounds), problem.recordings
    cf.estimate(*arguments, problem.bounds, max_iterations=1)  # Compiles.
    begun = time.process_time()
    fit = cf.estimate(*arguments, problem.bounds)
    return (
        f"{reference:12.4f} {error:9.1e} {fit.log_likelihood:12.4f} {len(fit.history) - 1:10d} "
        f"{time.process_time() - begun:8.2f}{'' if fit.converged else '  not converged'}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", help="only the problems that begin with one of these")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with (arguments.folder / "reference.tsv").open(encoding="utf-8") as file:
        references = {row["problem"]: float(row["llh"]) for row in csv.DictReader(file, delimiter="\t")}
    print(f"{'problem':26} {'published':>12} {'error':>9} {'fitted':>12} {'iterations':>10} {'seconds':>8}")
    for name, reference in references.items():
        if name.startswith(tuple(arguments.names) or ""):
            with threadpool_limits(1):
                row = measure(arguments.folder / name / f"{name}.yaml", reference, arguments.seed)
            print(f"{name:26} {row}", flush=True)


if __name__ == "__main__":
    main()
