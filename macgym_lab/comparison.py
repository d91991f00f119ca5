"""Scoring schemes, saved runs and the user's own schedulers side by side."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import baselines
from baselines import Scheme
from baselines.dd import check_beta
from macgym import InputError, LimitError, Scenario, Solution, evaluate, solve
from macgym.errors import located, unknown
from macgym.limits import check_slots
from macgym.scenario import ScenarioLike
from macgym.scheduling.scheduler import SchedulerLike, as_scheduler
from macgym.solver.solution import relative_gap
from macgym_lab.clashes import require_own
from macgym_lab.console import Update, as_text
from macgym_lab.describe import optimum_caveat
from macgym_lab.tables import Table, percent, power_text

_TERMINAL_SLOTS = 2_000_000
_AUDIT_SLOTS = 50_000


@dataclass(frozen=True)
class Row:
    """`shares` are the terminals' fractions of the power. Even exact rows are audited."""

    scheme: str
    power: float
    gap: float
    gap_db: float
    exact: bool
    ci95: float
    bound: bool
    shares: tuple[float, ...]
    outages: int
    late: float
    note: str


@dataclass(frozen=True)
class Comparison:
    """Gaps are against `optimum`: the solver's power or, on replay, that of its scheme replayed."""

    solution: Solution
    optimum: float
    rows: list[Row]
    slots: int
    seed: int
    replay: bool
    notes: list[str]

    def tables(self) -> list[Table]:
        """The schemes that can be run, and then the bounds."""
        headings = ["scheme", "power", "gap", "dB", "method", "shares", "note"]
        name = self.solution.scenario.name + (", replayed" if self.replay else "")
        titles = {False: f"{name}: schemes", True: "Bounds, which no real terminal can run"}
        groups = {
            bound: [_cells(row) for row in self.rows if row.bound == bound] for bound in titles
        }
        tables = [
            Table(titles[bound], headings, rows, ("scheme", "method", "note"))
            for bound, rows in groups.items()
            if rows
        ]
        tables[-1].notes.extend(self.notes)
        return tables

    def to_dict(self) -> dict[str, Any]:
        return {
            "scenario": self.solution.scenario.name,
            "optimum": self.optimum,
            "proved": self.solution.proved,
            "replay": self.replay,
            "slots": self.slots,
            "seed": self.seed,
            "rows": [asdict(row) for row in self.rows],
            "notes": self.notes,
        }

    def csv_rows(self) -> list[dict[str, Any]]:
        rows = []
        for row in map(asdict, self.rows):
            shares = {f"share_{index}": share for index, share in enumerate(row.pop("shares"))}
            rows.append({"scenario": self.solution.scenario.name, **row, **shares})
        return rows

    def __str__(self) -> str:
        return "".join(map(as_text, self.tables()))


