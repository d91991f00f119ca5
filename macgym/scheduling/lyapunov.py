"""The drift-plus-penalty scheduler of Lyapunov optimisation."""

import math

import numpy as np

from macgym.errors import InputError
from macgym.law import Law
from macgym.law.curve import Curve
from macgym.law.slot import Tariff, rate_for
from macgym.scheduling.buffer import legal_range, send
from macgym.scheduling.dd import PriceRule, guarded_rate
from macgym.sources.paths import SamplePath
from macgym.support.arrays import Floats, compiled


class Lyapunov(PriceRule):
    """Minimise `v * cost of the slot - backlog * rate`, so that a bit's price is `backlog / v`.

    That rule knows no deadline, so its rate is raised to the robust rate, as DD's is. With a radio,
    the law's price of delay adds to the price, and bits are dropped until the price of those that
    remain is no more than that of losing them.

    Args:
        law: The law whose slopes it follows.
        terminal: Whose scheduler this is, counted from 0.
        v: The weight of cost against backlog. A small one sends at once, and a large one waits.

    Raises:
        InputError: `v` is not positive.

    Examples:
        >>> import math, macgym
        >>> from macgym.scheduling.lyapunov import Lyapunov
        >>> alone = macgym.TdmaLaw([1], [8])
        >>> rule = Lyapunov(alone, 0, v=1 / math.log(4))
        >>> [round(rule([0, 0, 0, 2], gain), 9) for gain in (0.25, 2, 8)]
        [0.5, 1.0, 2.0]
    """

    audited = True

    def __init__(self, law: Law, terminal: int, v: float = 1.0) -> None:
        if not v > 0:
            raise InputError(f"v must be positive, not {v!r}")
        self.v = float(v)
        super().__init__(law, terminal)

    def follow(self, path: SamplePath, buffer: Floats) -> Floats:
        """Go on along a path from `buffer`, which changes in place."""
        costs = self.law.cost_curve(self.terminal)
        slots = path.arrivals, path.gains, costs.most_sent(path.gains)
        return follow_backlog(*costs, self.v, buffer, *slots)


@compiled
def follow_backlog(
    curve: Curve,
    tariff: Tariff,
    v: float,
    buffer: Floats,
    arrivals: Floats,
    gains: Floats,
    most: Floats,
) -> Floats:
    """The rule's rates. `most` is what the radio can send in each slot."""
    rates, uncapped = np.empty(len(arrivals)), Tariff(math.inf, math.inf, 0.0)
    most_kept = v * (tariff.loss_price - tariff.delay_price)
    for slot in range(len(arrivals)):
        buffer[-1] = arrivals[slot]
        _, backlog = legal_range(buffer)
        wanted = rate_for(curve, uncapped, backlog / v + tariff.delay_price, gains[slot])
        wanted = max(min(wanted, most[slot]), backlog - most_kept)
        rates[slot] = guarded_rate(buffer, wanted, most[slot])
        send(buffer, rates[slot])
    return rates
