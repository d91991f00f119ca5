"""Terminals that share one channel and one rate grid."""

import os
from collections.abc import Hashable, Iterable, Mapping
from pathlib import Path
from typing import Any

from macgym.errors import InputError, LimitError, located
from macgym.scenario import files
from macgym.scenario.schema import ScenarioTable, TerminalTable, checked
from macgym.scenario.terminal import Terminal
from macgym.support.grid import as_fraction, fitting_step, spell

#: Past this many steps in one arrival, floats can no longer tell grid points apart.
MAX_STEPS_PER_ARRIVAL = 1e13


class Scenario:
    """Terminals on a rate grid of width `step`.

    Each terminal is a `Terminal` or a dict with a scenario file's keys. The step defaults to 1,
    or to the largest finer one that fits the arrivals.
    """

    def __init__(
        self,
        terminals: Iterable[Terminal | Mapping[str, Any]],
        step: float | str | None = None,
        name: str = "scenario",
        *,
        folder: str | Path = ".",
    ) -> None:
        listed = list(terminals) if isinstance(terminals, Iterable) else terminals
        table = checked(ScenarioTable, {"terminal": listed, "step": step, "name": name})
        given = []
        for index, entry in enumerate(table.terminal):
            with located(f"terminal {index}"):
                if not isinstance(entry, Terminal):
                    entry = Terminal(**dict(checked(TerminalTable, entry)), folder=folder)
                given.append(entry)
        self.name = name
        self.link = None
        #: What errors call this scenario: its file, if it came from one.
        self.source = name
        stated = [value for terminal in given for value in terminal.stated_arrivals]
        self.step = float(fitting_step(stated) if table.step is None else as_fraction(table.step))
        self.terminals = tuple(
            self._fit(terminal, index, stated) for index, terminal in enumerate(given)
        )

    def _fit(self, terminal: Terminal, index: int, stated: list[float]) -> Terminal:
        with located(f"terminal {index}"):
            if self.step < 1e-100 or max(stated, default=0) > MAX_STEPS_PER_ARRIVAL * self.step:
                raise LimitError(
                    f"arrivals: a step of {self.step:.3g} is too fine for arrivals of up to "
                    f"{max(stated, default=0):g}. Round the arrivals or use a coarser `step`."
                )
            try:
                return terminal.with_step(self.step)
            except InputError as error:
                fits = spell(fitting_step(stated, self.step * 1.01))
                raise InputError(f"{error}; step = {fits} fits every arrival") from None

    @classmethod
    def load(cls, source: "ScenarioLike") -> "Scenario":
        """The scenario with a built-in name, in a TOML file, or in a saved run's folder."""
        if isinstance(source, Scenario):
            return source
        if not isinstance(source, str | os.PathLike):
            raise InputError(f"a scenario is a Scenario, a name or a path, not {source!r:.60}")
        path = files.locate(source)
        with located(str(source)):
            table = checked(ScenarioTable, files.read_toml(path))
            scenario = cls(table.terminal, table.step, table.name or path.stem, folder=path.parent)
        scenario.source = str(source)
        return scenario

    def with_step(self, step: float | str) -> "Scenario":
        """The same terminals on another grid."""
        with located(self.source):
            moved = Scenario(self.terminals, step, self.name)
        moved.source = self.source
        return moved

    def terminal(self, index: int) -> Terminal:
        """The terminal at `index`, or an error that says which exist."""
        if isinstance(index, bool) or index not in range(len(self)):
            raise InputError(f"terminal must be 0 to {len(self) - 1} in {self.name}, not {index!r}")
        return self.terminals[index]

    @property
    def key(self) -> Hashable:
        """Equal for scenarios that have the same optimum."""
        return tuple(terminal.key for terminal in self.terminals)

    def resembles(self, other: "Scenario") -> bool:
        """Whether the two are the same but for their names and for rounding."""
        pairs = zip(self.terminals, other.terminals, strict=False)
        return len(self) == len(other) and all(own.resembles(theirs) for own, theirs in pairs)

    @property
    def notes(self) -> list[str]:
        """What was adjusted while reading."""
        return [
            f"terminal {index}: {note}"
            for index, terminal in enumerate(self.terminals)
            for note in terminal.notes
        ]

    def replay_length(self) -> int:
        """The slots in the longest trace."""
        sources = [source for each in self.terminals for source in (each.arrivals, each.gain)]
        lengths = [len(source.series) for source in sources if source.series is not None]
        if not lengths:
            raise InputError(f"{self.source} has no trace to replay")
        return max(lengths)

    def to_files(self) -> dict[str, bytes]:
        """`scenario.toml` and its rounded traces: all that `load` needs, wherever they are put."""
        return files.dump(self.name, self.step, self.terminals)

    def __len__(self) -> int:
        return len(self.terminals)

    def __repr__(self) -> str:
        return f"Scenario({list(self.terminals)}, step={self.step}, name={self.name!r})"


ScenarioLike = Scenario | str | os.PathLike[str]
