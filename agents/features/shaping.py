"""Rewards that make one set of hyperparameters work on any scenario."""

from typing import Any

import numpy as np

from macgym import Law, Terminal
from macgym.envs.actions import split_observations
from macgym.support.arrays import Floats, compiled, inlined

_MEAN_SLOTS = 5000
_MAX_PRICE_POINTS = 256


class RewardShaper:
    """Turns powers into training rewards, from the law and from what it has itself observed.

    1. Beyond the dearest power that sending at once ever pays, cost grows only logarithmically.
    2. Each slot is charged the change in an *outlook*: what it would cost to spread the buffer
       evenly up to its deadlines. The next outlook is averaged over the arrivals and gains seen so
       far, so a risky move pays at once and luck drops out. The charges cancel along a run, which
       leaves every scheduler's average cost as it was.
    3. The reward is `1 - cost / mean`, with the mean of recent costs: near 0, and of unit size.
    """

    def __init__(self, terminal: Terminal, index: int, law: Law) -> None:
        self._terminal, self._index = terminal, index
        #: All that it has learned, for checkpoints.
        self.memory: dict[str, Any] = {
            "arrival_counts": np.zeros(len(terminal.arrivals)),
            "inverse_gain_sum": 0.0,
            "mean_cost": 0.0,
        }
        self.set_law(law)

    def set_law(self, law: Law) -> None:
        terminal, peak = self._terminal, self._terminal.arrivals.largest
        self._cap = law.power(self._index, peak, terminal.gain.smallest) or 1.0
        rates = np.linspace(0, peak, min(max(terminal.peak_units, 1), _MAX_PRICE_POINTS) + 1)
        self._spacing, self._received = rates[1] or 1.0, law.received(self._index, rates)

    def _soften(self, powers: Floats) -> Floats:
        beyond = np.log(np.maximum(powers / self._cap, 1))
        return np.asarray(np.minimum(powers, self._cap) + self._cap * beyond)

    def __call__(self, before: Any, powers: Floats, after: Any) -> Floats:
        """The rewards for some slots, given a row each of observations before and after."""
        return self.rewards(self.costs(before, powers, after))

    def rewards(self, costs: Floats) -> Floats:
        """Shaped costs on the present scale."""
        if not self.memory["mean_cost"]:
            return np.zeros_like(costs)
        return np.asarray(np.clip(1 - costs / self.memory["mean_cost"], -1e6, 1e6))

    def costs(self, before: Any, powers: Floats, after: Any) -> Floats:
        """Observe some slots, and give their shaped costs."""
        memory, arrivals = self.memory, self._terminal.arrivals
        buffers, gains = split_observations(self._terminal, before)
        memory["arrival_counts"] += np.bincount(
            arrivals.index_of(buffers[:, -1]), minlength=len(arrivals)
        )
        memory["inverse_gain_sum"] += np.sum(1 / gains)
        seen, costs = memory["arrival_counts"].sum(), self._soften(powers)
        share = min(len(costs) / min(seen, _MEAN_SLOTS), 1)
        memory["mean_cost"] += share * (costs.mean() - memory["mean_cost"])
        chances = memory["arrival_counts"] / seen
        prices = (
            self._floored(chances @ arrivals.values),
            self._spacing,
            float(memory["inverse_gain_sum"] / seen),
        )
        following = split_observations(self._terminal, after)[0]
        costs += _outlook_changes(buffers, gains, following, arrivals.values, chances, prices)
        return costs

    def _floored(self, usual_rate: float) -> Floats:
        """Prices with no slope below that at the usual rate, since later arrivals fill lulls."""
        prices = self._received.copy()
        usual = min(int(usual_rate / self._spacing), len(prices) - 2)
        prices[:usual] = prices[usual] - (prices[usual + 1] - prices[usual]) * np.arange(
            usual, 0, -1
        )
        return prices


#: Received power at evenly spaced rates, their spacing, and the mean of 1 / gain.
_Prices = tuple[Floats, float, float]


@inlined
def _outlook(buffer: Floats, inverse_gain: float, prices: _Prices) -> float:
    received, spacing, usual_inverse = prices
    cost, start = 0.0, 0
    while start < len(buffer):
        total, rate, end = 0.0, -1.0, start
        for place in range(start, len(buffer)):
            total += buffer[place]
            if total / (place - start + 1) >= rate:
                rate, end = total / (place - start + 1), place + 1
        below = min(int(rate / spacing), len(received) - 2)
        price = received[below] + (rate / spacing - below) * (received[below + 1] - received[below])
        cost += price * (
            usual_inverse * (end - start - 1) + (usual_inverse if start else inverse_gain)
        )
        start = end
    return cost


@compiled
def _outlook_changes(
    buffers: Floats,
    gains: Floats,
    following: Floats,
    arrivals: Floats,
    chances: Floats,
    prices: _Prices,
) -> Floats:
    changes = np.empty(len(buffers))
    for row in range(len(buffers)):
        changes[row] = -_outlook(buffers[row], 1 / gains[row], prices)
        for index, arrival in enumerate(arrivals):
            following[row, -1] = arrival
            changes[row] += chances[index] * _outlook(following[row], prices[2], prices)
    return changes
