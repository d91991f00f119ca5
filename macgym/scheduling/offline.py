"""The least power on one path for a terminal that knows its whole future."""

import numpy as np

from macgym.errors import LimitError
from macgym.law import Law
from macgym.law.curve import LN4, Curve, rate_at
from macgym.scenario import Terminal
from macgym.scheduling.scheduler import Scheduler
from macgym.sources.paths import SamplePath
from macgym.support.arrays import Floats, Ints, compiled, inlined

_MAX_TABLE = 50_000_000


class Offline(Scheduler):
    """A bound, not a scheme: the best real rates for a known path under a law.

    Like any other scheduler, it need not send bits that fall due after the path ends. The optimum
    holds one price (derivative of transmit power) for as long as it can: the price falls only
    where a deadline binds, and rises only where the buffer runs empty.

    Args:
        law: The law that prices its rates.
        terminal: Whose schedule this is, counted from 0.
    """

    stationary = False
    foresees = True

    def __init__(self, law: Law, terminal: int) -> None:
        self._curve = law.curves[terminal]

    def rates(self, buffers: Floats, gains: Floats) -> Floats:
        raise TypeError("offline needs the whole path, so it cannot act slot by slot; use run()")

    def run(self, terminal: Terminal, path: SamplePath) -> Floats:
        return plan_offline(self._curve, path, terminal.deadline)[0]


def plan_offline(curve: Curve, path: SamplePath, deadline: int) -> tuple[Floats, Floats]:
    """The best rates along a path, and in each slot the log4 of their price over ln 4."""
    gains, gain_index = np.unique(path.gains, return_inverse=True)
    shifts = np.log(gains) / LN4
    top = deadline * path.arrivals.max() if np.isinf(curve.edges[-1]) else np.inf
    widths = np.maximum(np.diff(np.minimum(curve.edges, top)), 0)
    # Between these log-prices, the rate at every gain is linear in the log-price.
    prices = np.unique(
        np.append(curve.heights, curve.heights + curve.slope * widths)[:, None] - shifts
    )
    if len(prices) * len(gains) > _MAX_TABLE:
        raise LimitError(f"the path has too many distinct gains ({len(gains):,}) to plan exactly")
    table = _rates_by_price(curve, prices, shifts)
    table[-1] = np.maximum(table[-2], min(top, curve.edges[-1]))
    rates, positions = _plan(table, path.arrivals, gain_index, deadline)
    return rates, np.interp(positions, np.arange(1, len(prices) + 1), prices)


@compiled
def _rates_by_price(curve: Curve, prices: Floats, shifts: Floats) -> Floats:
    """A row for each price, with a spare one at each end for no rate and the largest rate."""
    table = np.zeros((len(prices) + 2, len(shifts)))
    for row in range(len(prices)):
        for gain in range(len(shifts)):
            table[row + 1, gain] = rate_at(curve, prices[row] + shifts[gain])
    return table


@inlined
def _rate(table: Floats, price: float, gain: int) -> float:
    """A price is a position among the table's rows."""
    row = min(int(price), len(table) - 2)
    return float(table[row, gain] + (price - row) * (table[row + 1, gain] - table[row, gain]))


@inlined
def _row_total(table: Floats, row: int, counts: Floats) -> float:
    total = 0.0
    for gain in range(len(counts)):
        total += counts[gain] * table[row, gain]
    return total


@inlined
def _price_for(table: Floats, counts: Floats, bits: float) -> float:
    """A price at which `counts` slots of each gain send `bits`."""
    low, high = 0, len(table) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if _row_total(table, middle, counts) < bits else (low, middle)
    below, above = _row_total(table, low, counts), _row_total(table, high, counts)
    return (
        low + min(max((bits - below) / (above - below), 0.0), 1.0) if above > below else float(low)
    )


@compiled
def _plan(table: Floats, arrivals: Floats, gains: Ints, deadline: int) -> tuple[Floats, Floats]:
    """Narrow the range of prices that stay feasible; where it closes, fix the slots so far."""
    slots, rates, counts = len(arrivals), np.zeros(len(arrivals)), np.zeros(table.shape[1])
    positions, rounding = np.zeros(slots), 1e-12 * arrivals.max()
    start, due_before, there_before = 0, 0.0, 0.0
    while start < slots:
        counts[:] = 0
        low, high, sent_low, sent_high = 0.0, len(table) - 1.0, 0.0, 0.0
        due, there = due_before, there_before
        price, end, low_end, high_end = -1.0, slots, slots, slots
        for slot in range(start, slots):
            there += arrivals[slot]
            due += arrivals[slot - deadline + 1] if slot >= deadline - 1 else 0.0
            counts[gains[slot]] += 1
            sent_low += _rate(table, low, gains[slot])
            sent_high += _rate(table, high, gains[slot])
            if sent_low > there + rounding and slot > start:
                price, end = low, low_end
                break
            if sent_high < due - rounding and slot > start:
                price, end = high, high_end
                break
            if sent_low <= due + rounding:
                low, sent_low, low_end = _price_for(table, counts, due), due, slot + 1
            if sent_high >= there - rounding:
                high, sent_high, high_end = _price_for(table, counts, there), there, slot + 1
        if price < 0:
            price, end = low, low_end
        for slot in range(start, end):
            rates[slot], positions[slot] = _rate(table, price, gains[slot]), price
            there_before += arrivals[slot] - rates[slot]
            due_before += (arrivals[slot - deadline + 1] if slot >= deadline - 1 else 0.0) - rates[
                slot
            ]
        start = end
    return rates, positions
