"""Schedulers: one small interface for tables, heuristics, networks and plain functions."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from macgym.errors import InputError
from macgym.law import Usage
from macgym.scenario import Terminal
from macgym.scheduling.buffer import send_legal
from macgym.scheduling.states import StateSpace, after_states, follow_table
from macgym.sources.paths import SamplePath
from macgym.support.arrays import Floats, Ints
from macgym.support.grid import on_grid, snapped

_BATCH_ENTRIES = 1 << 18


class Scheduler:
    """Picks a rate from a buffer (in bits, most urgent first) and a gain.

    A subclass overrides `__call__`, or `rates` to answer many buffers at once. One that remembers
    or draws at random sets `stationary = False`, and forgets in `reset`. An illegal rate moves to
    the nearest legal one, as in the environment.
    """

    stationary = True

    def __call__(self, buffer: ArrayLike, gain: float = 1.0) -> float:
        return float(self.rates(np.array([buffer], dtype=float), np.array([gain], dtype=float))[0])

    def rates(self, buffers: Floats, gains: Floats) -> Floats:
        """A rate for each row of `buffers`."""
        return np.array([self(*state) for state in zip(buffers, gains.tolist(), strict=True)])

    def reset(self) -> None:
        """Forget the past, at the start of a path."""

    def run(self, terminal: Terminal, path: SamplePath) -> Floats:
        """The rates sent along a path from an empty buffer. Override it to go faster."""
        self.reset()
        buffer, rates = np.zeros(terminal.deadline), np.empty(len(path))
        for slot, gain in enumerate(path.gains.tolist()):
            buffer[-1] = path.arrivals[slot]
            rates[slot] = send_legal(buffer, _checked_rate(self(buffer.copy(), gain), buffer))
        return rates

    def known_usage(self, terminal: Terminal) -> Usage | None:
        """The long-run distribution of rate and gain, if it has a closed form."""
        return None


class FunctionScheduler(Scheduler):
    """A function `(buffer, gain) -> rate`."""

    def __init__(self, function: Callable[[Floats, float], float], stationary: bool = True) -> None:
        self.function = function
        self.stationary = stationary

    def __call__(self, buffer: ArrayLike, gain: float = 1.0) -> float:
        buffer = np.array(buffer, dtype=float)
        return _checked_rate(self.function(buffer, gain), buffer)


SchedulerLike = Scheduler | Callable[[Floats, float], float]


def as_scheduler(given: SchedulerLike) -> Scheduler:
    if isinstance(given, Scheduler):
        return given
    if not callable(given):
        raise InputError(f"a scheduler is a Scheduler or a function of buffer and gain: {given!r}")
    return FunctionScheduler(given)


def _checked_rate(rate: Any, buffer: Floats) -> float:
    try:
        if np.isfinite(number := float(np.asarray(rate).item())):
            return number
    except (TypeError, ValueError):
        pass
    raise InputError(f"the scheduler gave {rate!r:.40} for buffer {buffer.tolist()}, not a rate")


class TableScheduler(Scheduler):
    """A rate, in steps, for each state of a `StateSpace`."""

    def __init__(self, space: StateSpace, table: Ints) -> None:
        self.space = space
        self.table = table

    def rates(self, buffers: Floats, gains: Floats) -> Floats:
        terminal = self.space.terminal
        if buffers.shape[1:] != (terminal.deadline,):
            raise InputError(f"this table is for buffers of {terminal.deadline} entries")
        if not terminal.fades:
            gains = np.full(len(buffers), terminal.gain.largest)
        states = self.space.locate(snapped(buffers, terminal.step), gains)
        if (states < 0).any():
            row = int(states.argmin())
            raise InputError(
                f"this table has no entry for buffer {buffers[row].tolist()} at gain {gains[row]:g}"
            )
        return np.asarray(self.table.ravel()[states] * terminal.step)

    def fits(self, terminal: Terminal) -> bool:
        return self.space.terminal.has_states_of(terminal)

    def run(self, terminal: Terminal, path: SamplePath) -> Floats:
        if not self.fits(terminal):
            return super().run(terminal, path)
        return self.follow(path, 0)[0]

    def follow(self, path: SamplePath, carried: int) -> tuple[Floats, int]:
        """The rates along a path from a carried buffer, and the one that it ends on."""
        terminal = self.space.terminal
        arrivals = terminal.arrivals.states_along(path.arrivals)
        gains = terminal.gain.states_along(path.gains)
        units, carried = follow_table(self.space.moves, self.table, arrivals, gains, carried)
        return units * terminal.step, carried


def tabulate(scheduler: Scheduler, space: StateSpace) -> TableScheduler | None:
    """The scheduler as a table, or None if it leaves the grid or is no function of the state.

    It is asked only about states that it reaches from an empty buffer, and about some of them
    twice, to catch memory and chance.
    """
    step, count = space.terminal.step, space.carried_count
    table = space.immediate_table()
    seen = np.arange(count) == 0
    frontier = np.zeros(1, np.int64)
    asked = []
    while len(frontier):
        reached = []
        for states in _batches(space, frontier):
            rates = _legal_rates(scheduler, space, states)
            if not on_grid(rates, step).all():
                return None
            table.ravel()[states] = np.rint(rates / step)
            reached.append(after_states(space.moves, states, table.ravel()[states]))
            asked.append(states[:256])
        frontier = np.unique(np.concatenate(reached))
        frontier = frontier[~seen[frontier]]
        seen[frontier] = True
    again = np.random.default_rng(0).choice(np.concatenate(asked), 512)
    if not np.allclose(_legal_rates(scheduler, space, again) / step, table.ravel()[again]):
        return None
    return TableScheduler(space, table)


def _batches(space: StateSpace, carried: Ints) -> Iterator[Ints]:
    """The flat indices of all states on these carried buffers, a bounded number at a time."""
    states = (np.arange(0, space.size, space.carried_count)[:, None] + carried).ravel()
    size = max(_BATCH_ENTRIES // space.terminal.deadline, 1)
    return (states[start : start + size] for start in range(0, len(states), size))


def _legal_rates(scheduler: Scheduler, space: StateSpace, states: Ints) -> Floats:
    buffers, gains = space.describe(states)
    rates = np.asarray(scheduler.rates(buffers.copy(), gains), dtype=float)
    worst = int(np.isfinite(rates).argmin())
    _checked_rate(rates[worst], buffers[worst])
    return np.asarray(np.clip(rates, buffers[:, 0], buffers.sum(axis=1)))
