"""Time `design` beside hand-written CasADi: RK4 single shooting, interpreted and compiled, and collocation with IPOPT.

Times, in seconds, run from the call until the input's cost, replayed through SciPy, is within 0.1% of the best found.
  warm    a new model, with the compiled code cached; the least of the repeats
  again   the same model object once more, as in a loop of designs; its ratio is over this method's warm time
  cold    a fresh process with an empty cache; `whole` is that solve to its end, and `MB` its peak memory
  ratio   the library's time over this method's
"""

import argparse
import statistics
import sys
import tempfile
from pathlib import Path

from threadpoolctl import threadpool_limits

sys.path.append(str(Path(__file__).resolve().parents[1]))  # The replay is the one that the tests use.

from benchmarking.problems import PROBLEMS
from benchmarking.runs import NotApplicableError
from benchmarking.timing import LIBRARY, METHODS, Contender

from casadi_fim.numerics.values.tables import format_table

HEADER = ["method", "replayed cost", "iterations", "warm", "ratio", "again", "ratio", "cold", "ratio", "whole", "MB"]
REPEATING_SECONDS = 10  # A slow method gets fewer repeats.
MOST_COLLOCATED = 5000  # Extended states times steps. Past this, IPOPT takes minutes.


def compare(name: str, methods: list[str], repeats: int, limit: float, folder: Path) -> tuple[str, float | None]:
    """The table, and the second call's time over compiled shooting's."""
    contenders, notes = {}, []
    for method in methods:
        try:
            contenders[method] = Contender(name, method, folder / method, limit)
        except NotApplicableError as error:
            notes.append(f"{method}: {error}")
    costs = {method: contender.replayed_cost(contender.last) for method, contender in contenders.items()}
    needed = {method: contender.first_iterate_near(min(costs.values())) for method, contender in contenders.items()}
    reached = {method: k for method, k in needed.items() if k is not None}
    notes += [f"{method}: ended more than 0.1% above the best cost" for method in needed if method not in reached]
    notes += [
        f"{method}: stopped at the time limit"
        for method in needed
        if method != LIBRARY and contenders[method].cold.is_overdue
    ]

    cold = {method: contenders[method].cold.seconds[k] for method, k in reached.items()}
    warm, again = time_warm(name, contenders, reached, repeats)

    def time_and_ratio(seconds: dict[str, float], method: str) -> list[str]:
        ratio = seconds[LIBRARY] / seconds[method] if {LIBRARY, method} <= set(seconds) else None
        return [brief(seconds.get(method)), brief(ratio)]

    ratios = {method: again[LIBRARY] / seconds for method, seconds in warm.items() if again and method != LIBRARY}
    rows = [
        [
            *(method, costs[method], reached.get(method, "-")),
            *(*time_and_ratio(warm, method), brief(again.get(method)), brief(ratios.get(method))),
            *time_and_ratio(cold, method),
            *(brief(contender.cold.whole_seconds), round(contender.cold.peak_megabytes)),
        ]
        for method, contender in contenders.items()
    ]
    return "\n".join([format_table(HEADER, rows), *notes]), ratios.get("compiled")


def time_warm(
    name: str, contenders: dict[str, Contender], reached: dict[str, int], repeats: int
) -> tuple[dict[str, float], dict[str, float]]:
    """The methods take turns, so that a busy spell falls on all of them."""
    warm: dict[str, list[float]] = {method: [] for method in reached}
    again = []
    for _ in range(repeats):
        for method, k in reached.items():
            if sum(warm[method]) < REPEATING_SECONDS:
                problem = PROBLEMS[name]()
                warm[method].append(contenders[method].solve(k, problem).seconds[k])
                if method == LIBRARY:
                    again.append(contenders[method].solve(k, problem).seconds[k])
    return {method: min(seconds) for method, seconds in warm.items()}, {LIBRARY: min(again)} if again else {}


def brief(number: float | None) -> str:
    return "-" if number is None else f"{number:.3g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--problems", nargs="+", choices=list(PROBLEMS), default=list(PROBLEMS))
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), help="all by default, but collocation if large")
    parser.add_argument("--repeats", type=int, default=5, help="of each warm run")
    parser.add_argument("--limit", type=float, default=90, help="seconds after which a baseline stops where it is")
    options = parser.parse_args()
    ratios = []
    for name in options.problems:
        problem = PROBLEMS[name]()
        states, parameters = len(problem.model.state_names), len(problem.parameters)
        print(f"{name}: {states} states, {parameters} parameters, duration {problem.experiment.duration:g}", flush=True)
        is_small = states * (1 + parameters) * problem.steps <= MOST_COLLOCATED
        methods = options.methods or [method for method in METHODS if is_small or method != "collocation"]
        with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
            table, ratio = compare(name, methods, options.repeats, options.limit, Path(folder))
        print(table, end="\n\n", flush=True)
        ratios += [ratio] if ratio else []
    if ratios:
        mean = statistics.geometric_mean(ratios)
        print(f"Over {len(ratios)} problems, a second call takes {mean:.2f} of compiled shooting's time.")


if __name__ == "__main__":
    main()
