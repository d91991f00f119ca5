"""Arrivals and gains over time.

A draw is a hash (SplitMix64) of a key and the slot's number. So it depends on no action, and the
single, vector and simulated forms see the same traffic from the same key.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from macgym.errors import require_count
from macgym.limits import check_slots
from macgym.scenario import Distribution, Scenario, Terminal
from macgym.support.aliases import renamed_arguments
from macgym.support.arrays import Floats, Ints, compiled, inlined

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_NO_SERIES = np.empty(0, np.int32)


class Source(NamedTuple):
    """Yields indices of values: from `series` in order if it has any, or else at random."""

    thresholds: Floats
    series: Ints

    @classmethod
    def of(cls, distribution: Distribution, replay: bool) -> "Source":
        series = distribution.series if replay else None
        thresholds = np.cumsum(distribution.probabilities)[:-1]
        return cls(thresholds, _NO_SERIES if series is None else series)


@inlined
def uniform(key: int, counter: int) -> float:
    bits = np.uint64(key) + np.uint64(counter + 1) * _GOLDEN
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float(np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53)


@compiled
def draw(source: Source, key: int, stream: int, slot: int, row: int, count: int) -> Ints:
    """`count` indices from `slot` (or a trace's `row`) on. Arrivals are stream 0, gains 1."""
    indices = np.zeros(count, np.int32)
    for offset in range(count):
        if len(source.series):
            indices[offset] = source.series[(row + offset) % len(source.series)]
        else:
            number = uniform(key, 2 * (slot + offset) + stream)
            for threshold in source.thresholds:
                indices[offset] += number >= threshold
    return indices


def new_key(generator: np.random.Generator) -> int:
    return int(generator.integers(2**63))


@compiled
def next_key(keys: Ints) -> Ints:
    """The key of each next episode, from a counter that no slot uses."""
    following = np.empty(len(keys), np.int64)
    for index in range(len(keys)):
        following[index] = int(uniform(keys[index], -2) * 2.0**63)
    return following


@dataclass(frozen=True, eq=False)
class SamplePath:
    """One terminal's arrivals, in bits, and gains, slot by slot."""

    arrivals: Floats
    gains: Floats

    def __getitem__(self, slots: slice) -> "SamplePath":
        return SamplePath(self.arrivals[slots], self.gains[slots])

    def __len__(self) -> int:
        return len(self.arrivals)


#: The released name.
Path = SamplePath


def draw_path(
    terminal: Terminal, key: int, slots: int, replay: bool = False, row: int = 0
) -> SamplePath:
    arrivals, gains = (
        source.values[draw(Source.of(source, replay), key, stream, 0, row, slots)]
        for stream, source in enumerate((terminal.arrivals, terminal.gain))
    )
    return SamplePath(arrivals, gains)


@renamed_arguments(purpose="sample_set")
def sample_paths(
    scenario: Scenario, slots: int, seed: int = 0, *, replay: bool = False, sample_set: int = 0
) -> list[SamplePath]:
    """A path for each terminal. Another `sample_set` gives other samples from the same seed."""
    check_slots(slots, len(scenario))
    require_count("seed", seed, least=0)
    if replay:
        scenario.replay_length()
    generator = np.random.default_rng([seed, sample_set, 1])
    return [draw_path(each, new_key(generator), slots, replay) for each in scenario.terminals]
