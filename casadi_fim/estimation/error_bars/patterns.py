"""Tests for the ways in which residuals differ from independent noise of one size.

Each gives its evidence in standard deviations of a normal variable, so that one threshold serves them all.
"""

from collections.abc import Sequence

import numpy as np

from casadi_fim.estimation.search.plausibility import chi_square_deviations
from casadi_fim.numerics.values.arrays import Array, Indices, Mask, nonzero_sizes

_FEWEST_IN_A_BLOCK = 6
_NORMAL_MEDIAN = 0.6745  # Of the size of a standard normal variable.
_SUSPECT, _FALSE_OUTLIERS, _NEIGHBOURS = 3.5, 1e-3, 8


def unevenness(innovations: Array, levels: Array) -> float:
    """Whether the sizes change with time, or with the `levels` of the outputs. By rank, so outliers do not count."""
    in_time = with_level = 0.0
    blocks_freedom = outputs = 0
    for column, level in zip(innovations.T, levels.T, strict=False):
        if (count := int((seen := np.isfinite(column)).sum())) < _FEWEST_IN_A_BLOCK:
            continue
        sizes = _ranks(np.abs(column[seen]))
        with_level, outputs = with_level + float(sizes @ _ranks(np.abs(level[seen]))) ** 2 / count, outputs + 1
        if (blocks := min(6, count // _FEWEST_IN_A_BLOCK)) > 1:
            in_time += (np.add.reduceat(sizes, _starts(count, blocks)) ** 2).sum() * blocks / count
            blocks_freedom += blocks - 1
    pairs = ((in_time, blocks_freedom), (with_level, outputs))
    return max((chi_square_deviations(statistic, freedom) for statistic, freedom in pairs if freedom), default=0.0)


def _ranks(values: Array) -> Array:
    """With zero mean and unit variance."""
    ranks = np.empty(len(values))
    ranks[values.argsort(kind="stable")] = np.arange(len(values)) - (len(values) - 1) / 2
    return ranks * (12 / (len(values) ** 2 - 1)) ** 0.5


def _starts(count: int, blocks: int) -> Indices:
    return np.arange(blocks) * count // blocks


def disagreement(scores: Array, starts: Indices) -> float:
    """Whether the stretches from these `starts` pull the estimate further apart than independent noise would.

    `scores` is (samples, errors): each sample's pull. This sees a slow noise that is too small to show as correlation.
    """
    statistics = np.add.reduceat(scores, starts) ** 2 / nonzero_sizes(np.add.reduceat(scores**2, starts))
    strongest = chi_square_deviations(statistics.sum(axis=0).max(), len(starts) - 1)
    return float(np.sqrt(max(max(strongest, 0) ** 2 - 2 * np.log(scores.shape[1]), 0)))  # It is the largest of several.


def slowness(scores: Array) -> float:
    """The `disagreement` between a few long stretches, or between more and shorter ones."""
    counts = [blocks for blocks in (5, 16) if len(scores) >= blocks * _FEWEST_IN_A_BLOCK]
    return max((disagreement(scores, _starts(len(scores), blocks)) for blocks in counts), default=0.0)


def outliers(residuals: Sequence[Array], spent: int, least: float) -> list[tuple[int, int, int]]:
    """(recording, sample, output) of the values that stand far out of all the residuals and of their neighbours.

    The fit has `spent` degrees of freedom, and the noise is known to be `least` or more. The worst comes first.
    """
    table, found = np.abs(np.concatenate(residuals)), []
    ends, total = np.cumsum([len(part) for part in residuals]), int(np.isfinite(table).sum())
    for output, column in enumerate(table.T):
        sizes = column[rows := np.flatnonzero(np.isfinite(column))]
        if (
            len(rows)
            and (suspect := sizes > _SUSPECT * max(np.sort(sizes)[len(sizes) // 2] / _NORMAL_MEDIAN, least)).any()
        ):
            for index, excess in _confirmed(sizes, suspect, 1 - spent / total, least, total):
                recording = int(np.searchsorted(ends, rows[index], side="right"))
                found.append((-excess, recording, int(rows[index] - np.r_[0, ends][recording]), output))
    return [entry[1:] for entry in sorted(found)]


def _confirmed(sizes: Array, suspect: Mask, kept: float, least: float, total: int) -> list[tuple[int, float]]:
    if (freedom := (~suspect).sum() * kept) < 3:
        return []
    from scipy import special  # Slow to import.

    indices = np.flatnonzero(suspect)
    around = np.pad(sizes, _NEIGHBOURS, mode="symmetric")[indices[:, None] + np.arange(2 * _NEIGHBOURS + 1)]
    # The upper quartile, as the median would miss the few large values at the loud end of a record.
    local = np.quantile(np.delete(around, _NEIGHBOURS, axis=1), 0.7, axis=1)
    scale = np.maximum(local, max(np.sqrt((sizes[~suspect] ** 2).sum() / freedom), least, 1e-300))
    excess = sizes[indices] / scale / -special.stdtrit(freedom, _FALSE_OUTLIERS / (2 * total))
    return [(int(index), float(ratio)) for index, ratio in zip(indices, excess, strict=True) if ratio > 1]
