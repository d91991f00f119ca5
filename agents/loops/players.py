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

    def play(self, path: SamplePath, generator: np.random.Generator) -> Floats: ...

    def set_law(self, law: Law) -> None: ...

    def scheduler(self) -> Scheduler: ...


class DdPlayer:
    """DD with a fixed beta, since tuning it would need the statistics."""

    def __init__(self, terminal: Terminal, index: int, law: Law, beta: float) -> None:
        self._dd = DerivativeDirected(law, index, beta)
        self._buffer = np.zeros(terminal.deadline)

    def play(self, path: SamplePath, generator: np.random.Generator) -> Floats:
        return self._dd.follow(path, self._buffer)

    def set_law(self, law: Law) -> None:
        self._dd.law = law

    def scheduler(self) -> Scheduler:
        return DerivativeDirected(self._dd.law, self._dd.terminal, self._dd.beta)
