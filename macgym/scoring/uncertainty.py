"""What a series of powers cannot show of its own error, and its sources can.

A path that never leaves a slow state, never meets a rare burst, or plays one trace many times
looks more certain than it is.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from macgym.law import Law, Pricing
from macgym.scenario import Distribution, Scenario, Terminal
from macgym.scoring.intervals import mean_interval
from macgym.sources.paths import SamplePath
from macgym.support.arrays import Floats, compiled

#: Draws that were never met count only when they could move the mean by this share of its error.
_NEGLIGIBLE = 0.05


def path_interval(scenario: Scenario, paths: Sequence[SamplePath], series: Floats) -> float:
    """The half-width of a 95% interval for the mean of any series that these paths drive.

    Args:
        scenario: Whose sources the paths come from.
        paths: One for each terminal, drawn or recorded.
        series: A value for each slot, such as the difference between two schemes' powers.

    Returns:
        The half-width, or inf where no honest one can be given.
    """
    memory = max(map(memory_slots, scenario.terminals))
    periods = [
        each for pair in zip(scenario.terminals, paths, strict=True) for each in _laps(*pair)
    ]
    return mean_interval(series, memory, periods)


def terminal_interval(terminal: Terminal, path: SamplePath, series: Floats) -> float:
    """`path_interval` for one terminal."""
    return mean_interval(series, memory_slots(terminal), _laps(terminal, path))


def memory_slots(terminal: Terminal) -> float:
    """About how many slots' powers depend on one draw."""
    return terminal.deadline - 1 + max(map(_correlation_time, (terminal.arrivals, terminal.gain)))


def unmet_power(
    terminal: Terminal, index: int, law: Pricing, path: SamplePath, rates: Floats
) -> float:
    """An estimate of the mean power owed to pairs of arrival and gain that the path never met."""
    arrivals, gain = terminal.arrivals, terminal.gain
    sizes, size_of = np.unique(arrivals.values, return_inverse=True)
    met = np.zeros((len(gain), len(sizes)), bool)
    met[gain.index_of(path.gains), size_of[arrivals.index_of(path.arrivals)]] = True
    chances = np.outer(gain.probabilities, np.bincount(size_of, arrivals.probabilities))
    unmet = np.where(met, 0, chances).T @ (1 / gain.values)
    if not unmet.any():
        return 0.0
    # A burst is taken to be smoothed as much as the largest one met was.
    smoothing = rates.max() / path.arrivals.max() if path.arrivals.any() else 1.0
    sent = np.maximum(sizes * np.clip(smoothing, 1 / terminal.deadline, 1), rates.mean())[unmet > 0]
    received = law.received(index, sent) if isinstance(law, Law) else 4.0**sent - 1
    slots = np.where(sent > 0, np.maximum(sizes[unmet > 0] / np.maximum(sent, 1e-300), 1), 1)
    return float(unmet[unmet > 0] @ (received * slots))


def widened(power: float, width: float, unmet: float) -> float:
    """A power's half-width with room for `unmet_power`, or inf if it would reach below zero."""
    width += 2 * unmet if unmet > _NEGLIGIBLE * width else 0
    return width if width <= power else math.inf


def _correlation_time(source: Distribution) -> float:
    if source.transitions is None or len(source) == 1:
        return 1.0
    # Taking the stationary part away turns the eigenvalue 1 into 0.
    modes = np.linalg.eigvals(source.transitions - source.probabilities)
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.nan_to_num(((1 + modes) / (1 - modes)).real, nan=math.inf).max())


def _laps(terminal: Terminal, path: SamplePath) -> Iterator[int]:
    """After how many slots each of the terminal's traces starts again along this path."""
    for source, values in ((terminal.arrivals, path.arrivals), (terminal.gain, path.gains)):
        period = _shortest_period(np.ascontiguousarray(values))
        # A chain can repeat by its nature, as a frame clock does. Anything else is a recording.
        if 1 < period < 0.95 * len(values) and (source.series is not None or source.period == 1):
            yield period


@compiled
def _shortest_period(values: Floats) -> int:
    """From Knuth, Morris and Pratt's table of the longest prefix that ends at each place."""
    borders = np.zeros(len(values), np.int32)
    for place in range(1, len(values)):
        length = borders[place - 1]
        while length and values[place] != values[length]:
            length = borders[length - 1]
        borders[place] = length + (values[place] == values[length])
    return int(len(values) - borders[-1])
