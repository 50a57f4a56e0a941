"""`validate`: how well given parameters explain recordings that they were not fitted to."""

from dataclasses import replace

from casadi_fim.dynamics.model import Model
from casadi_fim.errors import IntegrationError
from casadi_fim.estimation.fit import Fit
from casadi_fim.estimation.fitting import fit_from
from casadi_fim.estimation.likelihood.arguments import Names, NoiseName, checked_problem
from casadi_fim.estimation.likelihood.losses import LossName
from casadi_fim.estimation.recording import Recordings
from casadi_fim.numerics.values.aliases import Values


def validate(
    model: Model,
    parameters: Values,
    recordings: Recordings,
    fit_initial_state: Names = False,
    *,
    noise: NoiseName | None = None,
    loss: LossName = "squares",
) -> Fit:
    """A result like a fit's, with no parameter fitted: the residuals, their warnings and the `log_likelihood`.

    The other arguments are those of `estimate`. Initial states and a noise that the model lacks are still estimated.
    """
    problem = checked_problem(
        model, parameters, recordings, None, fit_initial_state, True, noise=noise, loss=loss, guess_name="parameters"
    )
    if isinstance(reached := fit_from(problem.guess, problem), str):
        raise IntegrationError(reached)
    message = "Evaluated, with no parameter fitted." if reached.fit.converged else reached.fit.message
    return replace(reached.fit, model=model, message=message)
