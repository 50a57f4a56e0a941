"""A model's expressions in the form in which they are integrated and differentiated."""

from collections.abc import Sequence

import casadi as ca

from casadi_fim.dynamics.model import Model, derived
from casadi_fim.dynamics.noise import noise_of
from casadi_fim.numerics.symbolic.inlining import is_transparent
from casadi_fim.numerics.symbolic.powers import floored

Point = Sequence[ca.SX]  # (t, x, u, c)


def rate_of(model: Model, point: Point, differentiated: bool) -> ca.SX:
    """dx/dt. It is `differentiated` if its derivatives in the parameters will be taken."""
    return floored(model.dynamics(*point), point[1], _unknowns(model, point, differentiated))


def reading_of(model: Model, expression: ca.SX, point: Point, differentiated: bool = True) -> ca.SX:
    """An output, or a size of its noise. A plain root is left alone, as at zero it does have infinite information."""
    return floored(expression, point[1], _unknowns(model, point, differentiated), roots=False)


def measurement_of(model: Model, point: Point, differentiated: bool = True) -> tuple[ca.SX, ca.SX]:
    """The outputs on the scale on which their noise is added, and the variances of its white part."""
    noise = noise_of(model)
    both = ca.horzcat(noise.measured(*point), ca.diag(noise.covariance(*point)))
    both = reading_of(model, both, point, differentiated)
    return both[:, 0], both[:, 1]


def has_linear_outputs(model: Model) -> bool:
    """Whether they are linear in the states, under constant noise. Such outputs magnify nothing."""
    output = model.output
    return derived(
        model,
        "linear outputs",
        lambda: (
            noise_of(model).constant is not None
            and not output.find_functions()
            and not any(output.which_depends(output.name_in(1), [output.name_out(0)], 2, True))
        ),
    )


def output_slopes(model: Model, point: Point, measured: ca.SX) -> ca.SX | None:
    """In the states. None if the outputs call a user's own code, which need not have derivatives."""
    is_known = is_transparent(model.output) and is_transparent(noise_of(model).covariance)
    return ca.jacobian(measured, point[1]) if is_known else None


def _unknowns(model: Model, point: Point, differentiated: bool) -> ca.SX | None:
    return point[3][: len(model.parameter_names), 0] if differentiated else None
