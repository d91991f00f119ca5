"""Importance sampling, for schemes whose power lies in rare runs of large arrivals.

With many terminals each has a thin share, so its power is steep in its rate. Under a law each
terminal's power depends on its own draws alone, so each plays a path of its own, cut into blocks.
Half of the blocks, by chance, hold a burst: a stretch whose arrivals are tilted towards the large.

A block's weight is the chance of its arrivals over their chance under that whole mixture, which is
at most 2. A block's mean power counts by its own weight and by that of the block before. This has
the right mean so long as a burst is forgotten within a block, and that is measured first.
"""

import math
from typing import NamedTuple

import numpy as np

from macgym.law import CostCurve
from macgym.scenario import Distribution, Terminal
from macgym.scheduling.scheduler import Scheduler
from macgym.scoring.intervals import mean_interval
from macgym.scoring.uncertainty import memory_slots
from macgym.sources.paths import SamplePath, draw_path, new_key
from macgym.support.arrays import Floats, Ints, compiled

#: By how much each tilt multiplies the odds of the largest arrival against those of none.
_ODDS = (1.0, 5.0, 30.0, 1000.0)
#: The lengths of bursts, in deadlines.
_LENGTHS = (1, 2, 3)
_BURSTY_SHARE = 0.5
_TRIALS, _LONGEST_BLOCK = 16, 2048
#: Rates that differ by less than this share of the largest arrival count as the same.
_FORGOTTEN = 1e-3


class Weighted(NamedTuple):
    """A mean power, the half-width of its 95% interval, and the highest power that was met."""

    power: float
    ci95: float
    peak: float


def block_length(terminal: Terminal, scheduler: Scheduler) -> int | None:
    """The slots within which a scheduler forgets the worst burst, or None if that takes too long."""
    burst = _LENGTHS[-1] * terminal.deadline
    least = 2 * burst + 4 * memory_slots(terminal)
    if not least < _LONGEST_BLOCK:
        return None
    tilts = np.zeros((_TRIALS, 2 * _LONGEST_BLOCK), np.int8)
    gains, chance = draw_path(terminal, 0, tilts.size).gains, np.random.default_rng(0)
    uniforms, rates = chance.random(tilts.size), []
    for tilts[:, :burst] in (0, len(_ODDS) - 1):
        arrivals = terminal.arrivals.values[_states(terminal.arrivals, tilts.ravel(), uniforms)]
        rates.append(scheduler.run(terminal, SamplePath(arrivals, gains)))
    apart = np.abs(rates[0] - rates[1]).reshape(tilts.shape) > _FORGOTTEN * terminal.arrivals.largest
    needed = np.flatnonzero(apart.any(axis=0)).max(initial=0) - burst
    return math.ceil(max(needed, least)) if needed < _LONGEST_BLOCK else None


def weighted_power(
    terminal: Terminal,
    scheduler: Scheduler,
    curve: CostCurve,
    shape: tuple[int, int],
    generator: np.random.Generator,
) -> Weighted:
    """A terminal's long-run power, from as many blocks, of the length, that `shape` gives."""
    (blocks, length), source = shape, terminal.arrivals
    sizes = terminal.deadline * np.array(_LENGTHS)
    size = generator.choice(sizes, (blocks, 1))
    since = np.arange(length) - generator.integers(length - size + 1)
    tilt = generator.integers(1, len(_ODDS), (blocks, 1))
    tilt *= generator.random((blocks, 1)) < _BURSTY_SHARE
    tilts = (tilt * ((since >= 0) & (since < size))).astype(np.int8).ravel()
    states = _states(source, tilts, generator.random(len(tilts)))
    rows = np.append(0, source.row_of[states[:-1]])
    mixed = np.zeros(blocks)
    for chances in _tilted(source)[1:]:
        logs = np.log(chances[rows, states] / source.rows[rows, states]).reshape(shape)
        sums = np.pad(logs.cumsum(axis=1), [(0, 0), (1, 0)])
        with np.errstate(over="ignore"):
            mixed += sum(np.exp(sums[:, own:] - sums[:, :-own]).mean(axis=1) for own in sizes)
    own = 1 / (1 - _BURSTY_SHARE + _BURSTY_SHARE * mixed / (len(sizes) * (len(_ODDS) - 1)))
    path = SamplePath(source.values[states], draw_path(terminal, new_key(generator), len(tilts)).gains)
    powers = curve.play(scheduler.run(terminal, path), path.gains).power.reshape(shape)
    weights, means = own[1:] * own[:-1], powers[1:].mean(axis=1)
    power = float(weights @ means / weights.sum())
    width = mean_interval(weights * (means - power), memory=2) / weights.mean()
    return Weighted(power, width, float(powers.max()))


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
