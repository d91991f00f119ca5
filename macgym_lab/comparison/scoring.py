"""Scoring schemes, saved runs and the user's own schedulers against the yardsticks in reach."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import baselines
from baselines import Scheme
from macgym import Evaluation, InputError, Law, LimitError, Scenario, SharedLaw, Solution, solve
from macgym.errors import located, unknown
from macgym.scenario import ScenarioLike
from macgym.scheduling.dd import check_beta
from macgym.solver import RealSolution, real_law, real_reachable
from macgym.solver.real.search import check_states
from macgym.solver.solution import relative_gap
from macgym_lab.comparison.arena import Arena, Played
from macgym_lab.comparison.formatting import decibels, reading_guide
from macgym_lab.comparison.own_rows import OwnRow, own_row, saved_run
from macgym_lab.comparison.results import Comparison, Row
from macgym_lab.output.console import Update

#: The row of the clairvoyant bound, which is no scheme: it has no schedulers.
CLAIRVOYANT = "clairvoyant"
_REAL_OPTIMAL = "real-optimal"
_AT_REAL_RATES = "at real rates"


def compare(
    scenario: ScenarioLike,
    extra: Mapping[str, OwnRow] | None = None,
    *,
    schemes: Sequence[str] | None = None,
    runs: Sequence[str | os.PathLike[str]] = (),
    replay: bool = False,
    raw: bool = False,
    slots: int | None = None,
    seed: int = 0,
    beta: float | None = None,
    time_limit: float | None = None,
    grid: bool = True,
    real: bool = True,
    progress: Update | None = None,
) -> Comparison:
    """Score schemes side by side, on the same draws.

    No scenario is too large. A scheme that needs a solver past its limits is left out with a note,
    and without an optimum the rows are measured from the clairvoyant bound and from tuned DD.

    Args:
        scenario: A `Scenario`, a built-in name or a path.
        extra: Rows of your own, by name. Each is a `Scheme`, which brings its law; or one
            scheduler for all terminals, or a list with one each, under the grid's optimal law
            (the real-rate law where the grid has none); or a list of what `macgym.score` gave
            for each terminal.
        schemes: Names from `baselines.SCHEMES`, and "clairvoyant". By default all of them.
        runs: Folders of saved runs.
        replay: Play the rounded traces in order.
        raw: Fit and tune on the first half of each trace, and play the second, unrounded.
        slots: The length of the simulation. By default a million slots, fewer past two terminals,
            or all of the traces.
        seed: Picks the draws, and the separate ones that schemes are tuned on.
        beta: DD's. By default the best of a sweep.
        time_limit: Seconds for the search on the grid, in place of a fixed amount of work.
        grid: False spares the solve on the grid, and leaves `gap` None.
        real: False spares the solve at real rates where the grid has an optimum, and leaves
            `real_gap` None.
        progress: Called with the rows done, their number, and what is being worked on.

    Returns:
        The rows and their yardsticks.

    Raises:
        InputError: For an unknown scheme, a run or row that does not fit the scenario, or
            `replay` or `raw` without a trace.
    """
    known = [*baselines.SCHEMES, CLAIRVOYANT]
    names = known if schemes is None else list(dict.fromkeys(schemes))
    for name in set(names) - set(known):
        raise unknown("scheme", name, known)
    if beta is not None:
        check_beta(beta)
    if not (names or runs or extra):
        raise InputError("there is nothing to compare")
    arena = Arena(Scenario.load(scenario), slots, seed, replay, raw)
    own: dict[str, Scheme | Evaluation] = {
        f"run {os.path.normpath(folder)}": saved_run(folder, arena) for folder in runs
    }
    rows: list[Row] = []

    def report(stage: str) -> None:
        if progress:
            progress(len(rows), len(names) + len({*own, *(extra or {})}), stage)

    judge = _Judge(arena, beta)
    if grid and not raw:
        report("solving on the grid")
        judge.solve_on_grid(time_limit)
    wants_real = real or _REAL_OPTIMAL in names or not judge.solution
    if wants_real:
        judge.solve_at_real_rates(report)
    report("measuring the yardsticks")
    judge.measure_yardsticks(wants_real)
    for name, given in (extra or {}).items():
        with located(name):
            own[name] = own_row(given, arena, judge.default_law)
    left_out: dict[str, list[str]] = {}
    for name in names:
        report(name)
        try:
            rows.append(judge.named_row(name))
        except LimitError as error:
            said = str(error) in judge.reasons.values()
            why = "past the solver's limits" if said else str(error).removesuffix(".")
            left_out.setdefault(why, []).append(name)
    for name, entry in own.items():
        report(name)
        with located(name):
            rows.append(judge.own_row(name, entry))
    return judge.comparison(sorted(rows, key=lambda row: row.bound), left_out)


class _Judge:
    """Finds the yardsticks that are in reach, and measures each row against them."""

    def __init__(self, arena: Arena, beta: float | None) -> None:
        self.arena, self.beta = arena, beta
        self.solution: Solution | None = None
        self.real: RealSolution | None = None
        #: Why the optimum of each kind of rates is missing.
        self.reasons: dict[str, str] = {}
        self.optimum: float | None = None
        self.real_optimum: float | None = None
        #: Where no optimum bounds the rows, the clairvoyant bound and tuned DD stand in.
        self.bound: Evaluation | None = None
        self.dd: Played | None = None
        self._played: dict[str, tuple[Scheme, Played]] = {}

    def solve_on_grid(self, time_limit: float | None) -> None:
        try:
            self.solution = solve(self.arena.model, time_limit=time_limit, interruptible=False)
        except LimitError as error:
            self.reasons["on the grid"] = str(error)

    def solve_at_real_rates(self, report: Callable[[str], None]) -> None:
        scenario = self.arena.model
        try:
            if not real_reachable(scenario):
                check_states(scenario.terminals, scenario.source)
                raise LimitError(
                    "there are too many states or terminals to solve in passing. "
                    "`macgym solve --rates real` takes the time."
                )
            self.real = solve(
                scenario,
                rates="real",
                interruptible=False,
                progress=lambda stage, power, bound: report(f"{stage}, {bound:.6g} to {power:.6g}"),
            )
        except LimitError as error:
            self.reasons[_AT_REAL_RATES] = str(error)

    def measure_yardsticks(self, wants_real: bool) -> None:
        if wants_real and (self.arena.recorded or not self.real):
            self.bound = self.arena.clairvoyant
            with suppress(LimitError):
                self.dd = self._play("dd")[1]
        self.optimum = self._optimum(self.solution, "optimal")
        self.real_optimum = self._optimum(self.real, _REAL_OPTIMAL)

    def _optimum(self, solution: Solution | RealSolution | None, name: str) -> float | None:
        if solution and self.arena.recorded:
            return self._play(name)[1].evaluation.power
        return solution.power if solution else None

    def default_law(self) -> Law:
        return self.solution.law if self.solution else real_law(self.arena.model)

    def _play(self, name: str) -> tuple[Scheme, Played]:
        if name not in self._played:
            arena = self.arena
            scheme = baselines.build(
                name,
                arena.model,
                beta=self.beta,
                seed=arena.seed,
                solution=self.solution,
                raw=arena.raw,
            )
            self._played[name] = scheme, self._score(scheme)
        return self._played[name]

    def _score(self, scheme: Scheme) -> Played:
        # Beside a grid's optimum, whole layers and TDMA keep the released figure of each seed.
        plain = self.solution is not None and not isinstance(scheme.law, SharedLaw)
        control = self.real.schedulers if self.real and not plain else None
        return self.arena.play(scheme, control, paired=self.bound is not None)

    def named_row(self, name: str) -> Row:
        if name == _REAL_OPTIMAL and not self.real:
            raise LimitError(self.reasons[_AT_REAL_RATES])
        if name == CLAIRVOYANT:
            where = " on these slots" if self.arena.recorded else ""
            note = f"bounds every scheduler and fixed law{where}"
            return self._row(name, Played(self.arena.clairvoyant), True, note)
        scheme, played = self._play(name)
        note = scheme.note
        if name == "optimal" and self.solution:
            note = "the grid's optimum" if self.solution.proved else "best found on the grid"
        row = self._row(name, played, scheme.bound, note)
        return replace(row, predicted=scheme.predicted if self.arena.recorded else None)

    def own_row(self, name: str, entry: Scheme | Evaluation) -> Row:
        if isinstance(entry, Evaluation):
            return self._row(name, Played(entry), False, "played in its own environments")
        return self._row(name, self._score(entry), entry.bound, entry.note)

    def _row(self, name: str, played: Played, bound: bool, note: str) -> Row:
        result, link = played.evaluation, self.arena.scenario.link

        def gap_from(yardstick: float | None) -> float | None:
            return None if yardstick is None else relative_gap(result.power, yardstick)

        gap = gap_from(self.optimum)
        return Row(
            scheme=name,
            power=result.power,
            gap=gap,
            gap_db=None if gap is None else decibels(gap),
            exact=result.exact,
            ci95=result.ci95,
            bound=bound,
            shares=tuple(power / (result.power or 1) for power in result.terminal_powers),
            outages=result.outages,
            late=result.late,
            note=note,
            real_gap=gap_from(self.real_optimum),
            bound_gap=gap_from(self.bound.power if self.bound else None),
            dd_gap=gap_from(self.dd.evaluation.power if self.dd else None),
            dd_gap_ci95=self.arena.ratio_interval(played, self.dd) if self.dd else math.inf,
            watts=link.watts(result.power) if link else None,
        )

    def comparison(self, rows: list[Row], left_out: Mapping[str, list[str]]) -> Comparison:
        arena = self.arena
        bound: tuple[float | None, str | None, float] = None, None, math.inf
        if self.bound:
            bound = self.bound.power, CLAIRVOYANT, self.bound.ci95
        elif self.real:
            bound = self.real.lower_bound, "real", 0.0
        elif self.solution and not arena.recorded:
            bound = self.solution.lower_bound, "grid", 0.0
        found = Comparison(
            *(self.solution, self.optimum, rows, arena.slots, arena.seed, arena.replay, []),
            *(arena.scenario, self.real, self.real_optimum, *bound, arena.raw),
        )
        found.notes.extend(reading_guide(found))
        found.notes.extend(f"No optimum {kind}: {why}" for kind, why in self.reasons.items())
        found.notes.extend(
            f"Left out: {', '.join(names)} ({why})." for why, names in left_out.items()
        )
        return found
