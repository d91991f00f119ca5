"""The optimum at real rates, as a bracket.

Each round, every terminal answers a law on its lattice. What the answers spend is an upper bound,
since they are a real scheme; their prices are cuts, which give a lower bound and the next law. A
lattice is made finer when its own error holds the bracket open.
"""

import math
import time
from collections.abc import Sequence

import numpy as np

from macgym import limits
from macgym.errors import LimitError
from macgym.law import SharedLaw, Usage, shared_for_samples
from macgym.law.curve import LN4
from macgym.scenario import Scenario, ScenarioLike, Terminal
from macgym.solver.memory import recall
from macgym.solver.real.cuts import Axis
from macgym.solver.real.lattice import count_states
from macgym.solver.real.polish import polished
from macgym.solver.real.process import Answer, LatticeProcess, first_spacing
from macgym.solver.real.scheduler import RealScheduler
from macgym.solver.real.shares import ShareSearch
from macgym.solver.solution import Progress, RealSolution

DEFAULT_TOLERANCE = 1e-3
#: The state updates of a default solve: about a minute.
DEFAULT_WORK = 12_000_000_000
#: The states of one terminal on its finest lattice, and twice that for all together.
MAX_STATES = 2_500_000
#: Scenarios with more states on their first lattices are solved only when that is asked for.
QUICK_STATES = 500_000
MAX_TERMINALS = 40
_QUICK_TERMINALS = 12
#: What a round's programme costs for each entry of its cuts, in state updates.
_PROGRAMME_WORK = 2500
_PATIENCE = 30


def first_states(terminals: Sequence[Terminal]) -> float:
    return sum(count_states(terminal, first_spacing(terminal)) for terminal in terminals)


def real_reachable(scenario: ScenarioLike) -> bool:
    """Whether the real-rate solver takes a scenario in its stride.

    Args:
        scenario: A `Scenario`, a built-in name or a path.

    Returns:
        True if it is small enough for comparisons and training to solve it unasked. `solve`
        itself goes somewhat further.
    """
    terminals = Scenario.load(scenario).terminals
    return len(terminals) <= _QUICK_TERMINALS and first_states(terminals) <= QUICK_STATES


def check_states(terminals: Sequence[Terminal], source: str) -> None:
    """Refuse terminals whose coarsest lattices are already too large."""
    if (states := first_states(terminals)) > MAX_STATES:
        count = f"about {states:.3g}" if math.isfinite(states) else "over 1e12"
        raise LimitError(
            f"{source}: at real rates there are {count} states; the limit is {MAX_STATES:,}. "
            "Shorten the `deadline` or allow fewer values (`levels`). The clairvoyant bound and "
            "the pathwise agent need no states."
        )


def solve_real(
    scenario: Scenario,
    tolerance: float = DEFAULT_TOLERANCE,
    work: float | None = None,
    stop_time: float = math.inf,
    progress: Progress | None = None,
) -> RealSolution:
    """The search behind `solve(rates="real")`. `stop_time` is on the monotonic clock."""
    limits.check_scales(scenario)
    check_states(scenario.terminals, scenario.source)
    if len(scenario) > MAX_TERMINALS:
        raise LimitError(f"{scenario.source}: at real rates the limit is {MAX_TERMINALS} terminals")
    if work is None:
        work = DEFAULT_WORK if math.isinf(stop_time) else math.inf
    return recall(
        (scenario.key, "real", tolerance, work),
        scenario,
        lambda: _Search(scenario, tolerance).run(work, stop_time, progress),
    )


