"""The best law at deadline 1 for arrivals that take any real value."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from macgym.errors import InputError, LimitError, located, require_count
from macgym.law.fitting import stack_by_tails
from macgym.law.stack import StackLaw
from macgym.limits import MAX_POWER_DECADES
from macgym.scenario import Terminal


@dataclass(frozen=True)
class ContinuousSolution:
    """A law of thin layers, and its weighted sum-power by the midpoint rule."""

    law: StackLaw
    power: float


def continuous_law(
    arrivals: Sequence[Any],
    gains: Sequence[Any],
    weights: Sequence[float] | None = None,
    layers: int = 4096,
) -> ContinuousSolution:
    """The deadline-1 law for one bounded, frozen SciPy distribution of arrivals per terminal.

    Args:
        arrivals: Each terminal's distribution, such as `scipy.stats.uniform(0, 1)`.
        gains: Each terminal's gain, as in a scenario.
        weights: Each terminal's weight; 1 by default.
        layers: The layers of each terminal. For a smooth density, the distance from the limit of
            thin layers falls with the square of this number.

    Returns:
        The law and its weighted sum-power.

    Raises:
        InputError: The lists differ in length, or a distribution is unbounded.
        LimitError: The powers overflow.
    """
    require_count("layers", layers)
    weights = [1.0] * len(arrivals) if weights is None else weights
    if not 0 < len(arrivals) == len(gains) == len(weights):
        raise InputError("give one arrival distribution, gain and weight for each terminal")
    edges, tails = [], []
    for index, distribution in enumerate(arrivals):
        with located(f"terminal {index}"):
            link = Terminal(0, gains[index], weight=weights[index])
            low, high = _support(distribution)
        edges.append(np.unique([0.0, *np.linspace(low, high, layers + 1)]))
        middles = (edges[-1][1:] + edges[-1][:-1]) / 2
        mean_cost = link.weight * link.gain.probabilities @ (1 / link.gain.values)
        tails.append(mean_cost * distribution.sf(middles))
    if sum(edge[-1] for edge in edges) * np.log10(4) > MAX_POWER_DECADES:
        raise LimitError("the powers of these arrivals overflow; scale them down")
    law = stack_by_tails(edges, tails)
    costs = [np.diff(law.received(index, edge)) for index, edge in enumerate(edges)]
    return ContinuousSolution(law, float(np.concatenate(costs) @ np.concatenate(tails)))


def _support(distribution: Any) -> tuple[float, float]:
    try:
        low, high = distribution.support()
    except (AttributeError, TypeError):
        raise InputError(
            "arrivals: give a frozen SciPy distribution, as in uniform(0, 1)"
        ) from None
    if not 0 <= low < high < np.inf:
        raise InputError(f"arrivals: must be bounded and not negative, not {low:g} to {high:g}")
    return float(low), float(high)
