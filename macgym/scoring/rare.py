"""Closer estimates for schemes whose power lies in rare runs of large arrivals.

With many terminals each has a thin share, so its power is steep in its rate. Under a law that
power depends on the terminal's own draws alone, so each gets a path of its own, and more slots go
to those whose power is least certain.

The rare slots are also sampled by importance. A path is cut into blocks, and half of them, by
chance, hold a burst: a stretch whose arrivals are tilted towards the large. A block's weight is
the chance of its arrivals over their chance under that whole mixture, which is at most 2. Its mean
power counts by its own weight and by that of the block before. That is right so long as a burst
is forgotten within a block, which is measured first. A scheduler that remembers gets no bursts.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from macgym.law import Law
from macgym.scenario import Distribution, Scenario, Terminal
from macgym.scheduling.scheduler import Scheduler
from macgym.scoring.evaluation import Evaluation, total, weights_of
from macgym.scoring.intervals import mean_interval
from macgym.scoring.uncertainty import memory_slots, widened
from macgym.sources.paths import SamplePath, draw_path, new_key
from macgym.support.arrays import Floats, Ints, compiled

#: A simulation whose interval is a larger share of its power than this is worth refining.
WANTED_WIDTH = 0.04
#: The most slots, as a multiple of the plain simulation's, for schedulers with a fast `run`.
_MOST_EFFORT = 12
_PLAIN_BLOCK, _FEWEST_BLOCKS, _SLOTS_AT_ONCE = 100, 300, 1_000_000
#: By how much each tilt multiplies the odds of the largest arrival against those of none.
_ODDS = (1.0, 5.0, 30.0, 1000.0)
#: The lengths of bursts, in deadlines.
_LENGTHS = (1, 2, 3)
_BURSTY_SHARE = 0.5
_TRIALS, _LONGEST_BLOCK = 16, 2048
#: Rates that differ by less than this share of the largest arrival count as the same.
_FORGOTTEN = 1e-3
#: Mixed into the seed, so that nothing was trained or tuned on these draws.
_DRAWS = 30


class _Estimate(NamedTuple):
    power: float
    ci95: float
    peak: float


def refined(
    scenario: Scenario, schedulers: Sequence[Scheduler], law: Law, plain: Evaluation, seed: int
) -> Evaluation:
    """A simulation of ideal radios, with its powers estimated afresh.

    A pilot decides how many slots each terminal gets. Its draws are then dropped: a terminal that
    had missed its rare slots would be left with too few, and with too low a mean.
    """
    generator, weights = np.random.default_rng([seed, _DRAWS]), weights_of(scenario)
    samplers = [
        _Sampler(terminal, scheduler, law, index, generator)
        for index, (terminal, scheduler) in enumerate(
            zip(scenario.terminals, schedulers, strict=True)
        )
    ]
    powers, widths, _ = np.transpose([each.estimate(plain.slots) for each in samplers]) * weights
    widths = np.minimum(widths, 10 * powers)
    fast = all(type(each).run is not Scheduler.run for each in schedulers)
    needed = (math.hypot(*widths) / (WANTED_WIDTH * powers.sum() or 1)) ** 2
    slots = plain.slots * np.clip(needed, 1, _MOST_EFFORT if fast else 1)
    shares = 1 + widths / (widths.mean() or 1)
    found = [
        each.estimate(int(slots * share / 2)) for each, share in zip(samplers, shares, strict=True)
    ]
    figures = [
        replace(own, power=power, cost=power, peak_power=max(peak, own.peak_power or 0))
        for own, (power, _, peak) in zip(plain.terminals, found, strict=True)
    ]
    powers, widths, _ = np.transpose(found) * weights
    ci95 = widened(float(powers.sum()), math.hypot(*widths), 0.0)
    kept = {name: getattr(plain, name) for name in ("exact", "slots", "outages", "late")}
    return total(scenario, figures, ci95=ci95, **kept)


class _Sampler:
    """Estimates one terminal's long-run power."""

    def __init__(
        self,
        terminal: Terminal,
        scheduler: Scheduler,
        law: Law,
        index: int,
        generator: np.random.Generator,
    ) -> None:
        self._terminal, self._scheduler, self._generator = terminal, scheduler, generator
        self._curve = law.cost_curve(index)
        self._bursts = terminal.deadline * np.array(_LENGTHS)
        self._forgetting = self._forgetting_time()

    def estimate(self, slots: int) -> _Estimate:
        length = self._forgetting or _PLAIN_BLOCK
        blocks = max(slots // length, _FEWEST_BLOCKS)
        parts = -(-blocks * length // _SLOTS_AT_ONCE)
        weights, means, peaks = np.hstack(
            [self._play(blocks // parts, length) for _ in range(parts)]
        )
        power = float(weights @ means / weights.sum())
        memory = 2 + memory_slots(self._terminal) / length
        width = mean_interval(weights * (means - power), memory) / weights.mean()
        return _Estimate(power, width, float(peaks.max()))

    def _forgetting_time(self) -> int | None:
        """The slots within which the worst burst is forgotten, or None if that takes too long."""
        terminal, burst = self._terminal, self._bursts[-1]
        least = 2 * burst + 4 * memory_slots(terminal)
        if not least < _LONGEST_BLOCK:
            return None
        tilts = np.zeros((_TRIALS, 2 * _LONGEST_BLOCK), np.int8)
        uniforms, gains, rates = self._generator.random(tilts.size), self._gains(tilts.size), []
        for tilt in (0, len(_ODDS) - 1):
            tilts[:, :burst] = tilt
            arrivals = terminal.arrivals.values[_states(terminal.arrivals, tilts.ravel(), uniforms)]
            rates.append(self._scheduler.run(terminal, SamplePath(arrivals, gains)))
        apart = np.abs(rates[0] - rates[1]) > _FORGOTTEN * terminal.arrivals.largest
        needed = np.flatnonzero(apart.reshape(tilts.shape).any(axis=0)).max(initial=0) - burst
        return math.ceil(max(needed, least)) if needed < _LONGEST_BLOCK else None

    def _play(self, blocks: int, length: int) -> Floats:
        """Rows of each block's weight, mean power and highest power. The first only warms up."""
        source, slots = self._terminal.arrivals, blocks * length
        if self._forgetting:
            states, own = self._with_bursts(blocks, length)
            path = SamplePath(source.values[states], self._gains(slots))
        else:
            path, own = draw_path(self._terminal, new_key(self._generator), slots), np.ones(blocks)
        rates = self._scheduler.run(self._terminal, path)
        powers = self._curve.play(rates, path.gains).power.reshape(blocks, length)[1:]
        return np.array([own[1:] * own[:-1], powers.mean(axis=1), powers.max(axis=1)])

    def _with_bursts(self, blocks: int, length: int) -> tuple[Ints, Floats]:
        """The states of the arrivals, and each block's own weight."""
        source, chance = self._terminal.arrivals, self._generator
        burst = chance.choice(self._bursts, (blocks, 1))
        since = np.arange(length) - chance.integers(length - burst + 1)
        tilt = chance.integers(1, len(_ODDS), (blocks, 1))
        tilt *= chance.random((blocks, 1)) < _BURSTY_SHARE
        tilts = (tilt * ((since >= 0) & (since < burst))).astype(np.int8).ravel()
        states = _states(source, tilts, chance.random(len(tilts)))
        rows, ratios = np.append(0, source.row_of[states[:-1]]), []
        with np.errstate(over="ignore", invalid="ignore"):  # A move of chance 0 is never read.
            for logs in np.log(_tilted(source)[1:] / source.rows):
                sums = logs[rows, states].reshape(blocks, length).cumsum(axis=1)
                sums = np.pad(sums, [(0, 0), (1, 0)])
                ratios += [np.exp(sums[:, n:] - sums[:, :-n]).mean(axis=1) for n in self._bursts]
        return states, 1 / (1 - _BURSTY_SHARE + _BURSTY_SHARE * np.mean(ratios, axis=0))

    def _gains(self, slots: int) -> Floats:
        return draw_path(self._terminal, new_key(self._generator), slots).gains


def _tilted(source: Distribution) -> Floats:
    """For each tilt, the chances of the next state in each row."""
    odds = np.array(_ODDS)[:, None, None] ** (source.values / (source.largest or 1))
    return np.asarray(source.rows * odds / (source.rows * odds).sum(axis=2, keepdims=True))


def _states(source: Distribution, tilts: Ints, uniforms: Floats) -> Ints:
    thresholds = np.cumsum(_tilted(source), axis=2)
    return _walk(thresholds / thresholds[:, :, -1:], tilts, uniforms)


@compiled
def _walk(thresholds: Floats, tilts: Ints, uniforms: Floats) -> Ints:
    states, state = np.empty(len(tilts), np.int64), 0
    for slot in range(len(tilts)):
        row = thresholds[tilts[slot], state % thresholds.shape[1]]
        states[slot] = state = np.searchsorted(row, uniforms[slot], side="right")
    return states
