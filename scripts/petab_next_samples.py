"""Fit a PEtab problem, then find the times at which a repeat of its first run should be sampled.

python scripts/petab_next_samples.py [PROBLEM.yaml]
"""

import sys
from pathlib import Path

import numpy as np

import casadi_fim as cf

problem = cf.read_petab(sys.argv[1] if sys.argv[1:] else Path(__file__).parent / "absorption" / "problem.yaml")
low, high = problem.bounds
guess = np.clip(problem.parameters, low, high)
fit = cf.estimate(problem.model, guess, problem.recordings, problem.bounds, prior=problem.prior)
print(fit, end="\n\n")

first = problem.recordings[0].experiment
times = np.linspace(0, first.duration, 6)[1:-1]
repeat = cf.Experiment(
    initial_state=first.initial_state,
    settings=first.settings,
    duration=first.duration,
    sample_times=cf.Free(times, 0, first.duration, spacing=first.duration / 200),
)
# The new samples add to what the data have told. What the data leave open is taken as known to a decade, or its bounds.
spread = np.where(low > 0, np.log(10) * fit.parameters, high - low)
known = fit.information.matrix + np.diag(spread**-2)
best = cf.design(problem.model, fit.parameters, repeat, criterion="D", prior=known)
print(best)
print(f"Sample the condition {problem.conditions[0]} at", np.round(best.experiment.sample_times, 2))
