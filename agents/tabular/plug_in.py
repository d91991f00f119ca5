"""Estimating the statistics, and solving the estimated model."""

from typing import ClassVar

import numpy as np

from agents.tabular.base import TabularAgent
from macgym import Distribution, Law, TableScheduler, Terminal
from macgym.solver import DecisionProcess
from macgym.sources.paths import SamplePath
from macgym.support.arrays import Floats, Ints


class PlugIn(TabularAgent):
    """Counts arrivals and gains, and runs VIA on their frequencies.

    Every possible value starts with `prior` counts. It solves again each time the slots seen grow
    by a quarter, at least every `solve_every` slots, and when the law changes.
    """

    defaults: ClassVar[dict[str, float]] = {"prior": 0.5, "solve_every": 250}
    learned = ("arrival_counts", "gain_counts", "table", "next_solve")

    def start(self, law: Law) -> None:
        self.arrival_counts = np.zeros(len(self.terminal.arrivals))
        self.gain_counts = np.zeros(len(self.terminal.gain))
        self.next_solve = 1
        self._solve()

    def adapt(self, law: Law) -> None:
        self._solve()

    def estimate(self) -> Terminal:
        """This terminal as the counts describe it."""
        known, prior = self.terminal, self.settings["prior"]
        arrivals = Distribution.of(known.arrivals.values, self.arrival_counts + prior)
        gains = Distribution.of(known.gain.values, self.gain_counts + prior)
        return Terminal(arrivals, gains, known.deadline, known.weight).with_step(known.step)

    def advance(self, arrivals: Ints, gains: Ints, generator: np.random.Generator) -> Floats:
        terminal, rates, start = self.terminal, np.empty(len(arrivals)), 0
        while start < len(arrivals):
            stretch = slice(start, min(self.next_solve - self.slots, len(arrivals)))
            path = SamplePath(
                terminal.arrivals.values[arrivals[stretch]], terminal.gain.values[gains[stretch]]
            )
            rates[stretch], self.carried = self.scheduler().follow(path, self.carried)
            self._count(self.arrival_counts, arrivals[stretch])
            self._count(self.gain_counts, gains[stretch])
            start = stretch.stop
            if self.slots + start == self.next_solve:
                self.next_solve += max(
                    int(min(self.next_solve / 4, self.settings["solve_every"])), 1
                )
                self._solve()
        return np.rint(rates / terminal.step)

    def scheduler(self) -> TableScheduler:
        return TableScheduler(self.space, self.table)

    def _count(self, counts: Floats, seen: Ints) -> None:
        kept = 1 - 1 / self.settings["memory"]
        counts *= kept ** len(seen)
        counts += np.bincount(seen, kept ** np.arange(len(seen))[::-1], len(counts))

    def _solve(self) -> None:
        self.table = (
            DecisionProcess(self.estimate()).solve(self.received, tolerance=1e-8).scheduler.table
        )
