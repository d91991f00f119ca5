"""The derivative-directed (DD) scheduler, as Kapoor, Sreekumar and Pillai adapt it."""

import math

import numpy as np
from numpy.typing import ArrayLike

from macgym.errors import InputError
from macgym.law import Law
from macgym.law.curve import LN4, Curve, height_at, rate_at
from macgym.scenario import Terminal
from macgym.scheduling.buffer import legal_rate, send
from macgym.scheduling.scheduler import Scheduler
from macgym.sources.paths import SamplePath
from macgym.support.arrays import Floats, compiled, inlined

#: The values that tuning tries.
BETAS = (0.1, 0.5, 0.8, 0.9, 0.97, 0.99, 0.997, 0.999)


def check_beta(beta: float) -> None:
    if not 0 < beta <= 1:
        raise InputError(f"beta must be above 0 and at most 1, not {beta!r}")


class DerivativeDirected(Scheduler):
    """Keep the derivative of transmit power near a running price.

    Each slot takes the rate at which the derivative reaches the price, raises it to the robust
    rate and caps it at the buffer. Then price = beta * price + (1 - beta) * derivative at the rate
    sent, taken from below where it jumps. The first price is the derivative at the first rate,
    which is the robust one.

    Args:
        law: The law whose derivative it follows.
        terminal: Whose scheduler this is, counted from 0.
        beta: How much of the price each slot keeps.

    Raises:
        InputError: `beta` is not above 0 and at most 1.
    """

    audited = True
    on_grid = False
    stationary = False

    def __init__(self, law: Law, terminal: int, beta: float = 0.9) -> None:
        check_beta(beta)
        self.law, self.terminal, self.beta = law, terminal, float(beta)
        self.reset()

    def reset(self) -> None:
        self.price = 0.0

    def __call__(self, buffer: ArrayLike, gain: float = 1.0) -> float:
        entries = np.array(buffer, dtype=float)
        return float(
            self.follow(SamplePath(entries[-1:].copy(), np.array([gain], float)), entries)[0]
        )

    def run(self, terminal: Terminal, path: SamplePath) -> Floats:
        self.reset()
        rates = self.follow(path, np.zeros(terminal.deadline))
        self.reset()
        return rates

    def follow(self, path: SamplePath, buffer: Floats) -> Floats:
        """Go on along a path from the present price and from `buffer`, which changes in place."""
        curve = self.law.curves[self.terminal]
        rates, self.price = follow_prices(
            curve, self.beta, self.price, buffer, path.arrivals, path.gains
        )
        return rates


@inlined
def robust_rate(buffer: Floats) -> float:
    """The least steady rate that meets every deadline."""
    rate = total = 0.0
    for place in range(len(buffer)):
        total += buffer[place]
        rate = max(rate, total / (place + 1))
    return rate


@inlined
def _derivative(curve: Curve, rate: float, gain: float) -> float:
    return LN4 * math.exp(LN4 * height_at(curve, rate)) / gain


@compiled
def follow_prices(
    curve: Curve, beta: float, price: float, buffer: Floats, arrivals: Floats, gains: Floats
) -> tuple[Floats, float]:
    rates = np.empty(len(arrivals))
    for slot in range(len(arrivals)):
        buffer[-1], gain = arrivals[slot], gains[slot]
        wanted = rate_at(curve, math.log(price * gain / LN4) / LN4) if price else 0.0
        rates[slot] = rate = legal_rate(buffer, max(wanted, robust_rate(buffer)))
        derivative = _derivative(curve, rate, gain)
        price = beta * price + (1 - beta) * derivative if price else derivative
        send(buffer, rate)
    return rates, price