class _Search:
    def __init__(self, scenario: Scenario, tolerance: float) -> None:
        self.scenario, self.tolerance = scenario, tolerance
        terminals = scenario.terminals
        self.weights = np.array([terminal.weight for terminal in terminals])
        self.precision = min(max(tolerance / 30, 1e-7), 1e-4)
        firsts = np.array([first_states([terminal]) for terminal in terminals])
        allowed = np.minimum(MAX_STATES * (firsts / firsts.sum() + 1 / len(firsts)), MAX_STATES)
        self.processes = list(map(LatticeProcess, terminals, allowed))
        means, peaks, useful = np.transpose(
            [
                (each.arrivals.mean, each.arrivals.largest, each.max_rate * each.fades)
                for each in terminals
            ]
        )
        if not peaks.any():  # With nothing to send, any law will do.
            means = peaks = np.ones(len(terminals))
        # At its best gain a terminal pays the same price this much higher up.
        fades = max(math.log(each.gain.largest / each.gain.smallest, 4) for each in terminals)
        axis = Axis(means, peaks + fades / len(peaks), np.maximum(useful, peaks))
        self.shares = ShareSearch(axis, peaks)
        for process in self.processes:
            # With many terminals each share is thin, and the programme outweighs a fine lattice.
            while len(process.lattice.points) < 4 * len(terminals) ** 2:
                if process.lattice.size > 300 * len(terminals) ** 2 or not process.refine():
                    break
        self.best: tuple[float, SharedLaw, tuple[RealScheduler, ...]] | None = None
        self.gaps: list[float] = []
        self.programme_work = 0.0
        if all(terminal.deadline == 1 for terminal in terminals):
            self._sort()

    def _sort(self) -> None:
        """With no choice of rates the sort is the best law, and only its bound is left to find."""
        usages = [Usage.immediate(terminal) for terminal in self.scenario.terminals]
        law = shared_for_samples(self.weights.tolist(), usages)
        schedulers = tuple(
            RealScheduler(process.terminal, curve, process.answer(curve, self.precision))
            for process, curve in zip(self.processes, law.curves, strict=True)
        )
        self.best = float(self.weights @ law.mean_powers(usages)), law, schedulers

    def run(self, work: float, stop_time: float, progress: Progress | None) -> RealSolution:
        stopped = ""
        while not stopped:
            try:
                self._round()
                if progress:
                    progress(f"real rates: round {len(self.gaps)}", self.power, self.lower_bound)
                stopped = self._reason_to_stop(work, stop_time)
            except KeyboardInterrupt:
                if self.best is None:
                    raise
                stopped = "interrupt"
        assert self.best
        power, law, schedulers = self.best
        bound, rounds = self.lower_bound, len(self.gaps)
        return RealSolution(
            self.scenario, law, schedulers, power, bound, self.tolerance, rounds, stopped
        )

    @property
    def power(self) -> float:
        return self.best[0] if self.best else math.inf

    @property
    def lower_bound(self) -> float:
        return min(self.shares.lower_bound, self.power)

    def _reason_to_stop(self, work: float, stop_time: float) -> str:
        if self.gaps[-1] <= self.tolerance * self.lower_bound:
            return "finished"
        if len(self.gaps) > _PATIENCE and self.gaps[-1] > 0.98 * self.gaps[-_PATIENCE]:
            return "size"
        if self.programme_work + sum(process.work for process in self.processes) > work:
            return "work"
        return "time" if time.monotonic() > stop_time else ""

    def _round(self) -> None:
        processes, shares = self.processes, self.shares
        waits = [process.terminal.deadline > 1 for process in processes]
        spacings = np.array([each.spacing * each.is_even for each in processes]) * waits
        law = shares.law(spacings.tolist())
        unmoved = shares.law()
        powers, floors = np.empty(len(waits)), np.empty(len(waits))
        schedulers, usages = [], []
        for index, (process, curve) in enumerate(zip(processes, law.curves, strict=True)):
            answer = process.answer(curve, self.precision)
            powers[index], floors[index] = answer.power, answer.floor(curve)
            usages.append(answer.usage)
            schedulers.append(RealScheduler(process.terminal, curve, answer))
            self._add_cut(index, answer)
            if waits[index]:
                answer = process.answer_rounded(unmoved.curves[index], self.precision)
                floors[index] = max(floors[index], answer.floor(curve))
                self._add_cut(index, answer)
        power = float(self.weights @ powers)
        if self.best is None or power < self.power:
            self.best = power, law, tuple(schedulers)
        if not math.isfinite(self.power):
            raise LimitError(f"{self.scenario.source}: the powers overflow; scale `arrivals` down")
        if self.power:
            shares.advance(self.power)
        if shares.unsettled < 0.6 * (self.power - self.lower_bound):
            self._polish(law, schedulers, usages)
        self.programme_work += _PROGRAMME_WORK * shares.entries
        self.gaps.append(gap := self.power - self.lower_bound)
        errors = self.weights * (powers - floors) * waits
        if errors.sum() * self.power > 0.5 * gap * power or shares.unsettled < 0.3 * gap:
            # Moving a terminal's kinks onto its lattice costs the others power too.
            errors += power * (LN4 * spacings) ** 2 / 8
            # Where the worst lattices can grow no more, finer ones elsewhere still help.
            worst = 0.1 * errors.max()
            for index in np.argsort(-errors, kind="stable"):
                if errors[index] >= worst and processes[index].refine():
                    worst = max(worst, 0.5 * errors[index])

    def _polish(self, law: SharedLaw, schedulers: list[RealScheduler], usages: list[Usage]) -> None:
        spacings = np.array([process.spacing for process in self.processes])
        law = polished(law, usages, self.weights, spacings)
        if (power := float(self.weights @ law.mean_powers(usages))) < self.power:
            self.best = power, law, tuple(map(RealScheduler.under, schedulers, law.curves))

    def _add_cut(self, index: int, answer: Answer) -> None:
        weight = self.weights[index]
        cut = self.shares.axis.cut(weight * answer.bill, answer.prices, weight * answer.masses)
        self.shares.add(index, cut)
