"""`casadi-fim fit`: a PEtab problem, fitted from its nominal values."""

import argparse
import io
import warnings

import numpy as np

from casadi_fim.errors import FimWarning
from casadi_fim.estimation.estimator import estimate
from casadi_fim.files.atomic import write_atomically
from casadi_fim.files.paths import as_path
from casadi_fim.files.petab.reader import read_problem
from casadi_fim.files.stored import save
from casadi_fim.numerics.values.arrays import whole_number

_NOT_CONVERGED = 1


def add_parser(subparsers: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    parser = subparsers.add_parser(
        "fit",
        help="fit a PEtab problem",
        description="Fit a PEtab problem from its nominal values, print the estimates, and write them with plots.",
    )
    parser.add_argument("problem", metavar="PROBLEM.yaml", help="the problem's YAML file, of PEtab version 1")
    parser.add_argument("--out", default="fit-output", metavar="DIR", help="where to write (default: fit-output)")
    parser.add_argument("--starts", type=int, default=1, help="more than 1 adds random starts (default: 1)")
    parser.add_argument("--seed", type=int, default=0, help="of the random starts (default: 0)")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    from casadi_fim import plots  # Matplotlib is slow to import.

    starts, seed = whole_number(arguments.starts, "--starts"), whole_number(arguments.seed, "--seed", 0)
    problem, folder = read_problem(arguments.problem), as_path(arguments.out)
    guess = np.clip(problem.parameters, *problem.bounds)
    if moved := np.array(problem.model.parameter_names)[guess != problem.parameters].tolist():
        warnings.warn(f"The nominal value of {', '.join(moved)} is moved inside its bounds.", FimWarning, stacklevel=1)
    folder.mkdir(parents=True, exist_ok=True)  # Finds a wrong folder before the work, not after.
    fit = estimate(
        problem.model, guess, problem.recordings, problem.bounds, prior=problem.prior, starts=starts, seed=seed
    )
    legend = ", ".join(f"{index} {condition}" for index, condition in enumerate(problem.conditions))
    text = f"{fit}\nThe recordings' conditions: {legend}."
    print(text)
    write_atomically(folder / "fit.txt", text + "\n")
    save(fit, folder / "fit.json")
    for name, draw in {"fit": plots.fit, "residuals": plots.residuals}.items():
        draw(fit).savefig(picture := io.BytesIO(), format="png")
        write_atomically(folder / f"{name}.png", picture.getvalue())
    print(f"\nWrote fit.txt, fit.json, fit.png and residuals.png to {folder}")
    return 0 if fit.converged else _NOT_CONVERGED
