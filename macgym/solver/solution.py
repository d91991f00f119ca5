"""What the solver returns."""

from dataclasses import dataclass

from macgym.law import StackLaw
from macgym.scenario import Scenario
from macgym.scheduling.scheduler import TableScheduler

#: `proved` means that the lower bound is within this share of the power.
PROOF_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Solution:
    """A law and schedulers, their exact average weighted sum-power, and a bound on all others.

    No law and schedulers on this scenario's grid go below `lower_bound`. `history` is IterOpt's
    power after each round, starting with that of sending at once. `stopped` says why the search
    ended: "finished", "work", "time" or "interrupt".
    """

    scenario: Scenario
    method: str
    law: StackLaw
    schedulers: tuple[TableScheduler, ...]
    power: float
    lower_bound: float
    history: tuple[float, ...]
    stopped: str

    @property
    def proved(self) -> bool:
        return self.lower_bound >= self.power * (1 - PROOF_TOLERANCE)

    def gap(self, power: float) -> float:
        """`power / self.power - 1`, or 0 when there is nothing to send."""
        return relative_gap(power, self.power)


def relative_gap(power: float, reference: float) -> float:
    """`power / reference - 1`, in which mere rounding counts as 0."""
    gap = power / reference - 1 if reference else 0.0
    return 0.0 if abs(gap) < 1e-12 else gap
