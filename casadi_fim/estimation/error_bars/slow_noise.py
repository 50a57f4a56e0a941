"""The estimate's error under noise that lasts: drift, disturbances, and a model that is not quite right.

A fit absorbs most of such noise, so no function of the residuals' correlation alone can show it. What is left is that
the stretches of a recording pull the estimate different ways. Those pulls are explained as a mixture of `sources`,
and the same mixture then gives the error.
"""

from dataclasses import dataclass

import numpy as np

from casadi_fim.estimation.error_bars.rows import without
from casadi_fim.estimation.error_bars.sources import Source, sources_of
from casadi_fim.estimation.error_bars.uncertainty import basis_of
from casadi_fim.estimation.error_bars.variance_components import LEAST_FREEDOM, Mixture, combined, widest
from casadi_fim.estimation.likelihood.point import Point
from casadi_fim.numerics.values.arrays import Array

_PULLS_PER_STRETCH = 2
_FEWEST_PULLS, _PULLS_PER_OUTPUT, _MOST_PULLS = 64, 32, 224
_MOST_ENTRIES = 3e7  # Of the probes; a very long record gets fewer stretches.
_FEWEST_CONTRASTS = 8
_TELLING = 4.0  # A difference in deviance.
_QUANTILE = 0.975
_LEAST_FREEDOM_OF_A_WALK = 1.5  # A 95% interval then takes six standard errors.


@dataclass(frozen=True)
class SlowNoise:
    """`causes` are the sources that explain the residuals best: of one kind, or of several if that cannot be told."""

    covariance: Array
    freedom: float
    causes: tuple[tuple[str, str], ...]  # (kind, name)


def slow_noise(
    point: Point, residuals: Array, slopes: Array, state_bases: list[Array], root: Array, envelope: Array | None
) -> SlowNoise | None:
    """The covariance of `slopes` times the noise, or None if there are too few values to tell.

    The arrays have (samples, outputs) in front and zero in the gaps. `state_bases` span, for each recording, what its
    initial state can change. `root` turns the errors into the parameters'.
    """
    samples, outputs, count = slopes.shape
    fitted = basis_of(without(slopes.copy(), state_bases).reshape(-1, count))
    local = without(_stretches(slopes), state_bases).reshape(samples * outputs, -1)
    local -= fitted @ (fitted.T @ local)
    values, vectors = np.linalg.eigh(local.T @ local)
    others = local @ (vectors[:, values > 1e-6] / np.sqrt(values[values > 1e-6]))
    if others.shape[1] < _FEWEST_CONTRASTS or not (contrasts := residuals.ravel() @ others).any():
        return None
    probes = np.dstack([slopes, others.reshape(samples, outputs, -1)])
    # A source that the fit would absorb whole, such as a disturbance of a state that nothing feels, cannot be sized.
    sources = [
        source
        for source in sources_of(point, probes, envelope)
        if np.trace(source.covariance[count:, count:]) > 1e-9 * np.trace(source.covariance)
    ]
    walk = [source for source in sources if source.kind in ("white", "walk")]
    sources = [source for source in sources if source.kind != "walk"]
    steady = [source for source in sources if source.kind != "parameter"]
    mixture = _mixture(steady, contrasts)
    # A parameter's wander is nearly all absorbed, so the benefit of the doubt would widen every interval severalfold.
    if len(steady) < len(sources):
        wandering = _mixture(sources, contrasts)
        # Whoever has the disturbances estimated expects the model to be inexact, so any gain then counts.
        if wandering.deviance < mixture.deviance - _TELLING * (not point.shooting.problem.disturbances):
            mixture = wandering
        else:
            sources = steady
    covariance, freedom = mixture.covariance(), max(mixture.freedom(root), LEAST_FREEDOM)
    if not point.shooting.problem.is_filtered and any(source.kind == "walk" for source in walk):
        covariance, freedom = _between(mixture, _mixture(walk, contrasts), root)
    return SlowNoise(covariance, freedom, _causes(sources, contrasts))


