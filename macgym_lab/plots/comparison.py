"""A comparison as a bar chart."""

import math
from typing import Any

from matplotlib.figure import Figure

from macgym_lab.comparison import Comparison, Row
from macgym_lab.comparison.formatting import comparison_title, decibels, leading_gap
from macgym_lab.output.tables import percent
from macgym_lab.plots import COLOURS, panels, plain


def comparison_figure(comparison: Comparison) -> Figure:
    """A comparison's gaps.

    Args:
        comparison: Any.

    Returns:
        A titled bar chart.
    """
    figure, (axes,) = panels(1, 7.5, 1.6 + 0.3 * len(comparison.rows))
    draw_gaps(axes, comparison)
    axes.set_title(plain(comparison_title(comparison)))
    return figure


def draw_gaps(axes: Any, comparison: Comparison) -> None:
    """Draw a bar for each row: its distance from the best yardstick that the comparison has.

    Args:
        axes: Matplotlib's.
        comparison: Any.
    """
    rows = sorted(comparison.rows, key=lambda row: (row.bound, row.power))
    how = "played" if comparison.recorded else "simulated"
    sure = any(0 < row.ci95 < math.inf for row in rows if not row.bound)
    kinds = {
        "exact": COLOURS[0],
        how + (", with its 95% interval" if sure else ""): COLOURS[5],
        "bound: no terminal can run it": "#bbbbbb",
    }
    for kind, (label, fill) in enumerate(kinds.items()):
        own = {place: row for place, row in enumerate(rows) if _kind(row) == kind}
        if own:
            gaps = [leading_gap(row) for row in own.values()]
            lengths = [decibels(gap) if gap and gap > -1 else 0.0 for gap in gaps]
            errors = [_error(row) for row in own.values()]
            bars = axes.barh(
                list(own), lengths, color=fill, xerr=errors, label=label, error_kw={"lw": 0.8}
            )
            axes.bar_label(bars, [percent(gap, 1) for gap in gaps], padding=3, fontsize=8)
    axes.set_yticks(range(len(rows)), [_name(row, comparison) for row in rows])
    axes.axvline(0, color="black", lw=0.8)
    axes.use_sticky_edges = False
    axes.margins(x=0.22, y=0.02)
    axes.invert_yaxis()
    axes.grid(False, axis="y")
    axes.set_xlabel(f"power above {_yardstick(comparison)} (dB)")
    if rows:
        axes.legend(fontsize=8, frameon=False, loc="upper right")


def _kind(row: Row) -> int:
    return 2 if row.bound else int(not row.exact)


def _error(row: Row) -> float:
    return decibels(row.ci95 / row.power) if row.power and math.isfinite(row.ci95) else 0.0


def _name(row: Row, comparison: Comparison) -> str:
    if row.scheme == "optimal" and comparison.solution:
        return "optimal on the grid" if comparison.solution.proved else "best found on the grid"
    return plain(row.scheme[-36:])


def _yardstick(comparison: Comparison) -> str:
    if comparison.real_optimum is not None:
        return "real-optimal" if comparison.recorded else "the optimum at real rates"
    if comparison.lower_bound_kind == "clairvoyant":
        return "the clairvoyant bound"
    return "the grid's optimum"
