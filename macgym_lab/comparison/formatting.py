"""A comparison as tables, and the notes that say how to read them."""

import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from macgym_lab.describe import optimum_caveat, real_caveat
from macgym_lab.output.tables import MISSING, Table, dbm_text, percent, power_text

if TYPE_CHECKING:
    from macgym_lab.comparison.results import Comparison, Row

_MAX_LISTED_SHARES = 6


def comparison_title(comparison: "Comparison") -> str:
    """What to call a comparison.

    Args:
        comparison: Any.

    Returns:
        The scenario's name, and how its traces were played.
    """
    played = ", replayed" if comparison.replay else ", raw" if comparison.raw else ""
    return comparison.scenario.name + played


def leading_gap(row: "Row") -> float | None:
    """The gap that a row is judged by.

    Args:
        row: Any.

    Returns:
        That from the real-rate optimum, or else from the clairvoyant bound, or else the grid's.
    """
    return next((gap for gap in (row.real_gap, row.bound_gap, row.gap) if gap is not None), None)


def decibels(gap: float) -> float:
    """A gap in decibels.

    Args:
        gap: `power / yardstick - 1`.

    Returns:
        Ten times the logarithm of their ratio.
    """
    return 10 * math.log10(1 + gap) if gap > -1 else -math.inf


def comparison_tables(comparison: "Comparison") -> list[Table]:
    """Lay a comparison out. A column with no figure in it is left out.

    Args:
        comparison: Any.

    Returns:
        The schemes that can be run, and then any bounds. The last table carries the notes.
    """
    columns = _columns(comparison)
    titles = {
        False: f"{comparison_title(comparison)}: schemes",
        True: "Bounds, which no real terminal can run",
    }
    tables = []
    for bound, title in titles.items():
        rows = [row for row in comparison.rows if row.bound == bound]
        if rows or not (bound or comparison.rows):
            cells = {heading: list(map(cell, rows)) for heading, cell in columns.items()}
            kept = {heading: own for heading, own in cells.items() if set(own) != {MISSING}}
            lines = [list(line) for line in zip(*kept.values(), strict=True)]
            tables.append(Table(title, list(kept), lines, ("scheme", "method", "note")))
    tables[-1].notes.extend(comparison.notes)
    return tables


def _columns(comparison: "Comparison") -> dict[str, Callable[["Row"], str]]:
    gaps: dict[str, Callable[[Row], str]] = {}
    if comparison.real_optimum is not None:
        gaps["real gap"] = lambda row: percent(row.real_gap)
    if comparison.lower_bound_kind == "clairvoyant":
        gaps["above bound"] = lambda row: percent(row.bound_gap)
        gaps["above DD"] = _above_dd
    if comparison.optimum is not None:
        gaps["grid gap"] = lambda row: percent(row.gap)
    return {
        "scheme": lambda row: row.scheme,
        "power": lambda row: power_text(row.power, row.ci95),
        "dBm": lambda row: dbm_text(row.watts),
        "predicted": lambda row: MISSING if row.predicted is None else f"{row.predicted:.4g}",
        **dict(list(gaps.items())[:1]),
        "dB": _leading_decibels,
        **gaps,
        "method": lambda row: (
            "exact" if row.exact else "played" if comparison.recorded else "simulated"
        ),
        "shares": _shares,
        "note": _note,
    }


def _leading_decibels(row: "Row") -> str:
    gap = leading_gap(row)
    return MISSING if gap is None else f"{round(decibels(gap), 2) + 0.0:+.2f}"


def _above_dd(row: "Row") -> str:
    margin = f" ± {100 * row.dd_gap_ci95:.1f}" if 0 < row.dd_gap_ci95 < 1e4 else ""
    return percent(row.dd_gap, 1) + margin


def _shares(row: "Row") -> str:
    listed = " ".join(f"{share:.0%}" for share in row.shares[:_MAX_LISTED_SHARES])
    return listed + (" ..." if len(row.shares) > _MAX_LISTED_SHARES else "")


def _note(row: "Row") -> str:
    faults = f"{row.outages} OUTAGES, {row.late:g} LATE BITS " if row.outages or row.late else ""
    return faults + row.note


def reading_guide(comparison: "Comparison") -> list[str]:
    """Say what each gap refers to, what bounds what, and how sure the figures are.

    Args:
        comparison: Any.

    Returns:
        A line for each point.
    """
    rows = comparison.rows
    notes = list(_recorded_notes(comparison) if comparison.recorded else _drawn_notes(comparison))
    if comparison.lower_bound_kind == "clairvoyant":
        bound = power_text(comparison.lower_bound, comparison.lower_bound_ci95)
        reach = "on these slots" if comparison.recorded else "in the long run"
        notes.append(
            f"above bound: from the clairvoyant bound, {bound}. No scheduler under any fixed law "
            f"spends less {reach}, even one that knows the future. The optimum may be well above."
        )
    if comparison.scenario.link:
        notes.append("power is in units of the noise power, and dBm gives it as transmitted.")
    if comparison.solution:
        notes += optimum_caveat(comparison.solution)
    if comparison.real:
        notes += real_caveat(comparison.real)
    played = [row for row in rows if not row.exact]
    if played:
        notes.append(
            f"{'Rows' if comparison.recorded else 'Simulated schemes'} share the same "
            f"{comparison.slots:,} slots; ± is a 95% interval."
        )
    if any(math.isinf(row.ci95) for row in played):
        notes.append("Where there is no ±, the slots are too few or too correlated to give one.")
    if rows:
        outages, late = sum(row.outages for row in rows), sum(row.late for row in rows)
        notes.append(f"In simulation, all rows together: {outages} outages, {late:g} late bits.")
    return notes


def _drawn_notes(comparison: "Comparison") -> Iterator[str]:
    if comparison.real:
        yield (
            f"real gap: from the optimum at real rates, {comparison.real.power:.7g}. No scheme "
            f"that terminals can run spends less than {comparison.real.lower_bound:.7g}."
        )
    if comparison.optimum is not None:
        cost = comparison.grid_cost
        yield (
            f"grid gap: from the optimum on the grid of step {comparison.scenario.step:g}, "
            f"{comparison.optimum:.7g}."
            + ("" if cost is None else f" The grid costs {percent(cost, 1)}.")
            + " Real rates off the grid can fairly beat it."
        )


def _recorded_notes(comparison: "Comparison") -> Iterator[str]:
    if comparison.raw:
        yield (
            "Schemes were fitted and tuned on the first half of each trace, and played on the "
            "second half, unrounded."
        )
    if any(row.predicted is not None for row in comparison.rows):
        yield "predicted: what the scheme spends on the model that was fitted to the first halves."
    optima = {"real gap": comparison.real_optimum, "grid gap": comparison.optimum}
    if gaps := [name for name, optimum in optima.items() if optimum is not None]:
        yield (
            f"{' and '.join(gaps)}: from what the model's optimal scheme spent on the traces. That "
            "is no bound on a trace, so a gap can fairly be negative."
        )
