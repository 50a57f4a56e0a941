"""The right-hand sides of the forward and adjoint passes, derived by CasADi.

    t  time          z  extended state, which starts with the model's state x      u  input      p  parameters
    w  known signals: the reference, then the accumulated cost's weight

The input is u = mu + K (alpha - x); without feedback, u = mu. With the Hamiltonian

    H = costate . rate + multipliers . integrands + forcing . path

the costate obeys costate' = -dH/dz, and the cost changes by the integral of dH/dmu . (change in mu).
"""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import casadi as ca

from casadi_fim.numerics.batch import Batch
from casadi_fim.numerics.kernel import Kernel


@dataclass
class Equations:
    """All are functions of (t, z, u, p, w). The first of `integrands`, and of `final`, is the user's cost."""

    states: int
    rate: ca.Function
    integrands: ca.Function
    sampled: ca.Function
    final: ca.Function
    path: ca.Function
    _built: dict[Hashable, Any] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_built": {}}

    @functools.cached_property
    def size(self) -> int:
        return self.rate.numel_out(0)

    @functools.cached_property
    def has_final_terms(self) -> bool:
        return self.final.numel_out(0) > 1 or not self.final(*self.symbols()).is_zero()

    def once(self, key: Hashable, build: Callable[[], Any]) -> Any:
        if key not in self._built:
            self._built.setdefault(key, build())
        return self._built[key]

    def symbols(self) -> list[ca.SX]:
        return [ca.SX.sym(name, self.rate.numel_in(index)) for index, name in enumerate("tzupw")]

    def forward(self, feedback: bool) -> Kernel:
        """y is z, then the integrals. It reads mu, [alpha, K,] w; its constants are p."""
        return self.once(("forward", feedback), functools.partial(self._forward, feedback))

    def adjoint(self, feedback: bool) -> Kernel:
        """y is the costate, then the integral of dH/dmu in two parts, whose sum vanishes at an optimum.

        It reads z, mu, [alpha, K,] w, forcing; its constants are p and the multipliers.
        """
        return self.once(("adjoint", feedback), functools.partial(self._adjoint, feedback))

    def values(self, name: str) -> Batch:
        """(t, z, u, p, w) -> the function of that name."""

        def build() -> Batch:
            point = self.symbols()
            return Batch(point, [getattr(self, name)(*point)])

        return self.once(("values", name), build)

    def gradients(self, name: str) -> Batch:
        """(t, z, u, p, w, multipliers) -> the gradients in z and in u of multipliers . (the function of that name)."""

        def build() -> Batch:
            point = self.symbols()
            multipliers = ca.SX.sym("multipliers", getattr(self, name).numel_out(0))
            total = ca.dot(multipliers, getattr(self, name)(*point))
            return Batch([*point, multipliers], [ca.gradient(total, point[1]), ca.gradient(total, point[2])])

        return self.once(("gradients", name), build)

    def _under_law(self, feedback: bool) -> tuple[list[ca.SX], ca.SX, ca.SX]:
        """(t, z, u, p, w) with u following the law; mu; and the channels that these read."""
        t, z, mu, p, w = self.symbols()
        if not feedback:
            return [t, z, mu, p, w], mu, ca.vertcat(mu, w)
        alpha, gain = ca.SX.sym("alpha", self.states), ca.SX.sym("gain", self.states, mu.numel())
        return [t, z, mu + gain.T @ (alpha - z[: self.states]), p, w], mu, ca.vertcat(mu, alpha, ca.vec(gain), w)

    def _blocks(self) -> tuple[int, int]:
        return self.states, self.size // self.states

    def _forward(self, feedback: bool) -> Kernel:
        point, _, channels = self._under_law(feedback)
        t, z, _, p, _ = point
        y = ca.vertcat(z, ca.SX.sym("integrals", self.integrands.numel_out(0)))
        return Kernel(t, y, channels, p, ca.vertcat(self.rate(*point), self.integrands(*point)), self._blocks())

    def _adjoint(self, feedback: bool) -> Kernel:
        point, mu, channels = self._under_law(feedback)
        t, z, _, p, _ = point
        costate, multipliers, forcing = (
            ca.SX.sym(name, function.numel_out(0))
            for name, function in (("costate", self.rate), ("multipliers", self.integrands), ("forcing", self.path))
        )
        variables = ca.vertcat(z, mu)
        moving = ca.jtimes(self.rate(*point), variables, costate, True)
        direct = ca.gradient(
            ca.dot(multipliers, self.integrands(*point)) + ca.dot(forcing, self.path(*point)), variables
        )
        rate = ca.vertcat(-(moving + direct)[: self.size], moving[self.size :], direct[self.size :])
        y = ca.vertcat(costate, ca.SX.sym("parts", 2 * mu.numel()))
        return Kernel(t, y, ca.vertcat(z, channels, forcing), ca.vertcat(p, multipliers), rate, self._blocks())
