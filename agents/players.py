"""Who can play an unbroken run: the tabular agents, DD, and the optimum that measures regret."""

from typing import Protocol

import numpy as np

from baselines import DerivativeDirected
from macgym import Law, Scenario, Scheduler, Terminal
from macgym.arrays import Floats
from macgym.solver import DecisionProcess
from macgym.traffic import Path

DD = "dd"


class Player(Protocol):
    """Keeps its own buffer from one stretch of the path to the next."""

    def play(self, path: Path, generator: np.random.Generator) -> Floats: ...

    def set_law(self, law: Law) -> None: ...

    def scheduler(self) -> Scheduler: ...


class DdPlayer:
    """DD with a fixed beta, since tuning it would need the statistics."""

    def __init__(self, terminal: Terminal, index: int, law: Law, beta: float) -> None:
        self._dd = DerivativeDirected(law, index, beta)
        self._buffer = np.zeros(terminal.deadline)

    def play(self, path: Path, generator: np.random.Generator) -> Floats:
        return self._dd.follow(path, self._buffer)

    def set_law(self, law: Law) -> None:
        self._dd.law = law

    def scheduler(self) -> Scheduler:
        return DerivativeDirected(self._dd.law, self._dd.terminal, self._dd.beta)


class OptimalPlayer:
    """Knows the statistics. Its states cover all phases, so its buffer survives a switch."""

    def __init__(self, known: Terminal, index: int) -> None:
        self._known, self._index, self._carried = known, index, 0

    def play(self, phase: Scenario, law: Law, path: Path) -> Floats:
        known, true = self._known, phase.terminals[self._index]
        process = DecisionProcess(known)
        cells = np.ix_(
            known.gain.index_of(true.gain.values), known.arrivals.index_of(true.arrivals.values)
        )
        process.chances[:] = 0
        process.chances[cells] = np.outer(true.gain.probabilities, true.arrivals.probabilities)
        best = process.solve(law.received(self._index, known.grid_rates)).scheduler
        rates, self._carried = best.follow(path, self._carried)
        return rates