def compare(
    scenario: ScenarioLike,
    extra: Mapping[str, Scheme | SchedulerLike | Sequence[SchedulerLike]] | None = None,
    *,
    schemes: Sequence[str] | None = None,
    runs: Sequence[str | os.PathLike[str]] = (),
    replay: bool = False,
    slots: int | None = None,
    seed: int = 0,
    beta: float | None = None,
    time_limit: float | None = None,
    progress: Update | None = None,
) -> Comparison:
    """Score `schemes` (all by default), saved `runs`, and `extra` rows of your own.

    An extra row is one scheduler for all terminals or a list with one each, priced by the optimal
    law; or a `Scheme`, which brings its own law. Simulated rows share their random numbers.
    """
    scenario = Scenario.load(scenario)
    names = baselines.SCHEMES if schemes is None else list(dict.fromkeys(schemes))
    for name in set(names) - set(baselines.SCHEMES):
        raise unknown("scheme", name, baselines.SCHEMES)
    default = (
        scenario.replay_length() if replay else min(_TERMINAL_SLOTS // len(scenario), 1_000_000)
    )
    slots = default if slots is None else slots
    check_slots(slots, len(scenario))
    if beta is not None:
        check_beta(beta)
    own = dict(_saved_runs(scenario, runs))
    solution = solve(scenario, time_limit=time_limit, interruptible=False)
    for name, given in (extra or {}).items():
        if not isinstance(given, Scheme):
            listed = given if isinstance(given, Sequence) else [given] * len(scenario)
            given = Scheme([as_scheduler(each) for each in listed], solution.law)
        own[name] = given
    if not names and not own:
        raise InputError("there is nothing to compare")
    score = partial(evaluate, scenario, seed=seed, replay=replay)
    optimum = (
        score(solution.schedulers, solution.law, slots=slots).power if replay else solution.power
    )
    rows, notes = [], optimum_caveat(solution)
    for done, (name, scheme) in enumerate([*((name, None) for name in names), *own.items()]):
        if progress:
            progress(done, len(names) + len(own), name)
        try:
            scheme = scheme or baselines.build(
                name, scenario, beta=beta, seed=seed, solution=solution
            )
        except LimitError as error:
            notes.append(f"{name} is left out: {error}")
            continue
        with located(name):
            result = audit = score(scheme.schedulers, scheme.law, slots=slots)
            if result.exact:
                audit = score(
                    scheme.schedulers, scheme.law, slots=min(slots, _AUDIT_SLOTS), exact=False
                )
        gap = relative_gap(result.power, optimum)
        shares = tuple(power / (result.power or 1) for power in result.terminal_powers)
        gaps = gap, 10 * math.log10(1 + gap) if gap > -1 else -math.inf
        rows.append(
            Row(
                name,
                result.power,
                *gaps,
                result.exact,
                result.ci95,
                scheme.bound,
                shares,
                audit.outages,
                audit.late,
                scheme.note,
            )
        )
    rows.sort(key=lambda row: row.bound)
    notes = _method_notes(rows, optimum, slots, replay) + notes
    return Comparison(solution, optimum, rows, slots, seed, replay, notes)


def _saved_runs(
    scenario: Scenario, folders: Sequence[str | os.PathLike[str]]
) -> Iterator[tuple[str, Scheme]]:
    for folder in folders:
        require_own("agents")
        from agents import load_run

        run = load_run(folder)
        if not run.schedulers:
            raise InputError(f"{folder} has no checkpoint yet; go on with `macgym train --resume`")
        pairs = zip(run.scenario.terminals, scenario.terminals, strict=False)
        if len(run.scenario) != len(scenario) or not all(a.has_states_of(b) for a, b in pairs):
            raise InputError(
                f"{folder} was trained on {run.scenario.name}, whose terminals, step, deadlines, "
                f"arrivals or gains differ from those of {scenario.name}"
            )
        note = f"{run.settings.agent}, seed {run.settings.seed}"
        note += "" if run.result else f", unfinished at {run.curve[-1].steps:,} steps"
        note += "" if run.scenario.resembles(scenario) else ", trained on other statistics"
        yield f"run {os.path.normpath(folder)}", Scheme(run.schedulers, run.law, note=note)


def _method_notes(rows: list[Row], optimum: float, slots: int, replay: bool) -> list[str]:
    outages, late = sum(row.outages for row in rows), sum(row.late for row in rows)
    notes = [f"In simulation, all rows together: {outages} outages, {late:g} late bits."]
    if not all(row.exact for row in rows):
        notes.append(f"Simulated rows share the same {slots:,} slots; ± is a 95% interval.")
    below = [row.scheme for row in rows if not row.bound and row.power < optimum * (1 - 1e-7)]
    if replay:
        notes.append(
            "Gaps are against the histogram's optimum, replayed. It is no bound on a correlated "
            "trace, nor for real rates off the grid, so a gap can fairly be negative."
        )
    elif below:
        notes.append(
            f"Below the optimum: {', '.join(below)}. The optimum is that of the grid, so real "
            "rates off the grid can fairly beat it; a simulated row can also fall below by chance."
        )
    return notes


def _cells(row: Row) -> list[str]:
    shares = " ".join(f"{share:.0%}" for share in row.shares[:6]) + (
        " ..." if len(row.shares) > 6 else ""
    )
    faults = f"{row.outages} OUTAGES, {row.late:g} LATE BITS " if row.outages or row.late else ""
    method = "exact" if row.exact else "simulated"
    decibels = f"{round(row.gap_db, 2) + 0.0:+.2f}"
    return [
        row.scheme,
        power_text(row.power, row.ci95),
        percent(row.gap),
        decibels,
        method,
        shares,
        faults + row.note,
    ]
