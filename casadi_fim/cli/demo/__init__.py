"""`casadi-fim demo`: the paper of Wilson, Schultz and Murphey, end to end in simulation."""

import argparse

from casadi_fim.cli.demo.study import run_study
from casadi_fim.cli.demo.tables import tables
from casadi_fim.files.atomic import write_atomically
from casadi_fim.files.csv_export import write_csv
from casadi_fim.files.paths import as_path
from casadi_fim.files.stored import save
from casadi_fim.numerics.values.arrays import whole_number

# Straight lines between rows this close change the information by about one part in 100 000.
_ROWS_PER_SECOND = 500


def add_parser(subparsers: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    parser = subparsers.add_parser(
        "demo",
        help="reproduce the paper in simulation",
        description="Design an input for the cart double pendulum, test it by Monte Carlo, and fit a simulated run.",
    )
    parser.add_argument("--out", default="demo-output", metavar="DIR", help="where to write (default: demo-output)")
    parser.add_argument("--trials", type=int, default=300, help="Monte Carlo trials for each input (default: 300)")
    parser.add_argument("--seed", type=int, default=0, help="of the simulated noise (default: 0)")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from casadi_fim.cli.demo.figures import draw  # Matplotlib is slow to import, and no other command needs it.

    folder = as_path(arguments.out)
    trials, seed = whole_number(arguments.trials, "--trials", 2), whole_number(arguments.seed, "--seed", 0)
    write_atomically(folder / "tables.txt", "")  # Finds a folder that cannot be written before the work, not after.
    study = run_study(trials, seed)
    text = tables(study)
    write_atomically(folder / "tables.txt", text + "\n")
    write_csv(folder / "input.csv", study.best.trajectory.input, rate=_ROWS_PER_SECOND)
    write_csv(folder / "initial_input.csv", study.best.initial_trajectory.input, rate=_ROWS_PER_SECOND)
    save(study.best, folder / "design.json")
    figures = draw(study, folder)
    print(f"{text}\n\nWrote input.csv, initial_input.csv, design.json, tables.txt and {figures} figures to {folder}")
