"""What a scheme does to each terminal: its power, its lost bits and its delay."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any

import numpy as np

from macgym.law import CostCurve, Usage
from macgym.scenario import Terminal
from macgym.scoring.uncertainty import terminal_interval
from macgym.sources.paths import SamplePath
from macgym.support.arrays import Floats, compiled

#: The shares of slots at which `power_quantiles` are taken: each percent, and then the tail.
QUANTILES = (*(np.arange(99) / 100).tolist(), *(1 - np.logspace(-2, -5, 16)).tolist(), 1.0)

#: An exact figure meets a limit that it passes by no more than this share.
_EXACT_SLACK = 1e-4
#: A simulated one may pass it by its interval, but a wide interval is no excuse beyond this share.
_MOST_SLACK = 0.25
#: A slot that is rarer than this is an artefact of solving a chain.
_NEVER = 1e-200


@dataclass(frozen=True)
class TerminalFigures:
    """One terminal under a scheme, without its weight. A figure that cannot be had is None.

    Args:
        power: The mean transmit power.
        peak_power: The highest in any slot: of those simulated or, if exact, of all that occur.
        loss: The share of the arriving bits that are lost.
        delay: The mean number of slots for which a bit waits.
        cost: `power`, plus what the terminal's own prices add.
        meets_limits: Whether it keeps to its limits, within the intervals.
        delay_p99: The slots within which 99% of the bits leave. Only a simulation gives it.
        loss_ci95: The half-width of a 95% interval for `loss`.
        delay_ci95: The same for `delay`.
        delay_shares: From a simulation, the share of the bits that wait 0, 1, 2, ... slots.
        power_quantiles: From a simulation, the power at each of `QUANTILES`.
    """

    power: float
    peak_power: float | None
    loss: float
    delay: float | None
    cost: float
    meets_limits: bool = True
    delay_p99: float | None = None
    loss_ci95: float = 0.0
    delay_ci95: float = 0.0
    delay_shares: tuple[float, ...] = field(default=(), repr=False)
    power_quantiles: tuple[float, ...] = field(default=(), repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The figures as plain data, without the two distributions."""
        return {each.name: getattr(self, each.name) for each in fields(self) if each.repr}

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "TerminalFigures":
        """The figures that `to_dict` gave."""
        return cls(**with_infinite_intervals(data))


def with_infinite_intervals(data: dict[str, Any]) -> dict[str, Any]:
    """Undo what JSON does to an interval that cannot be given, which it holds as null."""
    return {
        key: math.inf if value is None and key.endswith("ci95") else value
        for key, value in data.items()
    }


def exact_figures(terminal: Terminal, curve: CostCurve, usage: Usage) -> TerminalFigures:
    """A terminal's figures from its long-run rates and gains."""
    slots, arriving = curve.play(usage.rates, usage.gains), terminal.arrivals.mean or 1.0
    power, lost = (float(usage.probabilities @ each) for each in (slots.power, slots.lost))
    peak = float(slots.power[usage.probabilities > _NEVER].max())
    delay = None if usage.carried is None else usage.carried / arriving
    cost = power + terminal.radio.charges(lost, usage.carried or 0.0)
    meets = _meets(terminal, peak, (lost / arriving, 0.0), (delay or 0.0, 0.0))
    return TerminalFigures(power, peak, lost / arriving, delay, cost, meets)


def simulated_figures(
    terminal: Terminal,
    power: float,
    powers: Floats,
    arrivals: Floats,
    lost: Floats,
    carried: Floats,
    waits: Floats,
    interval: Callable[[Floats], float],
) -> TerminalFigures:
    """A terminal's figures from what happened in each slot.

    `power` is the estimate of the mean of `powers`, `waits` is what `queue_along` gives, and
    `interval` gives the half-width for the mean of a series over these slots.
    """
    arriving = float(arrivals.mean()) or 1.0

    def per_bit(bits: Floats) -> tuple[float, float]:
        share = float(bits.mean()) / arriving
        return share, interval(bits - share * arrivals) / arriving if share else 0.0

    loss, delay = per_bit(lost), per_bit(carried)
    shares = waits / waits.sum() if waits.any() else np.eye(1, len(waits))[0]
    ranks = np.minimum(np.multiply(QUANTILES, len(powers)).astype(int), len(powers) - 1)
    quantiles = np.sort(powers)[ranks].tolist()
    return TerminalFigures(
        power,
        quantiles[-1],
        loss[0],
        delay[0],
        power + terminal.radio.charges(loss[0], delay[0]) * arriving,
        _meets(terminal, quantiles[-1], loss, delay),
        float(np.argmax(np.cumsum(shares) >= 0.99 - 1e-12)),
        loss[1],
        delay[1],
        tuple(shares.tolist()),
        tuple(quantiles),
    )


def figures_along(
    terminal: Terminal,
    path: SamplePath,
    rates: Floats,
    powers: Floats,
    lost: Floats,
    power: float,
    drawn: bool = False,
) -> TerminalFigures:
    """`simulated_figures` for one path, played from an empty buffer."""
    queue = queue_along(path.arrivals, rates, terminal.deadline)
    interval = partial(terminal_interval, terminal, path, drawn=drawn)
    return simulated_figures(terminal, power, powers, path.arrivals, lost, *queue, interval)


def completed(exact: TerminalFigures, simulated: TerminalFigures) -> TerminalFigures:
    """Exact figures, with those that they lack from a simulation."""
    lacking = [name for name, value in vars(exact).items() if value in (None, ())]
    lacking += ["delay_ci95"] * (exact.delay is None)
    return replace(exact, **{name: getattr(simulated, name) for name in lacking})


def _meets(
    terminal: Terminal, peak: float, loss: tuple[float, float], delay: tuple[float, float]
) -> bool:
    def within(value: float, width: float, limit: float | None) -> bool:
        if limit is None:
            return True
        slack = min(width, _MOST_SLACK * limit) if math.isfinite(width) else 0.0
        return value <= limit * (1 + _EXACT_SLACK) + slack + 1e-12

    radio = terminal.radio
    capped = peak <= radio.max_power * (1 + 1e-9)
    return capped and within(*loss, radio.max_loss) and within(*delay, radio.mean_delay)


@compiled
def queue_along(arrivals: Floats, rates: Floats, deadline: int) -> tuple[Floats, Floats]:
    """The bits carried out of each slot, and all the bits that left after each number of slots."""
    carried, waits, left = np.zeros(len(rates)), np.zeros(deadline), arrivals.astype(np.float64)
    oldest, waiting, rounding = 0, 0.0, 1e-9 * arrivals.max()
    for slot in range(len(rates)):
        spare = rates[slot]
        waiting += arrivals[slot]
        while oldest <= slot:
            due = slot - oldest == deadline - 1  # It leaves the buffer even if it is late.
            taken = left[oldest] if due or left[oldest] <= spare + rounding else max(spare, 0.0)
            waits[slot - oldest] += taken
            left[oldest] -= taken
            spare, waiting = spare - taken, waiting - taken
            if left[oldest]:
                break
            oldest += 1
        carried[slot] = waiting = waiting if oldest <= slot else 0.0
    return carried, waits
