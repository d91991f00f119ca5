"""What a scheme sent along a run whose law changes, and what that cost."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from macgym import Law, Scenario, Scheduler
from macgym.law import count_outages
from macgym.scoring.evaluation import count_late, spending
from macgym.scoring.figures import TerminalFigures, queue_along, simulated_figures
from macgym.scoring.uncertainty import terminal_interval
from macgym.sources.paths import SamplePath
from macgym.support.arrays import Floats


class Term(NamedTuple):
    """The `slots` in which one law holds, any schedulers that came with it, and their messages."""

    slots: slice
    law: Law
    schedulers: Sequence[Scheduler] = ()
    messages: Sequence[bytes] = ()


@dataclass(frozen=True, eq=False)
class Ledger:
    """A run, slot by slot.

    Args:
        rates: What left each terminal's buffer (rows) in each slot.
        laws: Each law, with the first slot in which it held.
        costs: The weighted cost of each slot: its power, and what the terminals' own prices add.
        powers: The weighted sum-power of each slot.
        terminals: Each terminal's power, loss and delay along the run.
        outages: The slots in outage.
        late: The bits that missed their deadline.
    """

    rates: Floats
    laws: list[tuple[int, Law]]
    costs: Floats
    powers: Floats
    terminals: list[TerminalFigures]
    outages: int
    late: float

    @classmethod
    def of(
        cls, scenario: Scenario, paths: Sequence[SamplePath], rates: Floats, terms: Sequence[Term]
    ) -> "Ledger":
        """Price the rates that left the buffers, each under the law of its term."""
        lost, powers, outages = np.empty(rates.shape), np.empty(rates.shape), 0
        for slots, law, *_ in terms:
            spent = spending(scenario, [path[slots] for path in paths], rates[:, slots], law)
            lost[:, slots], powers[:, slots] = rates[:, slots] - spent.sent, spent.powers
            outages += count_outages(np.ascontiguousarray(spent.sent), spent.received)
        costs, figures = powers.copy(), []
        for index, (terminal, path) in enumerate(zip(scenario.terminals, paths, strict=True)):
            queue = queue_along(path.arrivals, rates[index], terminal.deadline)
            costs[index] += terminal.radio.charges(lost[index], queue[0])
            own = float(powers[index].mean()), powers[index], path.arrivals, lost[index]
            interval = partial(terminal_interval, terminal, path)
            figures.append(simulated_figures(terminal, *own, *queue, interval))
        weights = np.array([terminal.weight for terminal in scenario.terminals])
        laws, late = [(t.slots.start, t.law) for t in terms], count_late(scenario, paths, rates)
        return cls(rates, laws, weights @ costs, weights @ powers, figures, outages, late)

    @classmethod
    def played(
        cls, scenario: Scenario, paths: Sequence[SamplePath], terms: Iterable[Term]
    ) -> "Ledger":
        """Play each term's schedulers, which take over the buffers that the last ones left."""
        terms, rates = list(terms), np.empty((len(paths), len(paths[0])))
        for index, (terminal, path) in enumerate(zip(scenario.terminals, paths, strict=True)):
            buffer = np.zeros(terminal.deadline)
            for term in terms:
                rates[index, term.slots] = term.schedulers[index].resume(path[term.slots], buffer)
        return cls.of(scenario, paths, rates, terms)
