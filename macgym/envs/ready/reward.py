"""A reward of unit size that ranks all schedulers as their costs do.

    reward = SIZE * (price * rate - cost + offset) / usual cost

Every bit leaves the buffer once, so paying `price` for it adds the same to every scheduler's
average, and a bit that is held back is missed at once. No action moves the `offset`. It takes out
the luck of the slot's gain, and makes the average about `SIZE * (1 - average cost / usual cost)`.
"""

from typing import NamedTuple

import numpy as np

from macgym.law import Law
from macgym.scenario import Terminal
from macgym.scheduling.dd import DerivativeDirected
from macgym.sources.paths import draw_path
from macgym.support.arrays import Floats, Ints, compiled, inlined

#: Returns at a discount of 0.99 then stay within reach of a critic's first weights.
SIZE = 0.1
#: Only a ruinous discrete action gets below this, and its reward then falls as a logarithm.
_KNEE = -1000.0
_TRIAL_SLOTS = 20_000


class Payment(NamedTuple):
    """The reward's terms, each times `SIZE / usual cost`, with an offset for each of `gains`."""

    per_cost: float
    per_bit: float
    gains: Floats
    offsets: Floats

    @classmethod
    def of(cls, terminal: Terminal, index: int, law: Law, replay: bool, raw: bool) -> "Payment":
        """Take the scales from one fixed trial of DD, which needs no solver and no statistics."""
        path, costs = draw_path(terminal, 0, _TRIAL_SLOTS, replay, raw=raw), law.cost_curve(index)
        rates = DerivativeDirected(law, index, 0.97).run(terminal, path)
        spent = costs.play(rates, path.gains, np.maximum(np.cumsum(path.arrivals - rates), 0)).cost
        priced = np.isfinite(spent)  # Under a loss limit of 0, a lost bit has no finite price.
        rates, spent, gains = rates[priced], spent[priced], path.gains[priced]
        price = float(costs.slope(rates, gains) @ rates / (rates.sum() or 1.0))
        levels, met = np.unique(terminal.gain.index_of(gains), return_inverse=True)
        offsets = np.bincount(met, spent - price * rates) / np.bincount(met)
        scale = SIZE / (float(spent.mean()) or 1.0)
        return cls(scale, scale * price, terminal.gain.values[levels], scale * offsets)


@inlined
def paid(per_cost: float, per_bit: float, offset: float, rate: float, cost: float) -> float:
    """One slot's reward."""
    reward = per_bit * rate - per_cost * cost + offset
    return reward if reward > _KNEE else _KNEE * (1 + np.log(min(reward / _KNEE, 1e300)))


@compiled
def pay(
    per_cost: float, per_bit: float, offsets: Floats, gains: Ints, rates: Floats, plain: Floats
) -> Floats:
    """The rewards of some slots, from the `plain` ones. `gains` are positions in `offsets`."""
    rewards = np.empty(len(rates))
    for at in range(len(rates)):
        rewards[at] = paid(per_cost, per_bit, offsets[np.uint32(gains[at])], rates[at], -plain[at])
    return rewards
