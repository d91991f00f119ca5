"""What an online run learned and spent, beside the optimum and tuned DD on the same draws."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from agents.online.course import Course, interval
from agents.online.ledger import Ledger
from macgym import InputError, Law
from macgym.solver.solution import relative_gap
from macgym.support.arrays import Floats


@dataclass(frozen=True)
class OnlinePoint:
    """On the grid, the score of the current schedulers and law, and the regret so far.

    Args:
        slot: The slots played.
        power: Their long-run weighted sum-power, under the statistics of the last slot.
        optimum: The least that was found on the grid for those statistics.
        gap: `power / optimum - 1`.
        exact: Whether `power` comes from the Markov chain, and not from a simulation.
        ci95: The half-width of its 95% interval: 0 if exact, and inf if none can be given.
        regret: All that was spent beyond what the optimal scheme spends on the same draws.
        proved: Whether `optimum` is proved to be the grid's.
        lower_bound: What no scheme on the grid is below.
    """

    slot: int
    power: float
    optimum: float
    gap: float
    exact: bool
    ci95: float
    regret: float
    proved: bool = True
    lower_bound: float | None = None


@dataclass(frozen=True)
class OnlineResult:
    """What an online run learned and spent.

    Its properties set it beside the optimum at real rates, or past the solver the certified
    reference, on the same draws. Each rival is worked out when first needed. A figure is None
    where there is no reference.

    Args:
        curve: On the grid, the scores over time; the last is the final one. At real rates it is
            empty, and `regrets` has the run's course.
        law: The law at the end.
        average_power: The weighted sum-power spent per slot along this run.
        average_ci95: The half-width of its 95% interval, or inf if none can be given.
        optimal_average_power: What the optimum for the run's kind of rates spends on its draws.
        outages: The slots in outage.
        late: The bits that missed their deadline.
        exchanges: How often the terminals agreed on a new law.
        memory: The slots after which the learners forgot, if they did.
        agent: Its name.
        rates: "grid" or "real".
        message_bytes: At real rates, all that the terminals sent each other.
        largest_message: The most bytes that one of them sent in one exchange.
        ledger: Every slot's rates, law and cost, and each terminal's loss and delay.
        course: The draws, and each stage's `Yardstick`.
    """

    curve: list[OnlinePoint]
    law: Law
    average_power: float
    average_ci95: float
    optimal_average_power: float | None
    outages: int
    late: float
    exchanges: int
    memory: int | None
    agent: str = ""
    rates: str = "grid"
    message_bytes: int | None = None
    largest_message: int | None = None
    ledger: Ledger | None = field(default=None, repr=False, compare=False)
    course: Course | None = field(default=None, repr=False, compare=False)

    @property
    def proved(self) -> bool:
        """Whether every optimum for the run's kind of rates is proved."""
        if self.rates == "grid":
            return all(point.proved for point in self.curve)
        return all(each.real is not None and each.real.proved for each in self._course.yardsticks)

    @property
    def regrets(self) -> Floats | None:
        """After each slot, all that has been spent beyond what the reference has."""
        reference = self._course.reference
        return np.cumsum(self._costs - reference.costs) if reference else None

    @property
    def real_regret(self) -> float | None:
        """The last of the `regrets`."""
        return None if (regrets := self.regrets) is None else float(regrets[-1])

    @property
    def excess(self) -> float | None:
        """`real_regret`, over what the reference spent."""
        return _over(self._costs, self._course.reference)

    @property
    def final_excess(self) -> float | None:
        """The same in the latter half of the run."""
        return _over(self._costs, self._course.reference, len(self._costs) // 2)

    @property
    def dd_excess(self) -> float | None:
        """The `excess` of tuned DD, which knows the statistics of every stage."""
        return _over(self._course.dd.costs, self._course.reference)

    @property
    def over_dd(self) -> float | None:
        """What was spent over what tuned DD spent, less 1."""
        return _over(self._costs, self._course.dd)

    def comparisons(self) -> dict[str, Any]:
        """Those figures by name, with the half-widths of two paired 95% intervals."""
        names = ("real_regret", "excess", "final_excess", "dd_excess", "over_dd")
        return {
            **{name: getattr(self, name) for name in names},
            "excess_ci95": self._ratio_ci95(self._course.reference),
            "over_dd_ci95": self._ratio_ci95(self._course.dd),
        }

    def _ratio_ci95(self, rival: Ledger | None) -> float:
        if not (rival and (mean := float(rival.costs.mean()))):
            return math.inf
        differences = self._costs - self._costs.mean() / mean * rival.costs
        return interval(self._course.timeline, self._course.paths, differences) / mean

    @property
    def _course(self) -> Course:
        if self.course is None:
            raise InputError("only a result of `run_online` knows its draws")
        return self.course

    @property
    def _costs(self) -> Floats:
        return self.ledger.costs if self.ledger else np.empty(0)


def _over(costs: Floats, rival: Ledger | None, start: int = 0) -> float | None:
    if rival is None:
        return None
    return relative_gap(float(costs[start:].sum()), float(rival.costs[start:].sum()))
