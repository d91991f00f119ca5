"""The last steps of training: the sorted law for the learned schedulers, and the limits."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from agents.pathwise.multipliers import limits_of
from agents.pathwise.scheduler import ONE, Ceiling, PathwiseScheduler
from macgym import Law, Terminal, Usage
from macgym.law import shared_for_samples
from macgym.law.slot import CostCurve
from macgym.scoring.intervals import mean_interval
from macgym.sources.paths import SamplePath
from macgym.support.arrays import Floats

#: In a sort of more layers than this, as for dozens of terminals, the top ones rest on chance.
_MOST_LAYERS = 5000
#: The urgencies that are tried in turn, until one meets the limits.
_URGENCIES = (-0.03, 0.0, 0.03, 0.2, 1.0, 6.0)
#: How much the logarithm of a searched loss price rises with the urgency.
_LOSS_PRICE_RISE = 4.0


def finished_law(learned: Law, weights: Sequence[float], rates: Floats, gains: Floats) -> Law:
    """The sort of some sampled slots, if it clearly beats the learned law on others.

    For given schedulers the sort is the best law. Gradients leave the shares softer than that,
    most of all in the low layers, whose small costs drown in the noise of the high ones.

    Args:
        learned: The law that gradients gave.
        weights: Each terminal's weight.
        rates: What the schedulers sent, by terminal, window and slot.
        gains: The gains that went with them.

    Returns:
        The better law.
    """
    half = rates.shape[1] // 2
    usages = list(map(Usage.of_samples, rates[:, :half], gains[:, :half]))
    stacked, saved = shared_for_samples(weights, usages), 0.0
    if len(stacked.thicknesses) > _MOST_LAYERS:
        return learned
    for index, (weight, own) in enumerate(zip(weights, rates[:, half:], strict=True)):
        difference = learned.received(index, own) - stacked.received(index, own)
        saved += weight * difference / gains[index, half:]
    return stacked if np.mean(saved) > mean_interval(np.asarray(saved)) else learned


def played(
    scheduler: PathwiseScheduler, terminal: Terminal, arrivals: Floats, gains: Floats
) -> Floats:
    """The rates in some windows, a row each, from an empty buffer."""
    paths = map(SamplePath, arrivals, gains)
    return np.array([scheduler.run(terminal, path) for path in paths])


class Trimmed(NamedTuple):
    """A `scheduler`, its `cost`, the loss and delay `reached`, and whether each is `missed`."""

    scheduler: PathwiseScheduler
    cost: CostCurve
    reached: Floats
    missed: Floats


def trimmed(
    scheduler: PathwiseScheduler,
    terminal: Terminal,
    cost: CostCurve,
    windows: tuple[Floats, Floats],
    edge: int,
) -> Trimmed:
    """Make a scheduler just urgent enough to meet its terminal's limits, by a standard error.

    Training meets them on average over its last updates, which need not hold for the very last.
    Urgency is added to the network's output, and raises the price of a limited loss. So near the
    best scheduler, that trades power for loss or delay at the best rate, to first order.

    Args:
        scheduler: As trained.
        terminal: Its terminal.
        cost: Its curve and prices.
        windows: Fresh arrivals and gains, with a row for each of at least 16 windows.
        edge: The slots at the start of a window that only fill the buffer.

    Returns:
        The scheduler and prices. If no urgency is enough they are as given, beside the least loss
        and delay that were reached.
    """
    limits = np.array(limits_of(terminal))
    few = len(windows[0]) // 8

    def hurried(urgency: float) -> tuple[PathwiseScheduler, CostCurve]:
        direct, (curve, tariff) = scheduler.weights.direct.copy(), cost
        direct[ONE] += urgency
        if limits[0] < math.inf:
            dearer = tariff.loss_price * math.exp(_LOSS_PRICE_RISE * min(urgency, 2))
            tariff = tariff._replace(loss_price=dearer)
        ceiling = scheduler.ceiling and Ceiling(curve, tariff, scheduler.ceiling.leak)
        weights = scheduler.weights._replace(direct=direct)
        return PathwiseScheduler(scheduler.view, weights, ceiling), CostCurve(curve, tariff)

    def totals(urgency: float, count: int | None) -> Floats:
        """The bits that each window loses, carries and gets."""
        own, priced = hurried(urgency)
        rows = []
        for arrivals, gains in zip(windows[0][:count], windows[1][:count], strict=True):
            rates = own.run(terminal, SamplePath(arrivals, gains))
            lost, carried = (rates - priced.most_sent(gains)).clip(0), np.cumsum(arrivals - rates)
            rows.append([each[edge:].sum() for each in (lost, carried.clip(0), arrivals)])
        return np.array(rows) + np.array([0, 0, 1e-300])

    def shares(rows: Floats) -> Floats:
        return np.asarray(rows[:, :2].sum(0) / rows[:, 2].sum())

    # All windows give the level, and a few of them how it changes.
    whole = totals(0, None)
    level, base = shares(whole), shares(whole[:few])
    error = (whole[:, :2] - level * whole[:, 2:]).std(0) * len(whole) ** 0.5 / whole[:, 2].sum()
    seen = {0.0: level}

    def excess(urgency: float) -> float:
        if urgency not in seen:
            own = shares(totals(urgency, few))
            seen[urgency] = np.divide(level * own, base, out=level + own, where=base > 0)
        guarded = seen[urgency] * (1 + error / (level + 1e-300))
        return float(np.max(guarded / (limits + 1e-9))) - 1

    # Only a limit that binds is worth relaxing.
    tried = _URGENCIES[not (-0.2 < excess(0) < 0) :]
    enough = next((place for place, each in enumerate(tried) if excess(each) <= 0), None)
    if enough is None:
        least = np.min(list(seen.values()), axis=0)
        return Trimmed(scheduler, cost, least, (least if any(least > limits) else level) > limits)
    if enough:
        brentq(excess, tried[enough - 1], tried[enough], xtol=2e-4, rtol=0.02, disp=False)
    urgency = min(each for each in list(seen) if excess(each) <= 0)
    return Trimmed(*hurried(urgency), seen[urgency], np.zeros(2, bool))
