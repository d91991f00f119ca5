"""Scenarios, laws and schedulers in readable form."""

from dataclasses import dataclass

import numpy as np

from macgym import Scenario, Solution, StackLaw, TableScheduler
from macgym.scenario import Distribution
from macgym.scoring.chain import draw_probabilities, occupancy, transition_matrix
from macgym.support.arrays import Floats
from macgym_lab.tables import Table, percent

OFF_GRID_NOTE = "Real rates off the grid can fairly beat the grid's optimum."
_MAX_LISTED_LAYERS = 60


def reading_notes(scenario: Scenario) -> list[str]:
    """What was read from traces, and what was adjusted on the way."""
    lines = [f"note: {note}" for note in scenario.notes]
    for index, terminal in enumerate(scenario.terminals):
        for key, report in terminal.trace_reports().items():
            place = f"terminal {index} {key}"
            blank = f", {report.blank:,} blank" if report.blank else ""
            slots = (
                f", {report.slots:,} slots" if report.slots != report.rows - report.skipped else ""
            )
            lines.append(
                f"{place}: read {report.source}: {report.rows:,} rows, {report.skipped:,} "
                f"skipped{blank}{slots}, "
                f"mean {report.mean:,.7g}, peak {report.peak:,.7g}; rounding to {report.levels} "
                "levels added "
                f"{percent(report.rounding_added, 1)} to the mean "
                f"{'of 1/gain' if key == 'gain' else 'arrival'}"
            )
            lines += [f"note: {place}: {note}" for note in report.notes]
            if report.correlated:
                lines.append(
                    f"warning: {place}: the lag-1 correlation is {report.correlation:.2f}, so the "
                    "histogram's optimum is no bound on replay"
                )
    return lines


def values_text(distribution: Distribution) -> str:
    values = [f"{value:.4g}" for value in distribution.values]
    if np.ptp(distribution.probabilities) > 1e-12:
        values = [
            f"{value} ({chance:.3g})"
            for value, chance in zip(values, distribution.probabilities, strict=True)
        ]
    return ", ".join(values)


def scenario_table(scenario: Scenario) -> Table:
    rows = [
        [
            str(index),
            values_text(each.arrivals),
            values_text(each.gain),
            str(each.deadline),
            f"{each.weight:g}",
        ]
        for index, each in enumerate(scenario.terminals)
    ]
    headings = ["terminal", "arrivals", "gain", "deadline", "weight"]
    title = f"Terminals, on a grid of step {scenario.step:g}"
    return Table(title, headings, rows, ("arrivals", "gain"), reading_notes(scenario))


def optimum_caveat(solution: Solution) -> list[str]:
    if solution.proved:
        return []
    return [
        f"The best power found, {solution.power:.7g}, is not proved optimal: the lower bound is "
        f"{solution.lower_bound:.7g}. `macgym solve --time-limit` searches longer."
    ]


def layers_table(law: StackLaw) -> Table:
    sent, rows = [0.0] * len(law.curves), []
    for terminal, bottom, top in law.layers[:_MAX_LISTED_LAYERS]:
        rates = f"{sent[terminal]:.6g} to {sent[terminal] + top - bottom:.6g}"
        sent[terminal] += top - bottom
        rows.append(
            [
                f"{bottom:.6g} to {top:.6g}",
                str(terminal),
                rates,
                f"{law.received(terminal, sent[terminal]):.6g}",
            ]
        )
    hidden = len(law.layers) - len(rows)
    notes = [f"{hidden} more layers lie above; --json lists them all."] if hidden else []
    headings = ["sum-rate", "terminal", "its rates", "its received power at the top"]
    return Table("Layers, from the bottom up", headings, rows, notes=notes)


@dataclass(frozen=True)
class RateGrid:
    """A scheduler's rates by gain, carried buffer and arrival, for the buffers met most often."""

    carried: list[str]
    rates: Floats
    omitted: int


def rate_grid(scheduler: TableScheduler, max_rows: int) -> RateGrid:
    space, terminal = scheduler.space, scheduler.space.terminal
    shown = np.arange(space.carried_count)
    if space.carried_count > max_rows:
        shares = occupancy(
            transition_matrix(space.successors(scheduler.table), draw_probabilities(terminal))
        )
        shown = np.argsort(-shares, kind="stable")[: min(max_rows, np.count_nonzero(shares))]
    buffers = space.describe(shown)[0][:, :-1]
    order = sorted(range(len(shown)), key=lambda row: buffers[row].tolist())
    labels = [" ".join(f"{bits:g}" for bits in buffers[row]) or "-" for row in order]
    rates = scheduler.table[:, :, shown[order]].transpose(0, 2, 1) * terminal.step
    return RateGrid(labels, rates, space.carried_count - len(shown))


def scheduler_table(scheduler: TableScheduler, index: int, max_rows: int) -> Table:
    terminal, grid = scheduler.space.terminal, rate_grid(scheduler, max_rows)
    rows = [
        [f"{gain:.4g}", carried, *(f"{rate:g}" for rate in rates)]
        for gain, table in zip(terminal.gain.values, grid.rates, strict=True)
        for carried, rates in zip(grid.carried, table, strict=True)
    ]
    headings = ["gain", "carried over", *(f"+{arrival:g}" for arrival in terminal.arrivals.values)]
    notes = (
        [f"{grid.omitted:,} buffers that are met less often or never are left out."]
        if grid.omitted
        else []
    )
    title = f"Terminal {index}: the rate, by bits carried over (most urgent first) and new arrival"
    return Table(title, headings, rows, notes=notes)
