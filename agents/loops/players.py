"""Who can play an unbroken run: the tabular agents, and DD."""

from typing import Protocol

import numpy as np

from baselines import DerivativeDirected
from macgym import Law, Scheduler, Terminal
from macgym.sources.paths import SamplePath
from macgym.support.arrays import Floats

DD = "dd"


class Player(Protocol):
    """Keeps its own buffer from one stretch of the path to the next."""

    def play(self, path: SamplePath, generator: np.random.Generator) -> Floats:
        """The rates sent along the next stretch; any exploration draws from `generator`."""

    def set_law(self, law: Law) -> None:
        """Price the slots from the next one on by another law."""

    def scheduler(self) -> Scheduler:
        """What it would play from now on, without exploration."""


class DdPlayer(Player):
    """DD with a fixed beta, since tuning it would need the statistics.

    Args:
        terminal: Whose buffer it keeps.
        index: That terminal's number in the law.
        law: What each rate costs.
        beta: How slowly its price moves.
    """

    def __init__(self, terminal: Terminal, index: int, law: Law, beta: float) -> None:
        self._dd = DerivativeDirected(law, index, beta)
        self._buffer = np.zeros(terminal.deadline)

    def play(self, path: SamplePath, generator: np.random.Generator) -> Floats:
        return self._dd.follow(path, self._buffer)

    def set_law(self, law: Law) -> None:
        self._dd.law = law

    def scheduler(self) -> Scheduler:
        return DerivativeDirected(self._dd.law, self._dd.terminal, self._dd.beta)
