"""The search for the best law: IterOpt, coarser grids, swaps, then branch and bound."""

import math
import time
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from macgym import limits
from macgym.errors import InputError, unknown
from macgym.scenario import Scenario, ScenarioLike, Terminal
from macgym.solver.grid.branching import BranchAndBound
from macgym.solver.grid.budget import Budget, Exhausted
from macgym.solver.grid.iteropt import alternate, descend, improve_by_swaps
from macgym.solver.grid.orders import Candidate, Orders
from macgym.solver.solution import Solution
from macgym.solver.via import check_discount
from macgym.support.arrays import Ints
from macgym.support.grid import as_fraction

METHODS = ("optimal", "iteropt")
#: The state updates that a search may spend beyond IterOpt: a few seconds.
DEFAULT_WORK = 1_000_000_000
_REMEMBERED = 32

#: Called with the stage, the best power so far, and the lower bound.
Progress = Callable[[str, float, float], None]

_solved: dict[Hashable, Solution] = {}


def solve(
    scenario: ScenarioLike,
    method: str = "optimal",
    *,
    time_limit: float | None = None,
    work: float | None = None,
    discount: float | None = None,
    progress: Progress | None = None,
    interruptible: bool = True,
) -> Solution:
    """The law and schedulers of least average weighted sum-power on the scenario's grid.

    "iteropt" alternates best schedulers and best law, and may halt at a local minimum. "optimal"
    goes on to search all orders of the layers. That search is limited by `work`, so it repeats on
    every machine, unless `time_limit` (seconds) replaces the limit. At a limit it returns the best
    so far with a valid `lower_bound`, and so it does on Ctrl-C if `interruptible`.

    With `discount`, the schedulers minimise the discounted cost; `power` is still their average.
    """
    scenario = Scenario.load(scenario)
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    for name, limit in {"time limit": time_limit, "work": work}.items():
        if limit is not None and not limit > 0:
            raise InputError(f"the {name} must be positive, not {limit!r}")
    check_discount(discount)
    limits.check_solvable(scenario)
    stop_time = math.inf if time_limit is None else time.monotonic() + time_limit
    if work is None:
        work = DEFAULT_WORK if time_limit is None else math.inf
    solution = _solve(scenario, _Request(method, work, stop_time, discount, progress))
    if solution.stopped == "interrupt" and not interruptible:
        raise KeyboardInterrupt
    return solution


@dataclass(frozen=True)
class _Request:
    method: str
    work: float
    stop_time: float
    discount: float | None
    progress: Progress | None
    #: The coarser grids solved so far, which several finer ones lead to.
    by_step: dict[float, Solution] = field(default_factory=dict)


def _solve(scenario: Scenario, request: _Request) -> Solution:
    key = (scenario.key, request.method, request.work, request.discount)
    if key in _solved:
        return replace(_solved[key], scenario=scenario)
    solution = _Search(scenario, request).run()
    if solution.stopped in ("finished", "work"):
        if len(_solved) >= _REMEMBERED:
            del _solved[next(iter(_solved))]
        _solved[key] = solution
    return solution


def forget_solutions() -> None:
    """Drop the solutions that this process remembers."""
    _solved.clear()


class _Search:
    def __init__(self, scenario: Scenario, request: _Request) -> None:
        self.scenario, self.request = scenario, request
        self.budget = Budget(stop_time=request.stop_time)
        plain_iteropt = request.method == "iteropt"
        self.orders = Orders(scenario, self.budget, request.discount if plain_iteropt else None)
        self.tree = BranchAndBound(self.orders)
        self.history = [self.orders.best.power]
        self.halted = self.orders.best

    def run(self) -> Solution:
        try:
            self._search()
            stopped = "finished"
        except Exhausted:
            stopped = "time" if self.budget.out_of_time else "work"
        except KeyboardInterrupt:
            stopped = "interrupt"
        result = self._result()
        return Solution(
            scenario=self.scenario,
            method=self.request.method,
            law=self.orders.law(result.order),
            schedulers=tuple(answer.scheduler for answer in result.answers),
            power=result.power,
            lower_bound=min(self.tree.lower_bound, result.power),
            history=tuple(self.history),
            stopped=stopped,
        )

    def _search(self) -> None:
        for candidate in alternate(self.orders, self.orders.best.order):
            self.halted = candidate
            self.history.append(candidate.power)
            self._report("IterOpt")
        if self.request.method == "iteropt":
            self.budget.work = min(self.request.work, DEFAULT_WORK) / 10
            self.tree.bound_root()
            return
        starts = [descend(self.orders, order) for order in self._coarser_orders()]
        self.budget.work = self.request.work
        self.tree.bound_root()
        for start in sorted([self.halted, *starts], key=lambda candidate: candidate.power):
            if self.tree.lower_bound < self.orders.best.power * (1 - 1e-9):
                improve_by_swaps(self.orders, start, lambda: self._report("swapping layers"))
        self.tree.run(lambda: self._report("branch and bound"))

    def _coarser_orders(self) -> Iterator[Ints]:
        """The best stack of each next coarser grid, so that refining a grid never does worse."""
        terminals, step = self.scenario.terminals, self.scenario.step
        busy = [terminal for terminal in terminals if terminal.peak_units]
        if len(busy) < 2 or all(terminal.deadline == 1 for terminal in busy):
            return
        common = math.gcd(
            *(int(units) for each in self.orders.processes for units in each.space.units)
        )
        histograms = [
            Terminal(each.arrivals, each.gain, each.deadline, each.weight) for each in terminals
        ]
        request = replace(self.request, work=min(self.request.work, DEFAULT_WORK), discount=None)
        for factor in _prime_factors(common):
            coarse = Scenario(histograms, float(as_fraction(step) * factor), self.scenario.name)
            solution = request.by_step.get(coarse.step) or _solve(coarse, request)
            request.by_step[coarse.step] = solution
            if solution.stopped == "interrupt":
                raise KeyboardInterrupt
            yield np.repeat(
                solution.law.owners, np.rint(solution.law.thicknesses / step).astype(int)
            )

    def _result(self) -> Candidate:
        if self.request.method == "iteropt":
            return self.halted
        if self.request.discount is None:
            return self.orders.best
        return Orders(self.scenario, Budget(), self.request.discount).respond(
            self.orders.best.order
        )

    def _report(self, stage: str) -> None:
        if self.request.progress:
            label = f"step {self.scenario.step:g}: {stage}"
            self.request.progress(label, self.orders.best.power, self.tree.lower_bound)


def _prime_factors(number: int) -> Iterator[int]:
    for factor in range(2, number + 1):
        if number % factor == 0:
            yield factor
            while number % factor == 0:
                number //= factor
