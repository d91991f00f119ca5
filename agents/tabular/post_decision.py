"""Learning the values of carried buffers, with no need to explore."""

from typing import ClassVar

import numpy as np

from agents.tabular.base import TabularAgent
from macgym import Law, TableScheduler
from macgym.scheduling.states import Moves
from macgym.solver import bellman
from macgym.support.arrays import Floats, Ints, compiled

#: After a change of law the values count as this many slots old, so that they move again.
_AGE_AFTER_NEW_LAW = 100


class PostDecision(TabularAgent):
    """Applies each observed arrival and gain to every carried buffer at once.

    Neither depends on the buffer, so one slot teaches about all of them. The step size after n
    slots is `halving_slots / (n + halving_slots)`.
    """

    defaults: ClassVar[dict[str, float]] = {"halving_slots": 5.0}
    released_settings: ClassVar[dict[str, str]] = {"boldness": "halving_slots"}
    learned = ("values", "age")

    def start(self, law: Law) -> None:
        self.values = np.zeros(self.space.carried_count)
        self.age = 0

    def adapt(self, law: Law) -> None:
        self.age = min(self.age, _AGE_AFTER_NEW_LAW)

    def advance(self, arrivals: Ints, gains: Ints, generator: np.random.Generator) -> Floats:
        ages = np.minimum(self.age + np.arange(len(arrivals)), self.settings["memory"])
        shares = self.settings["halving_slots"] / (ages + self.settings["halving_slots"])
        self.age += len(arrivals)
        met = self.terminal.gain.values[gains]
        rates, self.carried = _play(
            self.space.moves, self.received, self.values, self.carried, arrivals, met, shares
        )
        return rates

    def scheduler(self) -> TableScheduler:
        table, no_chances = np.empty(self.space.shape, np.int32), np.zeros(self.space.shape[:2])
        model = (self.space.moves, no_chances, self.terminal.gain.values, self.received)
        bellman.full_sweep(*model, self.values, np.empty_like(self.values), table, 0.0)
        return TableScheduler(self.space, table)


@compiled
def _play(
    moves: Moves,
    received: Floats,
    values: Floats,
    carried: int,
    arrivals: Ints,
    gains: Floats,
    shares: Floats,
) -> tuple[Floats, int]:
    rates, swept = np.empty(len(arrivals)), np.empty(len(values))
    seen = np.zeros((1, moves.due.shape[0]))
    for slot, arrival in enumerate(arrivals):
        seen[:] = 0.0
        seen[0, arrival] = 1.0
        bellman.convex_sweep(moves, seen, gains[slot : slot + 1], received, values, swept)
        bellman.damped_update(values, swept, 1.0, shares[slot])
        rate, carried = moves.due[arrival, carried], moves.rest[arrival, carried]
        while carried:
            saving = values[carried] - values[moves.one_step_less[carried]]
            if (received[rate + 1] - received[rate]) / gains[slot] >= saving:
                break
            rate, carried = rate + 1, moves.one_step_less[carried]
        rates[slot] = rate
    return rates, carried
