"""The yardstick of one terminal under a law that is given, as an environment poses it."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from macgym.envs.problem import TerminalProblem
from macgym.envs.record import Played
from macgym.errors import InputError, LimitError
from macgym.law import Law
from macgym.law.alone import OwnLaw, alone
from macgym.scheduling.offline import Offline
from macgym.scheduling.scheduler import Scheduler
from macgym.scoring.bracket import Bracket, cached_bracket, is_under
from macgym.scoring.evaluation import Evaluation, simulate
from macgym.scoring.figures import TerminalFigures, queue_along, simulated_figures
from macgym.scoring.foresight import check_unprophetic
from macgym.scoring.intervals import mean_interval
from macgym.scoring.uncertainty import memory_slots, terminal_interval, unmet_power, widened
from macgym.scoring.yardstick import Bound
from macgym.solver import RealResponse, Response, best_response, real_response
from macgym.solver.memory import remembered
from macgym.solver.real.simulated import tune
from macgym.sources.paths import SamplePath, sample_paths
from macgym.support.arrays import Bools, Floats, Ints

_SLOTS = 100_000
_TIGHTER = (
    " The clairvoyant bound is loose. For the tight one, make the environment with "
    "law=agents.yardstick(scenario).bracket, or keep its law and call "
    "agents.bracket_under(scenario, env.unwrapped.law) once."
)


class LongRun(NamedTuple):
    """What a record shows of the long run, with the intervals of the power and of the cost."""

    figures: TerminalFigures
    ci95: float
    cost_ci95: float
    slots: int


class TerminalYardstick:
    """One terminal's optimum, bound and tuned DD, without its weight.

    Args:
        problem: The terminal, its law and its kind of action.
        seed: Picks the path of the bound and of DD.
        bracket: One that was certified under this very law. By default the problem's own, or that
            in the cache, if any.

    Raises:
        InputError: If `bracket` is for another law.
    """

    def __init__(self, problem: TerminalProblem, seed: int, bracket: Bracket | None = None) -> None:
        if bracket is not None and not (isinstance(bracket, Bracket) and _fits(bracket, problem)):
            raise InputError(
                "`bracket` must be a Bracket under the environment's own law, and for draws. Make "
                "the environment with law=bracket, or use agents.bracket_under(scenario, law)."
            )
        self.problem, self._seed, self._given, self._why = problem, seed, bracket, ""
        #: With discrete actions, the sizes on the grid are those that are played.
        self._scenario = problem.scenario if problem.continuous else problem.scenario.rounded
        self._real = problem.continuous or problem.scenario.has_radios
        self._law = OwnLaw(problem.law.cost_curve(problem.index))
        self._alone = alone(problem.terminal)
        self._key = self._scenario.key, problem.index, problem.law.key(problem.index)

    @cached_property
    def best(self) -> Response | RealResponse | None:
        """The best scheduler for this kind of action, if a solver reaches it."""
        problem = self.problem
        if problem.raw:
            self._why = "no optimum is known for unrounded traces"
            return None
        given = self._scenario, problem.index, problem.law
        try:
            if self._real:
                return remembered((*self._key, "response"), lambda: real_response(*given))
            return best_response(problem.scenario, *given[1:])
        except LimitError as error:
            limited = problem.terminal.radio.has_limits  # Its limits may be what is out of reach.
            self._why = ("no optimum: " if limited else "past the solver's limits: ") + str(error)
            return None

    @cached_property
    def optimum(self) -> tuple[float, str] | tuple[None, None]:
        """The cost of `best`, and its kind."""
        if self.best is None:
            return None, None
        if self.problem.replay_length:
            return self._along(self.best.scheduler, self._law).cost, "replayed"
        if isinstance(self.best, RealResponse):
            return self.best.cost, "real"
        return self.best.power, "grid"

    @property
    def needs_rivals(self) -> bool:
        """Whether no optimum bounds a policy, so that a bound and DD stand in."""
        return self.best is None or bool(self.problem.replay_length)

    @cached_property
    def bound(self) -> Bound | None:
        """A bracket's bound for this terminal, or else the clairvoyant one along one path."""
        problem, terminal = self.problem, self._alone.terminals[0]
        bracket = self._given or problem.bracket or cached_bracket(self._scenario, problem.law)
        if bracket and _fits(bracket, problem):
            index = problem.index
            return Bound(
                bracket.terminal_bounds[index], bracket.terminal_bounds_ci95[index], bracket.kind
            )
        try:
            rates = Offline(self._law, 0).run(terminal, self._path)
        except LimitError:
            return None
        carried = queue_along(self._path.arrivals, rates, terminal.deadline)[0]
        curve = self._law.cost_curve(0)
        costs = curve.play(rates, self._path.gains, carried).cost
        if not np.isfinite(costs).all():
            return None
        costs -= terminal.radio.allowance(curve.tariff, 1.0) * self._path.arrivals
        width = terminal_interval(terminal, self._path, costs)
        return Bound(max(float(costs.mean()), 0.0), width, "clairvoyant")

    @cached_property
    def dd(self) -> Evaluation | None:
        """DD under this law, tuned on other draws, or None if its power overflows."""

        def work() -> Evaluation:
            tuned = tune(self._alone, "dd", law=self._law, seed=self._seed)
            return self._along(tuned.schedulers[0], tuned.law)

        traces = self.problem.raw, self.problem.replay_length
        try:
            return remembered((*self._key, "own dd", self._seed, traces), work)
        except LimitError:
            return None

    @property
    def note(self) -> str:
        """Why there is no optimum, and how to get a tighter bound."""
        drawn = self.best is None and not self.problem.replay_length
        loose = drawn and not (self.bound and self.bound.kind == "foresight")
        return self._why + _TIGHTER * loose

    def long_run(self, played: Played, warm_up: int) -> LongRun:
        """What an environment's record shows, without the first slots of it and of each episode.

        Raises:
            InputError: If a wrapper ended the episodes too soon for the buffer to settle, or the
                policy saw ahead.
        """
        problem, terminal = self.problem, self.problem.terminal
        counted, memory = _counted(played, settling_slots(problem), warm_up), memory_slots(terminal)
        path = SamplePath(played.arrivals.ravel(), played.gains.ravel())
        # One long path, on which each episode's last slot empties the buffer.
        last = np.roll(played.ages.ravel() <= 0, -1)
        flushed = played.rates.ravel() + last * played.carried.ravel()
        rows, periods = played.rows[counted], [len(each.series) for each in problem.sources]

        def interval(series: Floats) -> float:
            if problem.replay_length:
                return mean_interval(series, memory, filter(None, periods), rows)
            even = np.ptp(counted.sum(axis=1)) == 0  # Each copy is then a batch of its own.
            return mean_interval(series.reshape(len(counted) if even else 1, -1), memory)

        powers = played.powers[counted]
        costs = powers + terminal.radio.charges(played.lost, played.carried)[counted]
        luck, width, unmet = 0 * powers, interval(costs), 0.0
        if problem.replay_length:
            power = _each_row_once(powers, rows, max(periods))
        else:
            follows = (counted & (np.roll(played.ages, -1, axis=1) > 0)).ravel()
            check_unprophetic(terminal, path, played.carried.ravel(), follows)
            if (tried := self._luck(played, path, flushed)) is not None:
                # A control can cancel all that was seen, and says nothing of an unseen state.
                narrower = math.hypot(
                    interval(costs - tried[counted]), 3 * costs.max() / len(costs)
                )
                luck, width = (tried[counted], narrower) if narrower < width else (luck, width)
            power = float(np.mean(powers - luck))
            unmet = unmet_power(terminal, problem.index, problem.law, path, flushed)
        waits = queue_along(path.arrivals, flushed, terminal.deadline)[1]
        slots = played.arrivals[counted], played.lost[counted], played.carried[counted]
        figures = simulated_figures(terminal, power, powers, *slots, waits, interval)
        own = width if figures.cost == power else interval(powers - luck)
        return LongRun(
            figures, widened(power, own, unmet), widened(figures.cost, width, unmet), len(powers)
        )

    def _luck(self, played: Played, path: SamplePath, rates: Floats) -> Floats | None:
        """A control variate: the real-rate solver's, or the power less the regret."""
        if isinstance(self.best, RealResponse):
            luck = self.best.scheduler.control(self.problem.terminal, path, rates)
            return luck.reshape(played.rates.shape)
        if self.best and self.problem.regret:
            return played.powers - self.best.power - played.regrets
        return None

    @cached_property
    def _path(self) -> SamplePath:
        """One pass of the traces that the environment plays, or else draws."""
        problem = self.problem
        slots, replay = problem.replay_length or _SLOTS, bool(problem.replay_length)
        paths = sample_paths(problem.scenario, slots, self._seed, replay=replay, raw=problem.raw)
        return paths[problem.index]

    def _along(self, scheduler: Scheduler, law: Law) -> Evaluation:
        return simulate(self._alone, [scheduler], law, [self._path], drawn=False)[0]


def settling_slots(problem: TerminalProblem) -> int:
    """The slots after a reset in which the buffer, or a stack of frames, may still be filling."""
    return 20 + 8 * problem.terminal.deadline + problem.terminal.arrivals.repeats


def _fits(bracket: Bracket, problem: TerminalProblem) -> bool:
    usable = bool(bracket.terminal_bounds) and not problem.replay_length
    return usable and is_under(bracket, problem.law)


def _counted(played: Played, settling: int, warm_up: int) -> Bools:
    counted = played.ages >= settling
    counted[:, :warm_up] = False
    if counted.sum() < counted[:, warm_up:].size / 4 or not counted.any():
        raise InputError(
            f"a wrapper ends the episodes after {played.ages.max() + 1} slots or fewer, and the "
            f"long run needs {2 * settling}. End them with Gymnasium's TimeLimit, which is lifted."
        )
    return counted


def _each_row_once(powers: Floats, rows: Ints, period: int) -> float:
    """The mean over the rows of the longest trace, however many copies and laps met each."""
    places = rows % period if period else np.arange(len(rows))
    visits = np.bincount(places)
    return float(np.mean(np.bincount(places, powers)[visits > 0] / visits[visits > 0]))
