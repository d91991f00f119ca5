"""A finite distribution of arrivals or gains."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from macgym.support.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Distribution:
    """Distinct rising values, each with a positive probability.

    One made from a trace also keeps `series`: the index of each reading's value, in order.
    """

    values: Floats
    probabilities: Floats
    series: Ints | None = field(default=None, repr=False)

    @classmethod
    def of(cls, values: ArrayLike, weights: ArrayLike | None = None) -> "Distribution":
        """Sort the values, merge repeats, drop those of weight zero, and normalise."""
        given = np.atleast_1d(np.asarray(values, dtype=float))
        distinct, index = np.unique(given, return_inverse=True)
        mass = np.bincount(index, None if weights is None else np.asarray(weights, dtype=float))
        return cls(distinct[mass > 0], mass[mass > 0] / mass.sum())

    @property
    def mean(self) -> float:
        return float(self.values @ self.probabilities)

    @property
    def smallest(self) -> float:
        return float(self.values[0])

    @property
    def largest(self) -> float:
        return float(self.values[-1])

    def index_of(self, values: Floats) -> Ints:
        """The position of the nearest value to each of those given."""
        return np.searchsorted((self.values[1:] + self.values[:-1]) / 2, values)

    def __len__(self) -> int:
        return len(self.values)
