"""One terminal of a scenario."""

import copy
from collections.abc import Hashable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from macgym.errors import InputError, located
from macgym.scenario.amounts import parse_deadline
from macgym.scenario.entries import Entry, Kind, Packets, parse_source
from macgym.scenario.link import Link, LinkLike
from macgym.scenario.schema import TerminalTable, checked
from macgym.scenario.steps import default_step, stated_values
from macgym.sources.distribution import Distribution, check_together
from macgym.sources.recording import Trace, TraceReport
from macgym.support.arrays import Floats, Ints
from macgym.support.grid import on_grid


class Terminal:
    """One sender: what arrives, its channel, how long a bit may wait, and what its power counts.

    `arrivals` and `gain` take what a scenario file takes, or a `Distribution`. Afterwards both
    attributes are `Distribution`s, in the model's own units.

    Args:
        arrivals: Bits per real channel use in each slot. A number; a list of equally likely
            values; a dict of `values` with `probabilities` or `transitions`; a dict with a
            standard `model`; or a dict with a `trace`, which is a path, an array or a pandas
            object. With a link, values may be sizes such as "125 bytes".
        gain: The power gain, in the same forms. A value may be in decibels, as in "-3 dB".
        deadline: The slots that a bit may use, counting the one in which it arrives. With a link
            it may be a time, such as "20 ms".
        weight: Its weight in the sum-power.
        folder: Where a trace's relative path starts.
        link: A `Link`, or a dict with the keys of a file's `[link]`.

    Raises:
        InputError: Naming the argument and the key at fault.
    """

    def __init__(
        self,
        arrivals: Any,
        gain: Any = 1.0,
        deadline: int | str = 1,
        weight: float = 1.0,
        *,
        folder: str | Path = ".",
        link: LinkLike | None = None,
    ) -> None:
        self.link = None if link is None else Link.of(link)
        with located("deadline"):
            slots = parse_deadline(deadline, self.link)
        table = checked(TerminalTable, {"arrivals": None, "deadline": slots, "weight": weight})
        self.deadline = table.deadline
        self.weight = table.weight
        #: What was adjusted while reading.
        self.notes: list[str] = []
        #: The arrivals and the gain as they were given, before any grid.
        self.entries: dict[Kind, Entry] = {}
        given: dict[Kind, Any] = {"arrivals": arrivals, "gain": gain}
        for kind, entry in given.items():
            with located(kind):
                self.entries[kind] = parse_source(entry, kind, Path(folder), self.notes, self.link)
        self.step = default_step([self.entries["arrivals"]], self.link)
        if not self.traces:
            check_together(self.arrivals, self.gain)

    @cached_property
    def arrivals(self) -> Distribution:
        """What arrives in a slot, on this terminal's grid."""
        return self._on_grid("arrivals")

    @cached_property
    def gain(self) -> Distribution:
        """The power gain of a slot."""
        return self._on_grid("gain")

    def _on_grid(self, kind: Kind) -> Distribution:
        entry = self.entries[kind]
        with located(kind):
            return entry if isinstance(entry, Distribution) else entry.rounded(self.step)

    @property
    def traces(self) -> dict[Kind, Trace]:
        """Its recordings, under the key that named each."""
        return {kind: entry for kind, entry in self.entries.items() if isinstance(entry, Trace)}

    @property
    def stated_arrivals(self) -> list[float]:
        """The arrivals that the default grid fits. A trace has none: it goes onto any grid."""
        return stated_values(self.entries["arrivals"])

    def with_step(self, step: float) -> "Terminal":
        """This terminal on another grid.

        Args:
            step: The grid.

        Returns:
            A terminal whose trace, frames or sizes in bytes are put on that grid afresh.

        Raises:
            InputError: If its arrivals cannot go on that grid.
        """
        if step == self.step:
            return self
        entry = self.entries["arrivals"]
        stated = entry.values if isinstance(entry, Distribution) else np.empty(0)
        misfits = stated[~on_grid(stated, step) | ((stated > 0) & (stated < step / 2))]
        if len(misfits):
            raise InputError(f"arrivals: {misfits[0]:.12g} is not a multiple of step {step:.12g}")
        moved = copy.copy(self)
        moved.step = step
        vars(moved).pop("arrivals", None)
        if not self.traces:
            check_together(moved.arrivals, moved.gain)
        return moved

    @property
    def rounding_added(self) -> float:
        """The relative rise in the mean from rounding sizes in bits or bytes up onto the grid."""
        entry = self.entries["arrivals"]
        if not isinstance(entry, Packets) or self.arrivals is entry.stated:
            return 0.0
        return self.arrivals.mean / entry.stated.mean - 1

    @property
    def fades(self) -> bool:
        """Whether the gain varies."""
        return len(self.gain) > 1

    @property
    def has_memory(self) -> bool:
        """Whether the arrivals or the gain are a Markov chain."""
        return self.arrivals.has_memory or self.gain.has_memory

    @property
    def max_rate(self) -> float:
        """The largest legal rate: a full buffer of the largest arrivals."""
        return self.deadline * self.arrivals.largest

    @property
    def arrival_units(self) -> Ints:
        """Each arrival, in steps."""
        return np.asarray(np.rint(self.arrivals.values / self.step), dtype=np.int64)

    @property
    def peak_units(self) -> int:
        """The largest arrival, in steps."""
        return round(self.arrivals.largest / self.step)

    @property
    def max_units(self) -> int:
        """The largest legal rate, in steps."""
        return self.deadline * self.peak_units

    @property
    def grid_rates(self) -> Floats:
        """Every rate on the grid, up to the largest legal one."""
        return np.arange(self.max_units + 1) * self.step

    @property
    def key(self) -> Hashable:
        """Equal for terminals that pose the same scheduling problem."""
        tables = [(d.values.tobytes(), d.rows.tobytes()) for d in (self.arrivals, self.gain)]
        return (*tables, self.deadline, self.weight, self.step)

    def has_states_of(self, other: "Terminal") -> bool:
        """Whether the two can meet the same buffers and gains, whatever their probabilities.

        Args:
            other: Another terminal.

        Returns:
            The answer.
        """
        return (
            (self.deadline, self.step) == (other.deadline, other.step)
            and _alike(self.arrivals.values, other.arrivals.values)
            and _alike(self.gain.values, other.gain.values)
        )

    def resembles(self, other: "Terminal") -> bool:
        """Whether the two are the same but for rounding, down to their traces' readings.

        Args:
            other: Another terminal.

        Returns:
            The answer.
        """
        return (
            self.has_states_of(other)
            and self.weight == other.weight
            and _drawn_alike(self.arrivals, other.arrivals)
            and _drawn_alike(self.gain, other.gain)
        )

    def trace_reports(self) -> dict[str, TraceReport]:
        """What was read from each trace.

        Returns:
            A report under "arrivals", "gain", both or neither.
        """
        return {kind: trace.report(getattr(self, kind)) for kind, trace in self.traces.items()}

    def __repr__(self) -> str:
        return (
            f"Terminal(arrivals={self.arrivals.values.tolist()}, gain={self.gain.values.tolist()}, "
            f"deadline={self.deadline}, weight={self.weight})"
        )


def _alike(first: Floats, second: Floats) -> bool:
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-12, atol=0)


def _drawn_alike(first: Distribution, second: Distribution) -> bool:
    if not _alike(first.rows, second.rows):
        return False
    if first.readings is None or second.readings is None:
        return True
    # A run of format 1 kept only rounded readings, so those count as the same too.
    return _alike(first.readings, second.readings) or any(
        each.series is not None and _alike(each.values[each.series], readings)
        for each, readings in ((first, second.readings), (second, first.readings))
    )
