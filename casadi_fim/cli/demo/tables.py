"""Tables II to IV of Wilson, Schultz and Murphey (IEEE T-RO 2014), beside our simulated values."""

from collections.abc import Callable, Sequence
from decimal import Decimal

import numpy as np

from casadi_fim.cli.demo.study import WEIGHED, Run, Study
from casadi_fim.numerics.values.arrays import Array
from casadi_fim.numerics.values.tables import format_table

# Each row: its name, and the paper's values for the initial and the optimised input.
Published = Sequence[tuple[str, float | None, float | None]]

_TABLE_II = (
    ("largest eigenvalue", 123.3, 1.43e5),
    ("smallest eigenvalue", 0.0315, 32.6),
    ("cost J", 15.9, 0.618),
    ("30 Hz information m1,m1", 3.72e3, 4.31e6),
    ("30 Hz information m1,c", -5.14, -3.77e3),
    ("30 Hz information c,c", 0.957, 991),
)
_TABLE_III = (
    ("Monte Carlo m1,m1", 3.16e-4, 2.37e-7),
    ("Monte Carlo m1,c", 3.45e-3, 1.63e-6),
    ("Monte Carlo c,c", 1.06, 1.19e-3),
    ("Cramer-Rao m1,m1", 2.71e-4, 2.32e-7),
    ("Cramer-Rao m1,c", 1.46e-3, 8.83e-7),
    ("Cramer-Rao c,c", 1.05, 1.01e-3),
)
_TABLE_IV = (
    ("m1, kg", 0.085, 0.107),
    ("c, 1e-3 N m s/rad", 0.500, 0.211),
    ("error in m1, %", 22.7, 2.7),
    ("error in c, %", 177.8, 17.2),
    ("standard error of m1", None, None),
    ("standard error of c", None, None),
)


def tables(study: Study) -> str:
    before, after = (run.trials for run in study.runs.values())
    return "\n".join(
        [
            "All our values are simulated. The paper's Table IV is from its real rig.",
            "",
            "Table II. Optimisation, at (m1, c) = (0.085, 0.5)",
            _table(study, _TABLE_II, _optimisation, _scientific),
            "The paper does not give its cost weights, so the two optimised costs are not comparable.",
            f"{study.best.message} It took {len(study.best.history) - 1} iterations.",
            "",
            f"Table III. Covariance of the estimate, from {after.trials} simulated trials",
            _table(study, _TABLE_III, _covariances, _scientific),
            f"Fits that failed: {before.failed} under the initial input and {after.failed} under the optimised one.",
            "",
            "Table IV. Estimates from one simulated run, with true (m1, c) = (0.110, 0.180)",
            _table(study, _TABLE_IV, _estimates, _plain),
            "The paper prints 316.7 for its error of 178%. A real rig has errors that a simulation lacks.",
        ]
    )


def _table(study: Study, published: Published, values: Callable[[Run], Array], write: Callable[[float], str]) -> str:
    header = ["", "initial: paper", "simulated", "optimised: paper", "simulated"]
    columns = zip(published, values(study.runs["initial"]), values(study.runs["optimised"]), strict=True)
    rows = ((name, (first, before, second, after)) for (name, first, second), before, after in columns)
    return format_table(header, ([name, *("-" if n is None else write(n) for n in numbers)] for name, numbers in rows))


def _scientific(number: float) -> str:
    """Three digits, as most of the paper's figures have."""
    digits, _, exponent = f"{number:.2e}".partition("e")
    return f"{digits}e{int(exponent)}" if exponent else digits


def _plain(number: float) -> str:
    return format(Decimal(_scientific(number)), "f")


def _entries(matrix: Array) -> Array:
    return matrix[np.triu_indices(2)]


def _optimisation(run: Run) -> Array:
    return np.r_[run.integral.eigenvalues[::-1], run.cost, _entries(run.sampled.matrix)]


def _covariances(run: Run) -> Array:
    return np.r_[_entries(run.trials.covariance), _entries(run.sampled.covariance)]


def _estimates(run: Run) -> Array:
    return np.r_[run.fit.parameters, 100 * np.abs(run.fit.parameters / WEIGHED - 1), run.fit.standard_errors]
