"""Windows of arrivals and gains to learn from: all that the pathwise agent knows of a source."""

import numpy as np

from agents.learner import Task
from macgym import Distribution
from macgym.sources.paths import SamplePath, draw_path, new_key
from macgym.support.arrays import Floats

#: The slots that one terminal draws at a time.
_DRAWN_SLOTS = 1 << 16


class Sampler:
    """Cuts windows from fresh draws, or from anywhere in a recording.

    A recording is short, and a network would learn it by heart. So each window takes its
    arrivals and its gains from unrelated places, and is scaled at random.

    Args:
        task: Gives the terminals, and whether to play their traces.
        jitter: The deviation of the logarithm of that scale, for arrivals. Gains get thrice it.
        generator: The source of all chance.
    """

    def __init__(self, task: Task, jitter: float, generator: np.random.Generator) -> None:
        self._terminals, self._generator = task.scenario.terminals, generator
        self._jitters = jitter, 3 * jitter
        self._recordings = [
            (_recording(terminal.arrivals, task), _recording(terminal.gain, task))
            for terminal in self._terminals
        ]
        self._drawn: list[SamplePath] = []

    def windows(self, slots: int, count: int) -> tuple[Floats, Floats]:
        """Arrivals and gains, each indexed by terminal, slot and window."""
        needed = slots * count
        if not self._drawn or len(self._drawn[0]) < needed:
            self._drawn = [
                draw_path(terminal, new_key(self._generator), max(_DRAWN_SLOTS, needed))
                for terminal in self._terminals
            ]
        cut = np.empty((2, len(self._terminals), slots, count))
        for index, path in enumerate(self._drawn):
            for stream, drawn in enumerate((path.arrivals, path.gains)):
                if (recording := self._recordings[index][stream]) is None:
                    cut[stream, index] = drawn[:needed].reshape(count, slots).T
                else:
                    cut[stream, index] = self._cut(recording, slots, count, self._jitters[stream])
        self._drawn = [path[needed:] for path in self._drawn]
        return cut[0], cut[1]

    def _cut(self, recording: Floats, slots: int, count: int, jitter: float) -> Floats:
        rows = self._generator.integers(len(recording), size=count) + np.arange(slots)[:, None]
        scales = np.exp(jitter * self._generator.standard_normal(count).clip(-2, 2))
        return np.asarray(recording[rows % len(recording)] * scales)


def _recording(source: Distribution, task: Task) -> Floats | None:
    if task.raw:
        return source.readings
    return source.values[source.series] if task.replay and source.series is not None else None
