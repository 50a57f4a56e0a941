"""A series of experiments: design, run (here simulated), fit all the runs so far, and design again with that prior."""

import casadi as ca
import numpy as np

import casadi_fim as cf

angle, rate, torque, k, c = (ca.SX.sym(name) for name in ["angle", "rate", "torque", "k", "c"])
model = cf.Model(
    states=[angle, rate],
    inputs=[torque],
    parameters=[k, c],
    dynamics=[rate, torque - k * ca.sin(angle) - c * rate],
    outputs={"angle": angle},
    noise_covariance=0.02**2,
)
times = np.arange(1, 101) / 20
start = cf.Experiment(initial_state=[0, 0], duration=5, input=lambda t: 0.3 * np.sin(2 * t), sample_times=times)
truth, generator = [12.0, 0.35], np.random.default_rng(0)

guess, fit, runs = [6.0, 1.0], None, []
for number in (1, 2, 3):
    best = cf.design(
        model, guess, start, scale="relative", input_bounds=(-0.5, 0.5), input_rate_bounds=(-5, 5), prior=fit
    )
    measured = cf.simulate(model, truth, best.experiment).output(times) + generator.normal(0, 0.02, (len(times), 1))
    runs.append(cf.Recording(best.experiment, measured))
    fit = cf.estimate(model, guess, runs)
    guess = fit.parameters
    print(f"After run {number}, with predicted standard errors {best.standard_errors.round(4)}:\n{fit}\n")
print("The truth:", truth)
