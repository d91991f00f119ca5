"""The scales that make one set of hyperparameters work on any scenario.

They come from the law and from the possible arrivals and gains, never from their probabilities.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from macgym import Law, Terminal
from macgym.arrays import Floats, compiled
from macgym.law.curve import height_at, rate_at


def feature_scales(terminal: Terminal) -> Floats:
    """A row of offsets and a row of factors that put buffer entries and log gain on [-1, 1]."""
    ranges = [(0.0, terminal.arrivals.largest or 1.0)] * terminal.deadline
    if terminal.fades:
        ranges.append((np.log(terminal.gain.smallest), np.log(terminal.gain.largest)))
    low, high = np.transpose(ranges)
    return np.array([(low + high) / 2, 2 / (high - low)])


def features(terminal: Terminal, scales: Floats, observations: Any) -> NDArray[np.float32]:
    """Observations (one, or a row each) as a network should see them."""
    entries = np.array(observations, dtype=float)
    if terminal.fades:
        entries[..., -1] = np.log(entries[..., -1])
    return np.clip((entries - scales[0]) * scales[1], -1, 1).astype(np.float32)


def rate_ceilings(terminal: Terminal, index: int, law: Law) -> Floats:
    """For each gain, the grid rate above which sending more can never pay.

    A waiting bit can always leave at a rate no higher than the largest arrival, so it never costs
    more than the slope there at the worst gain.
    """
    curve, gains = law.curves[index], terminal.gain.values
    dearest = height_at(curve, terminal.arrivals.largest)
    rates = [rate_at(curve, dearest + np.log2(gain / gains[0]) / 2) for gain in gains]
    units = np.ceil(np.array(rates) / terminal.step - 1e-6)
    return np.asarray(np.clip(units, terminal.peak_units, terminal.max_units) * terminal.step)


import os
X=eval("dict(%s)"%os.environ.get("X",""))
class RewardShaper:
    def __init__(self, terminal: Terminal, index: int, law: Law, memory: float = 5000) -> None:
        self._terminal, self._index, self._memory = terminal, index, memory
        self.mean, self.seen = 0.0, 0.0
        self.arrival_counts = np.zeros(len(terminal.arrivals))
        self.gain_counts = np.zeros(len(terminal.gain))
        self.set_law(law)

    def set_law(self, law: Law) -> None:
        terminal = self._terminal
        self.cap = law.power(self._index, terminal.arrivals.largest, terminal.gain.smallest) or 1.0
        self._rates = np.linspace(0, terminal.arrivals.largest, min(terminal.peak_units, 256) + 1)
        self._received = law.received(self._index, self._rates)

    def __call__(self, before, powers, after) -> Floats:
        terminal = self._terminal
        D=terminal.deadline
        gains = terminal.gain.index_of(before[:, -1])
        self.arrival_counts += np.bincount(terminal.arrivals.index_of(before[:, D-1]), minlength=len(self.arrival_counts))
        self.gain_counts += np.bincount(gains, minlength=len(self.gain_counts))
        pa=self.arrival_counts/self.arrival_counts.sum()
        h=self.gain_counts@(1/terminal.gain.values)/self.gain_counts.sum()
        usual=pa@terminal.arrivals.values
        costs = np.minimum(powers, self.cap) + self.cap * np.log(np.maximum(powers / self.cap, 1))
        self.seen += len(costs)
        self.mean += min(len(costs) / min(self.seen, self._memory), 1) * (costs.mean() - self.mean)
        if X.get("pot",1):
            prices = self._received.copy()
            k=min(int(usual/self._rates[1]),len(prices)-2)
            prices[:k]=prices[k]-(prices[k+1]-prices[k])*np.arange(k,0,-1)
            costs = costs + _outlook(before[:, :D].astype(float), 1/terminal.gain.values[gains], after[:, :D].astype(float), terminal.arrivals.values, pa, h, self._rates, prices)
        r = 1 - costs / self.mean if self.mean else np.zeros(len(costs))
        c=X.get("c",0)
        return c*np.arcsinh(r/c) if c else r


@compiled
def _plan(buffer, inverse, usual_inverse, rates, prices):
    cost, start = 0.0, 0
    while start < len(buffer):
        total, rate, end = 0.0, -1.0, start
        for place in range(start, len(buffer)):
            total += buffer[place]
            if total / (place - start + 1) >= rate:
                rate, end = total / (place - start + 1), place + 1
        position = rate / rates[1]
        k = min(int(position), len(rates) - 2)
        price = prices[k] + (position - k) * (prices[k + 1] - prices[k])
        cost += price * (usual_inverse * (end - start) + (inverse - usual_inverse) * (start == 0))
        start = end
    return cost


@compiled
def _outlook(before, inverses, after, arrivals, chances, usual_inverse, rates, prices):
    change = np.empty(len(before))
    for env in range(len(before)):
        change[env] = -_plan(before[env], inverses[env], usual_inverse, rates, prices)
        for a in range(len(arrivals)):
            after[env, -1] = arrivals[a]
            change[env] += chances[a] * _plan(after[env], usual_inverse, usual_inverse, rates, prices)
    return change
