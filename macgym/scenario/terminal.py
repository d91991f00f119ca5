"""One terminal of a scenario."""

import copy
from collections.abc import Hashable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from macgym.errors import InputError, located
from macgym.scenario.entries import parse_source
from macgym.scenario.schema import TerminalTable, checked
from macgym.sources.distribution import Distribution
from macgym.sources.recording import Trace, TraceReport
from macgym.support.arrays import Floats, Ints
from macgym.support.grid import fitting_step, on_grid


class Terminal:
    """A terminal's arrivals, power gain, deadline in slots, and weight in the sum-power.

    `arrivals` and `gain` take what a scenario file takes: a number, a list of equally likely
    values, `{"values": ..., "probabilities": ...}`, or `{"trace": path_or_array, ...}` with a
    path relative to `folder`. Afterwards both are `Distribution`s.
    """

    def __init__(
        self,
        arrivals: Any,
        gain: Any = 1.0,
        deadline: int = 1,
        weight: float = 1.0,
        *,
        folder: str | Path = ".",
    ) -> None:
        table = checked(TerminalTable, {"arrivals": None, "deadline": deadline, "weight": weight})
        self.deadline = table.deadline
        self.weight = table.weight
        self.notes: list[str] = []
        with located("arrivals"):
            self._arrivals = parse_source(arrivals, "arrivals", Path(folder), self.notes)
        with located("gain"):
            self._gain = parse_source(gain, "gain", Path(folder), self.notes)
        self.step = float(fitting_step(self.stated_arrivals))

    @cached_property
    def arrivals(self) -> Distribution:
        return self._histogram(self._arrivals)

    @cached_property
    def gain(self) -> Distribution:
        return self._histogram(self._gain)

    def _histogram(self, source: Distribution | Trace) -> Distribution:
        return source.rounded(self.step) if isinstance(source, Trace) else source

    @property
    def stated_arrivals(self) -> list[float]:
        """The arrivals that a grid must fit. A trace has none: it is rounded onto any grid."""
        return [] if isinstance(self._arrivals, Trace) else self._arrivals.values.tolist()

    def with_step(self, step: float) -> "Terminal":
        """This terminal on another grid."""
        if step == self.step:
            return self
        stated = np.array(self.stated_arrivals)
        misfits = stated[~on_grid(stated, step) | ((stated > 0) & (stated < step / 2))]
        if len(misfits):
            raise InputError(f"arrivals: {misfits[0]:.12g} is not a multiple of step {step:.12g}")
        moved = copy.copy(self)
        moved.step = step
        vars(moved).pop("arrivals", None)
        return moved

    @property
    def fades(self) -> bool:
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
        return np.arange(self.max_units + 1) * self.step

    @property
    def key(self) -> Hashable:
        """Equal for terminals that pose the same scheduling problem."""
        tables = [(d.values.tobytes(), d.rows.tobytes()) for d in (self.arrivals, self.gain)]
        return (*tables, self.deadline, self.weight, self.step)

    def has_states_of(self, other: "Terminal") -> bool:
        """Whether the two can meet the same buffers and gains, whatever their probabilities."""
        return (
            (self.deadline, self.step) == (other.deadline, other.step)
            and _alike(self.arrivals.values, other.arrivals.values)
            and _alike(self.gain.values, other.gain.values)
        )

    def resembles(self, other: "Terminal") -> bool:
        """Whether the two are the same but for rounding."""
        return (
            self.has_states_of(other)
            and self.weight == other.weight
            and _alike(self.arrivals.rows, other.arrivals.rows)
            and _alike(self.gain.rows, other.gain.rows)
        )

    def trace_reports(self) -> dict[str, TraceReport]:
        """What was read from each trace, under the key that named it."""
        sources = {"arrivals": (self._arrivals, self.arrivals), "gain": (self._gain, self.gain)}
        return {
            key: source.report(rounded)
            for key, (source, rounded) in sources.items()
            if isinstance(source, Trace)
        }

    def __repr__(self) -> str:
        return (
            f"Terminal(arrivals={self.arrivals.values.tolist()}, gain={self.gain.values.tolist()}, "
            f"deadline={self.deadline}, weight={self.weight})"
        )


def _alike(first: Floats, second: Floats) -> bool:
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-12, atol=0)
