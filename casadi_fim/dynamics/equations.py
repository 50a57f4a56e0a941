"""A model's expressions in the form in which they are integrated and differentiated."""

from collections.abc import Sequence

import casadi as ca

from casadi_fim.dynamics.model import Model, derived
from casadi_fim.dynamics.noise import noise_of
from casadi_fim.numerics.symbolic.inlining import is_transparent
from casadi_fim.numerics.symbolic.powers import POWERS, floored

Point = Sequence[ca.SX]  # (t, x, u, c)
_SINGULAR = POWERS | {ca.OP_DIV, ca.OP_INV, ca.OP_LOG, ca.OP_LOG1P, ca.OP_ATAN2, ca.OP_ACOSH, ca.OP_ATANH}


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


def has_singular_outputs(model: Model) -> bool:
    """Whether an output's slope over its noise can be unbounded at a finite state, as that of a logarithm is."""

    def build() -> bool:
        noise, point = noise_of(model), model.output.sx_in()
        operations = map(noise.measured.instruction_id, range(noise.measured.n_instructions()))
        places = [(k, operation) for k, operation in enumerate(operations) if operation in _SINGULAR]
        results = noise.measured.instructions_sx() if places else ca.SX()
        parts = [results[k].dep(1) if operation == ca.OP_DIV else results[k] for k, operation in places]
        is_singular = bool(parts) and ca.depends_on(ca.vertcat(*parts), noise.measured.sx_in(1))
        return is_singular or (noise.constant is None and ca.depends_on(noise.covariance(*point), point[1]))

    return derived(model, "singular outputs", build)


def output_slopes(model: Model, point: Point, measured: ca.SX) -> ca.SX | None:
    """In the states. None if the outputs call a user's own code, which need not have derivatives."""
    is_known = is_transparent(model.output) and is_transparent(noise_of(model).covariance)
    return ca.jacobian(measured, point[1]) if is_known else None


def _unknowns(model: Model, point: Point, differentiated: bool) -> ca.SX | None:
    return point[3][: len(model.parameter_names), 0] if differentiated else None