def _mixture(sources: list[Source], contrasts: Array) -> Mixture:
    return Mixture(np.array([source.covariance for source in sources]), contrasts)


def _between(steady: Mixture, walk: Mixture, root: Array) -> tuple[Array, float]:
    """One record seldom tells a drift that returns from one that does not, though their errors differ threefold.

    The covariance is the likelier one's. The degrees of freedom are lowered until the interval of the parameter that
    differs most holds 95% under the two together, each with its posterior chance. What that leaves widens the errors.
    """
    from scipy import optimize, special  # Slow to import.

    chances = special.softmax([-steady.deviance / 2, -walk.deviance / 2])
    freedoms = np.maximum([steady.freedom(root), walk.freedom(root)], LEAST_FREEDOM)
    first = steady.covariance()
    second = widest(first, walk.covariance())
    before, after = ((root @ inner * root).sum(axis=1) for inner in (first, second))
    ratio = np.sqrt((after[before > 0] / before[before > 0]).max(initial=1.001))
    # The interval's half-width, in standard errors of the steady noise.
    half = optimize.brentq(lambda x: chances @ special.stdtr(freedoms, [x, x / ratio]) - _QUANTILE, 1, 4 * ratio)
    needed = np.log(half / special.stdtrit(_LEAST_FREEDOM_OF_A_WALK, _QUANTILE)) / np.log(ratio)
    share = max(needed, float(chances.argmax()))
    radius = max(half / ratio**share, special.stdtrit(freedoms.max(), _QUANTILE))
    return combined(first, second, lambda a, b: a ** (1 - share) * b**share), float(special.stdtridf(_QUANTILE, radius))


def _stretches(slopes: Array) -> Array:
    """For each stretch of each output, the shapes in which it pulls the estimate most."""
    samples, outputs, count = slopes.shape
    pulls = min(np.clip(_PULLS_PER_OUTPUT * outputs, _FEWEST_PULLS, _MOST_PULLS), _MOST_ENTRIES / samples / outputs)
    shapes, used = min(count, _PULLS_PER_STRETCH), np.asarray(slopes.any(axis=2))
    stretches, parts = max(int(pulls / shapes / max(used.any(axis=0).sum(), 1)), 4), []
    for output, column in enumerate(used.T):
        for rows in filter(len, np.array_split(np.flatnonzero(column), stretches)):
            left, values, _ = np.linalg.svd(slopes[rows, output], full_matrices=False)
            parts += [(rows, output, shape) for shape in left.T[:shapes][values[:shapes] > 1e-8 * values[0]]]
    probes = np.zeros((samples, outputs, len(parts)))
    for index, (rows, output, shape) in enumerate(parts):
        probes[rows, output, index] = shape
    return probes


def _causes(sources: list[Source], contrasts: Array) -> tuple[tuple[str, str], ...]:
    size, explanations = len(contrasts), []
    for kinds in (("drift",), ("state", "input"), ("parameter",)):
        chosen = [source for source in sources if source.kind in ("white", *kinds)]
        if all(source.kind == "white" for source in chosen):
            continue
        mixture = Mixture(np.array([source.covariance[-size:, -size:] for source in chosen]), contrasts, iterations=12)
        shares: dict[tuple[str, str], float] = {}
        for source, share in zip(chosen, mixture.shares, strict=True):
            if source.kind != "white":
                shares[source[:2]] = shares.get(source[:2], 0.0) + share
        ranked = sorted(shares, key=shares.__getitem__, reverse=True)
        explanations.append((mixture.deviance, [key for key in ranked[:3] if shares[key] > 0.5 * shares[ranked[0]]]))
    least = min((deviance for deviance, _ in explanations), default=0.0)
    return tuple(cause for deviance, causes in explanations if deviance < least + _TELLING for cause in causes)
