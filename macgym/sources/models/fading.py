"""Rayleigh, Rician and Nakagami fading, fast or slow, and the Gilbert-Elliott channel."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy  # It loads each part on first use, which keeps `import macgym` quick.

from macgym.errors import InputError
from macgym.sources.distribution import Distribution
from macgym.sources.fitting import cluster_starts
from macgym.support.arrays import Floats

_CELLS = 20_000
_RAREST = 1e-13


class Fading(Protocol):
    """The distribution of a power gain of mean 1."""

    def below(self, gains: Floats) -> Floats:
        """The chance of a gain below each of those given."""

    def crossings(self, gains: Floats) -> Floats:
        """How often each gain is crossed in one direction, in a cycle of the Doppler frequency."""


@dataclass(frozen=True)
class Nakagami:
    """A gamma-distributed power gain. Rayleigh fading is the case `m = 1`.

    Args:
        m: The shape, at least 1/2.
    """

    m: float

    def below(self, gains: Floats) -> Floats:
        return np.asarray(scipy.special.gammainc(self.m, self.m * gains))

    def crossings(self, gains: Floats) -> Floats:
        scaled = self.m * gains
        logarithm = (self.m - 0.5) * np.log(scaled) - scaled - scipy.special.gammaln(self.m)
        return np.asarray(math.sqrt(2 * math.pi) * np.exp(logarithm))


@dataclass(frozen=True)
class Rician:
    """A noncentral chi-square power gain.

    Args:
        k: The power in the line of sight over that in the scattered paths.
    """

    k: float

    def below(self, gains: Floats) -> Floats:
        return np.asarray(scipy.special.chndtr(2 * (self.k + 1) * gains, 2, 2 * self.k))

    def crossings(self, gains: Floats) -> Floats:
        amplitude, direct = np.sqrt((self.k + 1) * gains), math.sqrt(self.k)
        bessel = scipy.special.i0e(2 * direct * amplitude) * np.exp(-((amplitude - direct) ** 2))
        return np.asarray(math.sqrt(2 * math.pi) * amplitude * bessel)


def fading_gain(
    fading: Fading,
    mean: float,
    floor: float,
    levels: int | Floats,
    doppler: float | None = None,
) -> Distribution:
    """A few gains that keep the mean of the floored gain, and the mean of its inverse.

    Each state is a range of gains with its true probability. One level keeps only the inverse.

    Args:
        fading: The distribution.
        mean: The mean gain, before the floor.
        floor: Gains below this multiple of the mean are raised to it.
        levels: How many states to form, by k-means in decibels; or the rising thresholds between
            them, as multiples of the mean.
        doppler: The Doppler frequency in cycles a slot, for Wang and Moayeri's chain. Without it
            the draws are independent.

    Returns:
        The source.

    Raises:
        InputError: If a state is empty, or the fading is too fast for a chain of neighbours.
    """
    edges = _edges(fading, floor)
    if not isinstance(levels, int):
        edges = np.union1d(edges, levels)
    # A cell lies between two edges; the first is all that the floor raises.
    gains = np.concatenate([edges[:1], np.sqrt(edges[1:] * edges[:-1])])
    chances = np.diff(np.maximum.accumulate(fading.below(edges[:-1])), prepend=0, append=1)
    if isinstance(levels, int):
        starts = cluster_starts(np.log(gains), chances, levels)
    else:
        starts = np.concatenate([[0], np.searchsorted(edges, levels) + 1])
    shares = np.add.reduceat(np.append(chances, 0), starts)
    if shares.min() < 10 * _RAREST:
        raise InputError(f"state {shares.argmin()} is next to never met; use fewer or other levels")
    harmonic = shares / np.add.reduceat(chances / gains, starts)
    values = mean * _stretched(harmonic, shares, float(chances @ gains), floor)
    if doppler is None or len(values) == 1:
        return Distribution(values, shares)
    flow = doppler * fading.crossings(edges[starts[1:] - 1])
    leaving = (np.diag(flow, 1) + np.diag(flow, -1)) / shares[:, None]
    if (fastest := leaving.sum(axis=1).max()) > 1:
        raise InputError(
            f"doppler: the fading is too fast for a chain that moves one level a slot: a state "
            f"would be left with chance {fastest:.3g}. Use at most {1 / fastest:.3g} times this "
            "`doppler`, fewer `levels` or a shorter slot, or leave it out for independent draws."
        )
    return Distribution.markov(values, leaving + np.diag(1 - leaving.sum(axis=1)))


def gilbert_elliott(good: float, bad: float, to_bad: float, to_good: float) -> Distribution:
    """A channel that is either good or bad.

    Args:
        good: The gain in the good state.
        bad: The gain in the bad state.
        to_bad: The chance that a good slot is followed by a bad one.
        to_good: The chance that a bad slot is followed by a good one.

    Returns:
        The chain.

    Raises:
        InputError: If the bad gain is not the lower one.
    """
    if bad >= good:
        raise InputError(f"`bad` ({bad:g}) must be below `good` ({good:g})")
    return Distribution.markov([bad, good], [[1 - to_good, to_good], [to_bad, 1 - to_bad]])


def _edges(fading: Fading, floor: float) -> Floats:
    """Gains that are even in decibels, over all but the rarest that are above the floor."""
    coarse = np.geomspace(floor, 200, 2000)
    below = fading.below(coarse)
    first = max(int(np.searchsorted(below, _RAREST * floor)) - 1, 0)
    return np.geomspace(coarse[first], coarse[np.argmax(below > 1 - _RAREST)], _CELLS)


def _stretched(harmonic: Floats, shares: Floats, mean: float, floor: float) -> Floats:
    """Harmonic means keep E[1 / gain] and lose some E[gain]; spreading them in dB keeps both."""
    if len(harmonic) == 1:
        return harmonic
    inverse = shares @ (1 / harmonic)

    def spread(power: float) -> Floats:
        values = harmonic**power
        values *= shares @ (1 / values) / inverse
        if values[0] < floor:  # The lowest stays at the floor, and the others make up for it.
            values[0] = floor
            values[1:] *= shares[1:] @ (1 / values[1:]) / (inverse - shares[0] / floor)
        return values

    def excess(power: float) -> float:
        return float(shares @ spread(power) - mean)

    if excess(1) * excess(8) >= 0:
        return harmonic
    return spread(scipy.optimize.brentq(excess, 1, 8, xtol=1e-14))
