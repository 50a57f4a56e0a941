"""Fit a PEtab problem, then find the times at which a repeat of its first run should be sampled.

python scripts/petab_next_samples.py [PROBLEM.yaml]
"""

import sys
from pathlib import Path

import numpy as np

import casadi_fim as cf

given = [argument for argument in sys.argv[1:] if argument.endswith((".yaml", ".yml"))]
problem = cf.read_petab(given[0] if given else Path(__file__).parent / "absorption" / "problem.yaml")
fit = cf.estimate(problem.model, problem.parameters, problem.recordings, problem.bounds, prior=problem.prior)
print(fit, end="\n\n")

first = problem.recordings[0].experiment
times = np.linspace(0, first.duration, 6)[1:-1]
repeat = cf.Experiment(
    initial_state=first.initial_state,
    settings=first.settings,
    duration=first.duration,
    sample_times=cf.Free(times, 0, first.duration, spacing=first.duration / 200),
)
# The new samples add to what the data have told. A parameter that they leave open is at least known to within a decade.
known = fit.information.matrix + np.diag(1 / (np.log(10) * fit.parameters) ** 2)
best = cf.design(problem.model, fit.parameters, repeat, criterion="D", prior=known)
print(best)
print(f"Sample the condition {problem.conditions[0]} at", np.round(best.experiment.sample_times, 2))
