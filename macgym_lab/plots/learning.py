"""Learning curves."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from agents import Run
from agents.loops.online import OnlineResult
from macgym import Scenario
from macgym_lab.comparison import compare
from macgym_lab.plots import COLOURS, panels, plain
from macgym_lab.tables import percent

#: Within this many per cent of zero the gap's axis is linear, so that 0 and below can be shown.
_LINEAR_PERCENT = 0.1


def learning_figure(runs: Sequence[Run]) -> Figure:
    figure, (axes,) = panels(1, 6.8, 4.4)
    draw_learning(axes, runs)
    axes.set_title(plain(f"{runs[0].scenario.name}: {runs[0].settings.agent}"))
    return figure


def draw_learning(axes: Any, runs: Sequence[Run]) -> None:
    curve = runs[0].curve
    gaps = [[100 * point.gap for point in run.curve] for run in runs]
    _draw_seeds(axes, [point.steps for point in curve], gaps, runs[0].settings.agent)
    _mark_references(axes, runs[0].scenario)
    _gap_axis(axes, all(point.exact for point in curve))
    axes.set_xlabel("steps for each terminal")
    axes.xaxis.set_major_formatter(lambda steps, _: f"{steps / 1000:g}k" if steps else "0")


def online_figure(
    title: str, results: Sequence[OnlineResult], scenario: Scenario, switch_at: int | None
) -> Figure:
    figure, (gap, regret) = panels(2)
    slots = [point.slot for point in results[0].curve]
    _draw_seeds(
        gap,
        slots,
        [[100 * point.gap for point in each.curve] for each in results],
        "current schedulers",
    )
    _draw_seeds(
        regret, slots, [[point.regret for point in each.curve] for each in results], "regret"
    )
    for axes in (gap, regret):
        axes.set_xlabel("slot")
        if switch_at:
            axes.axvline(switch_at, color=COLOURS[6], ls=":", label="switch")
    if not switch_at:
        gap.set_xscale("log")
        _mark_references(gap, scenario)
    _gap_axis(gap, all(point.exact for point in results[0].curve))
    regret.set_ylabel("cumulative regret")
    figure.suptitle(plain(title))
    return figure


def _draw_seeds(
    axes: Any, along: Sequence[int], curves: Sequence[Sequence[float]], label: str
) -> None:
    if len(curves) > 1:
        axes.plot(along, np.transpose(curves), color=COLOURS[0], alpha=0.25, lw=0.8)
        label += f", median of {len(curves)} seeds"
    axes.plot(along, np.median(curves, axis=0), color=COLOURS[0], lw=2, label=label)


def _mark_references(axes: Any, scenario: Scenario) -> None:
    comparison = compare(scenario, schemes=["iteropt", "dd"])
    iteropt, dd = comparison.rows
    label = f"IterOpt, {percent(iteropt.gap, 1)}"
    axes.axhline(100 * iteropt.gap, color=COLOURS[1], ls="--", label=label)
    margin = 100 * dd.ci95 / (comparison.optimum or 1)
    label = f"DD, off the grid, {percent(dd.gap, 1)} ± {margin:.1f}"
    axes.axhline(100 * dd.gap, color=COLOURS[2], ls="-.", label=label)


def _gap_axis(axes: Any, exact: bool) -> None:
    axes.set_yscale("symlog", linthresh=_LINEAR_PERCENT, linscale=0.5)
    drawn = np.concatenate(
        [line.get_ydata() for line in axes.lines if line.get_label() != "switch"]
    )
    axes.set_ylim(min(2 * drawn.min(), -_LINEAR_PERCENT / 4), max(2 * drawn.max(), 1))
    axes.yaxis.set_major_formatter("{x:g}%")
    axes.set_ylabel(f"{'exact' if exact else 'simulated'} gap from the optimum")
    axes.legend(fontsize=8, framealpha=0.85, edgecolor="none")
