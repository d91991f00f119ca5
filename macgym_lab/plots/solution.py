"""Pictures of a law and its schedulers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from macgym import Solution, TableScheduler
from macgym_lab.describe import rate_grid
from macgym_lab.plots import colour, panels

_MAX_PICTURED = 6
_HEAT_ROWS = 18


def law_figure(solution: Solution) -> Figure:
    figure, (stack, curves) = panels(2)
    draw_stack(stack, solution)
    for index, terminal in enumerate(solution.scenario.terminals[:_MAX_PICTURED]):
        if terminal.peak_units:
            rates = np.linspace(0, terminal.arrivals.largest, 241)[8:]
            powers = solution.law.power(index, rates, terminal.gain.largest)
            curves.semilogy(
                rates,
                powers,
                color=colour(index),
                label=f"terminal {index}, gain {terminal.gain.largest:.3g}",
            )
    curves.set(
        xlabel="rate (bits per channel use)",
        ylabel="transmit power",
        title="What each terminal pays",
    )
    if curves.lines:
        curves.legend(frameon=False)
    return figure


def draw_stack(axes: Any, solution: Solution) -> None:
    """A column for each terminal, filled where it owns the sum-rate axis."""
    terminals = solution.scenario.terminals
    filled = [0.0] * len(terminals)
    for owner, bottom, top in solution.law.layers:
        needed = min(max(terminals[owner].arrivals.largest - filled[owner], 0), top - bottom)
        axes.bar(owner, top - bottom, 0.7, bottom, color=colour(owner), alpha=0.25)
        axes.bar(owner, needed, 0.7, bottom, color=colour(owner))
        filled[owner] += top - bottom
    shown = 1.3 * sum(terminal.arrivals.largest for terminal in terminals)
    axes.set_ylim(0, min(shown, sum(filled)) or 1)
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes.grid(False, axis="x")
    axes.set(
        xlabel="terminal (pale: rates above its largest arrival)",
        ylabel="sum-rate (a layer at x costs $4^x$)",
        title="The law: a stack of layers",
    )


def schedulers_figure(schedulers: Sequence[TableScheduler]) -> Figure:
    """A heat map for each of the first few terminals, at its worst and best gain."""
    maps = [
        (index, scheduler, gain)
        for index, scheduler in enumerate(schedulers)
        for gain in sorted({0, scheduler.space.shape[0] - 1})
    ][:_MAX_PICTURED]
    figure, row = panels(len(maps), 3.2, 4.6)
    for axes, each in zip(row, maps, strict=True):
        draw_scheduler(axes, *each)
    return figure


def draw_scheduler(axes: Any, index: int, scheduler: TableScheduler, gain: int) -> None:
    terminal, grid = scheduler.space.terminal, rate_grid(scheduler, _HEAT_ROWS)
    top = grid.rates.max() or 1
    axes.imshow(grid.rates[gain], cmap="Blues", vmin=0, vmax=top, aspect="auto")
    for (row, column), rate in np.ndenumerate(
        grid.rates[gain] if len(terminal.arrivals) <= 8 else np.empty((0, 0))
    ):
        axes.text(
            column,
            row,
            f"{rate:.3g}",
            ha="center",
            va="center",
            size=8,
            color="w" if rate > 0.6 * top else "k",
        )
    ticks = range(0, len(terminal.arrivals), len(terminal.arrivals) // 9 + 1)
    axes.set_xticks(ticks, [f"{terminal.arrivals.values[tick]:g}" for tick in ticks], size=8)
    axes.set_yticks(range(len(grid.carried)), grid.carried, size=8)
    axes.grid(False)
    axes.set(
        xlabel="new arrival",
        ylabel="carried over" + (" (the most frequent)" if grid.omitted else ""),
    )
    axes.set_title(f"Rates of terminal {index}, gain {terminal.gain.values[gain]:.3g}", size=10)
