"""What the tabular agents share."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from macgym import InputError, Law, TableScheduler, Terminal
from macgym.errors import unknown
from macgym.scheduling.states import StateSpace
from macgym.sources.paths import SamplePath
from macgym.support.arrays import Floats, Ints
from macgym.support.grid import as_fraction


def without_statistics(*versions: Terminal) -> Terminal:
    """A terminal with the values that any of these can take, and none of their probabilities."""
    arrivals = np.unique([float(as_fraction(x)) for each in versions for x in each.arrivals.values])
    gains = np.unique(np.concatenate([each.gain.values for each in versions]))
    first = versions[0]
    return Terminal(arrivals, gains, first.deadline, first.weight).with_step(first.step)


class TabularAgent(ABC):
    """Learns one terminal's scheduler while playing it, one unbroken slot after another.

    It knows the law and which arrivals and gains are possible, but not how likely they are. With
    `memory`, it weighs only about that many recent slots.
    """

    defaults: ClassVar[dict[str, float]] = {}
    #: The present name of each setting that was released under another.
    released_settings: ClassVar[dict[str, str]] = {}
    #: The attributes that a checkpoint must hold, besides `slots` and `carried`.
    learned: ClassVar[tuple[str, ...]]

    def __init__(self, terminal: Terminal, index: int, law: Law, **settings: Any) -> None:
        self.settings = {"memory": np.inf, **self.defaults}
        for given, value in settings.items():
            name = self.released_settings.get(given, given)
            if name not in self.settings:
                raise unknown("hyperparameter", name, self.settings)
            least = 1 if name == "memory" else 0
            if isinstance(value, bool) or not isinstance(value, int | float) or not value > least:
                raise InputError(f"{name} must be a number above {least}, not {value!r}")
            self.settings[name] = float(value)
        self.terminal, self.index = without_statistics(terminal), index
        self.space = StateSpace(self.terminal)
        self.slots = self.carried = 0
        self.received = law.received(index, self.terminal.grid_rates)
        self.start(law)

    @abstractmethod
    def start(self, law: Law) -> None:
        """Set up what is to be learned."""

    @abstractmethod
    def advance(self, arrivals: Ints, gains: Ints, generator: np.random.Generator) -> Floats:
        """Play these draws, given as indices, and return the rates in steps."""

    @abstractmethod
    def scheduler(self) -> TableScheduler:
        """What has been learned so far, without exploration."""

    @abstractmethod
    def adapt(self, law: Law) -> None:
        """React to prices that have just changed."""

    def set_law(self, law: Law) -> None:
        old, self.received = self.received, law.received(self.index, self.terminal.grid_rates)
        if not np.allclose(old, self.received, rtol=1e-9, atol=0):
            self.adapt(law)

    def play(self, path: SamplePath, generator: np.random.Generator) -> Floats:
        """The rates sent along the next stretch of the path."""
        arrivals = self.terminal.arrivals.index_of(path.arrivals)
        units = self.advance(arrivals, self.terminal.gain.index_of(path.gains), generator)
        self.slots += len(path)
        return units * self.terminal.step

    def state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("slots", "carried", *self.learned)}

    def restore(self, state: dict[str, Any]) -> None:
        for name in self.state():
            setattr(self, name, state[name] if state[name].ndim else state[name].item())
