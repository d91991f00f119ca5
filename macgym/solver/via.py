"""VIA: the best scheduler for one terminal under a given law."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from macgym.errors import ConvergenceError, InputError
from macgym.law import Law, Usage
from macgym.scenario import Scenario, ScenarioLike, Terminal
from macgym.scheduling.scheduler import TableScheduler
from macgym.scheduling.states import StateSpace
from macgym.scoring.chain import draw_probabilities, long_run_usage, transition_matrix
from macgym.solver import bellman
from macgym.solver.grid.budget import Budget
from macgym.support.arrays import Floats, Ints

TOLERANCE = 1e-11
MAX_SWEEPS = 3000
MAX_POLICY_ROUNDS = 200
_WORK_BETWEEN_CHECKS = 50_000_000


@dataclass(frozen=True, eq=False)
class Response:
    """A terminal's best answer to a law, in unweighted transmit power.

    `lower` and `upper` bound the least average power (under a discount they only show that the
    iteration settled). `values` holds each carried buffer's cost relative to the empty one.
    """

    terminal: Terminal
    scheduler: TableScheduler
    received: Floats
    values: Floats
    lower: float
    upper: float
    sweeps: int

    @cached_property
    def usage(self) -> Usage:
        return long_run_usage(self.scheduler.space, self.scheduler.table, self.terminal)

    @cached_property
    def power(self) -> float:
        """The scheduler's exact average power."""
        units = np.rint(self.usage.rates / self.terminal.step).astype(int)
        return float(self.usage.probabilities @ (self.received[units] / self.usage.gains))

    def state_values(self) -> Floats:
        """The power of each state's best move plus the value that it carries over."""
        space, table = self.scheduler.space, self.scheduler.table
        costs = self.received[table] / self.terminal.gain.values[:, None, None]
        return np.asarray(costs + self.values[space.successors(table)])


def check_discount(discount: float | None) -> None:
    if discount is not None and not 0 < discount < 1:
        raise InputError(f"discount must lie between 0 and 1, not {discount!r}")


class DecisionProcess:
    """The average-cost decision process of one terminal. Each solve starts from the last one.

    Damped relative value iteration stops when min(T W - W) and max(T W - W), which bound the least
    average cost, are within `tolerance` of each other. A chain that mixes too slowly for that is
    finished by policy iteration, under the same rule. If the bounds never meet, it raises.
    """

    def __init__(self, terminal: Terminal, budget: Budget | None = None) -> None:
        self.terminal = terminal
        self.space = StateSpace(terminal)
        self.budget = budget or Budget()
        self.chances = draw_probabilities(terminal)
        self.values = np.zeros(self.space.carried_count)
        self._table = np.empty(self.space.shape, np.int32)

    def solve(
        self, received: Floats, discount: float | None = None, tolerance: float = TOLERANCE
    ) -> Response:
        """The best scheduler when sending `k` steps needs a received power of `received[k]`."""
        check_discount(discount)
        factor = 1.0 if discount is None else float(discount)
        lower, upper, sweeps = self._iterate(received, factor, tolerance, MAX_SWEEPS)
        if not upper - lower <= tolerance * lower:
            lower, upper = self._iterate_policies(received, factor, tolerance)
        scheduler = TableScheduler(self.space, self._table.copy())
        return Response(
            self.terminal, scheduler, received, self.values.copy(), lower, upper, sweeps
        )

    def lower_bound(self, received: Floats, tolerance: float, max_sweeps: int = 300) -> float:
        """A number that no scheduler's average power is below, whether or not it converged."""
        return max(self._iterate(received, 1.0, tolerance, max_sweeps)[0], 0.0)

    def _iterate(
        self, received: Floats, discount: float, tolerance: float, max_sweeps: int
    ) -> tuple[float, float, int]:
        model = (self.space.moves, self.chances, self.terminal.gain.values, received)
        # Compiled code hears neither Ctrl-C nor the clock, so it runs in bounded stretches.
        stretch = min(max(_WORK_BETWEEN_CHECKS // self.space.size, 8), max_sweeps)
        total = 0
        while True:
            lower, upper, sweeps = bellman.iterate(
                *model, self.values, discount, tolerance, stretch, self._table
            )
            total += sweeps
            self.budget.spend((sweeps + 4 + self.terminal.peak_units // 8) * self.space.size)
            if upper - lower <= tolerance * lower or sweeps < stretch or total >= max_sweeps:
                return lower, upper, total

    def _iterate_policies(
        self, received: Floats, discount: float, tolerance: float
    ) -> tuple[float, float]:
        model = (self.space.moves, self.chances, self.terminal.gain.values, received)
        swept = np.empty_like(self.values)
        lower = upper = np.nan
        for _ in range(MAX_POLICY_ROUNDS):
            bellman.full_sweep(*model, self.values, swept, self._table, 0.0)
            lower, upper = bellman.bounds(self.values, swept, discount, self.chances.size)
            if upper - lower <= tolerance * lower:
                bellman.full_sweep(*model, self.values, swept, self._table, 100 * tolerance * lower)
                return lower, upper
            if not np.isfinite(swept).all():
                break
            self.values += self._correction(self._table, discount * swept - self.values, discount)
            self.budget.spend(200 * self.space.size)
        raise ConvergenceError(
            f"VIA did not converge: the average power is only known to lie between {lower:.12g} "
            f"and {upper:.12g}. Try a coarser step or a shorter deadline."
        )

    def _correction(self, table: Ints, residual: Floats, discount: float) -> Floats:
        """What turns the values into those of `table`; the average takes the place of entry 0."""
        matrix = transition_matrix(self.space.successors(table), self.chances)
        # A trace of discount keeps the system regular when there are several closed classes.
        system = sparse.eye_array(len(residual)) - min(discount, 1 - 1e-13) * matrix
        bordered = sparse.hstack([np.ones((len(residual), 1)), system.tocsc()[:, 1:]], format="csc")
        correction = np.atleast_1d(linalg.spsolve(bordered, residual - residual[0]))
        correction[0] = 0.0
        return correction


def best_response(
    scenario: ScenarioLike, terminal: int, law: Law, discount: float | None = None
) -> Response:
    """Run VIA for one terminal under a law. With `discount`, it minimises the discounted cost."""
    scenario = Scenario.load(scenario)
    own = scenario.terminal(terminal)
    law.check(scenario)
    law.check_finite(scenario, terminal, own.arrivals.largest)
    process = DecisionProcess(own)
    return process.solve(law.received(terminal, own.grid_rates), discount)
