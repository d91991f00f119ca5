"""The interquartile mean over tasks and seeds, and its interval."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from macgym.support.arrays import Floats

_RESAMPLES = 2000
#: With a few tasks, one failure that no seed showed moves the mean out of its interval too often.
_LEAST_TASKS = 10


def interquartile_mean(scores: ArrayLike) -> float:
    """The mean of the middle half of some scores.

    Args:
        scores: Of any shape. A score that straddles a quartile counts in part.

    Returns:
        Their interquartile mean.
    """
    return float(_middle_means(np.ravel(np.asarray(scores, dtype=float))))


def _middle_means(scores: Floats) -> Floats:
    count = scores.shape[-1]
    weights = 2 * np.diff(np.clip(np.arange(count + 1) / count, 0.25, 0.75))
    middle = weights > 1e-12  # An infinite score outside it plays no part.
    return np.asarray(np.sort(scores)[..., middle] @ weights[middle])


def iqm_interval(scores: ArrayLike, least_tasks: int = _LEAST_TASKS) -> float:
    """Half the width of a 95% interval for the interquartile mean that endless seeds would give.

    The standard error comes from a bootstrap that resamples seeds within each task. Its
    percentiles would be far too narrow for a few seeds, so the spread is corrected for the sample's
    size and multiplied by Student's quantile, with as few degrees of freedom as one task has.

    Args:
        scores: A row for each task and a column for each seed. An infinite one ranks last.
        least_tasks: Fewer tasks than this, other than one, get no interval.

    Returns:
        The half-width, or inf for a single seed, for seeds that all tie, for too few tasks, or
        if an infinite score can reach the middle half.
    """
    table = np.asarray(scores, dtype=float)
    tasks, seeds = table.shape
    if seeds < 2 or 1 < tasks < least_tasks or (table == table[:, :1]).all():
        return math.inf
    finite = np.isfinite(table)
    means = (np.sum(table, 1, where=finite) / np.maximum(finite.sum(1), 1))[:, None]
    widened = means + (table - means) * math.sqrt(seeds / (seeds - 1))
    picks = np.random.default_rng(0).integers(seeds, size=(_RESAMPLES, tasks, seeds))
    resampled = np.take_along_axis(widened[None], picks, axis=2).reshape(_RESAMPLES, -1)
    middles = _middle_means(resampled)
    spread = middles.std() if np.isfinite(middles).all() else math.inf
    return float(special.stdtrit(seeds - 1, 0.975) * spread)
