"""What is fitted to what, and under which noise."""

import functools
import itertools
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from casadi_fim.dynamics.experiment.formula import Formula
from casadi_fim.dynamics.experiment.setup import Setup
from casadi_fim.dynamics.model import Model
from casadi_fim.dynamics.noise import noise_of
from casadi_fim.estimation.likelihood.observations import Observations, centred
from casadi_fim.estimation.likelihood.prior import prior_rows
from casadi_fim.estimation.likelihood.roles import in_equations, in_noise, is_regression, squared_in_noise
from casadi_fim.estimation.recording import Recording
from casadi_fim.numerics.values.arrays import Array, Indices, Mask, nonzero_sizes

_WIDE = 1e3  # A ratio of bounds.


@dataclass(frozen=True)
class Problem:
    """Find the likeliest parameters between `low` and `high`; one is fixed where those are equal.

    The problem's parameters are the model's, with a copy for each recording of those that are `separate`. The last
    `hidden` ones describe noise, and are not the user's.
    """

    model: Model
    recordings: tuple[Recording, ...]
    guess: Array
    low: Array
    high: Array
    fitted_states: Mask  # The entries of each recording's initial state that are unknown too.
    separate: Mask
    noise: str  # As in `Fit.noise`.
    loss: str = "squares"
    prior: Formula | None = None
    hidden: int = 0
    disturbances: tuple[int, ...] = ()  # The states whose disturbances are the last of the hidden parameters.
    ignores_disturbances: bool = False

    @functools.cached_property
    def places(self) -> Indices:
        """(recordings, the model's parameters): where each stands among the problem's."""
        copies = np.where(self.separate, len(self.recordings), 1)
        return (np.cumsum(copies) - copies) + np.outer(np.arange(len(self.recordings)), self.separate)

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        copies = [f"[{index}]" for index in range(len(self.recordings))]
        pairs = zip(self.model.parameter_names, self.separate, strict=True)
        return tuple(name + copy for name, separate in pairs for copy in (copies if separate else [""]))

    @property
    def shown(self) -> int:
        return len(self.guess) - self.hidden

    @functools.cached_property
    def free(self) -> Mask:
        return self.low < self.high

    @functools.cached_property
    def logarithmic(self) -> Mask:
        """The parameters whose bounds span decades, so that it is their order of magnitude that is unknown."""
        return (self.low > 0) & (self.high / _WIDE >= self.low) & np.isfinite(self.high)

    @functools.cached_property
    def of_noise(self) -> Mask:
        """The parameters that describe the noise and nothing else."""
        mask = np.zeros(len(self.guess), bool)
        if not self.estimates_scale and not noise_of(self.model).plain:
            mask[self.places] = in_noise(self.model) & ~in_equations(self.model)
            for setup in self.setups:
                if setup.steady is None:
                    mask[self.places] &= ~setup.seeded.any(axis=0)
        return mask

    @functools.cached_property
    def deviations(self) -> Mask:
        """Those among them whose sign does not matter, as they only enter squared."""
        mask = self.of_noise.copy()
        if mask.any():
            mask[self.places] &= squared_in_noise(self.model)
        return mask

    @functools.cached_property
    def setups(self) -> list[Setup]:
        return [Setup(self.model, recording.experiment) for recording in self.recordings]

    @functools.cached_property
    def observed(self) -> list[Observations]:
        return [Observations.of(recording, noise_of(self.model).log) for recording in self.recordings]

    @functools.cached_property
    def rows(self) -> list[slice]:
        """Where each recording's samples stand among those of all."""
        ends = itertools.accumulate((len(recording.times) for recording in self.recordings), initial=0)
        return [slice(*pair) for pair in itertools.pairwise(ends)]

    @functools.cached_property
    def seen(self) -> Mask:
        """For the samples of all the recordings in a row, as are `censored` and `values`."""
        return np.concatenate([observed.seen for observed in self.observed])

    @functools.cached_property
    def censored(self) -> Mask:
        return np.concatenate([observed.censored for observed in self.observed])

    @functools.cached_property
    def values(self) -> Array:
        return np.concatenate([observed.values for observed in self.observed])

    @functools.cached_property
    def observations(self) -> int:
        return int(self.seen.sum())

    @functools.cached_property
    def unknowns(self) -> int:
        return int(self.free.sum() + len(self.recordings) * self.fitted_states.sum())

    @functools.cached_property
    def redundancy(self) -> int:
        """The measured values less the unknowns, and at least 1."""
        return max(1, self.observations - self.unknowns)

    @property
    def noise_is_known(self) -> bool:
        return self.noise == "known"

    @property
    def estimates_scale(self) -> bool:
        """Whether the noise is `covariance` times factors that the residuals give."""
        return self.noise in ("pooled", "per_output") and (self.ignores_disturbances or not self.hidden)

    @property
    def is_filtered(self) -> bool:
        return not self.estimates_scale and noise_of(self.model).coloured

    @functools.cached_property
    def is_least_squares(self) -> bool:
        """Whether the weights are the same at all parameter values, but for one factor that changes nothing."""
        if self.loss != "squares" or self.censored.any() or self.is_filtered or self.covariance is None:
            return False
        return not self.estimates_scale or (self.noise == "pooled" and self.prior is None)

    @property
    def has_one_minimum(self) -> bool:
        """Whether it is a linear regression with fixed weights."""
        if self.fitted_states.any() or self.prior is not None or self.loss == "student" or len(self.scale_groups) > 1:
            return False
        return is_regression(self.model) and not any(s.steady is not None or s.seeded.any() for s in self.setups)

    @functools.cached_property
    def covariance(self) -> Array | None:
        """That of the white noise, or None if it varies."""
        if not self.estimates_scale:
            return noise_of(self.model).constant
        if self.noise == "pooled" or any(recording.deviations is not None for recording in self.recordings):
            return np.eye(self.seen.shape[1])
        return np.diag(self.variances)

    @functools.cached_property
    def variances(self) -> Array:
        """Each output's own variation, against which its unit does not matter; with few values, its square."""
        counts = self.seen.sum(axis=0)
        least = np.where(counts > self.unknowns, 1e-6, 1.0) * self.values**2
        return nonzero_sizes(
            np.maximum(centred(self.values, self.seen) ** 2, least).sum(axis=0) / np.maximum(counts, 1)
        )

    def as_if_white(self) -> "Problem":
        """With white noise of unknown size in place of the model's, whose parameters are held."""
        held = self.of_noise
        low, high = np.where(held, self.guess, self.low), np.where(held, self.guess, self.high)
        noise = "pooled" if self.seen.shape[1] == 1 else "per_output"
        return replace(self, low=low, high=high, noise=noise, ignores_disturbances=True)

    @functools.cached_property
    def scale_groups(self) -> list[Mask]:
        """The outputs that share each estimated factor.

        One with so few values that the model could match them all has no likeliest variance, so it joins the one
        with the most.
        """
        if not self.estimates_scale or self.is_least_squares:
            return []
        counts = (self.seen & ~self.censored).sum(axis=0)
        apart = (counts > self.unknowns) & (self.noise == "per_output")
        groups = np.where(apart, np.arange(len(counts)), np.argmax(counts))
        return [groups == group for group in np.unique(groups)]

    @functools.cached_property
    def prior_rows(self) -> ca.Function | None:
        return None if self.prior is None else prior_rows(self.prior, self.places, len(self.guess))
