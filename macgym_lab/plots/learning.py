"""Learning curves."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from agents import Result, Run
from agents.loops.online import OnlineResult
from macgym import Scenario
from macgym.solver.solution import relative_gap
from macgym.support.arrays import Floats
from macgym_lab.comparison import compare
from macgym_lab.output.tables import percent
from macgym_lab.plots import COLOURS, panels, plain

#: Within this many per cent of zero the gap's axis is linear, so that 0 and below can be shown.
_LINEAR_PERCENT = 0.1
_LINEAR_SIMULATED_PERCENT = 1.0


def learning_figure(runs: Sequence[Run]) -> Figure:
    """The learning curves of some seeds.

    Args:
        runs: Runs that differ only in their seed.

    Returns:
        A figure of one panel, as `draw_learning` draws it.
    """
    figure, (axes,) = panels(1, 6.8, 4.4)
    draw_learning(axes, runs)
    rates = " at real rates" * (runs[0].settings.rates == "real")
    axes.set_title(plain(f"{runs[0].scenario.name}: {runs[0].settings.agent}{rates}"))
    return figure


def draw_learning(axes: Any, runs: Sequence[Run]) -> None:
    """Draw the gap after each round, beside the untrained agent and tuned DD.

    The gap is from the optimum for the run's kind of rates. Where there is none, the power itself
    is drawn, above the clairvoyant bound.

    Args:
        axes: Matplotlib's.
        runs: Runs that differ only in their seed.
    """
    first, last = runs[0], runs[0].curve[-1]
    on_grid = first.settings.rates == "grid" and last.gap is not None
    gap = last.gap if on_grid else last.real_gap
    optimum = None if gap is None else last.power / (1 + gap)

    def placed(power: float) -> float:
        return power if optimum is None else 100 * relative_gap(power, optimum)

    steps = [point.steps for point in first.curve]
    curves = [[placed(point.power) for point in run.curve] for run in runs]
    _draw_seeds(axes, steps, curves, first.settings.agent)
    if before := [run.result.untrained for run in runs if run.result and run.result.untrained]:
        start = placed(float(np.median(before)))
        axes.plot([0], [start], "o", color=COLOURS[0], mfc="white", label="untrained")
    if first.result and first.result.dd is not None:
        for name, power, style in _yardsticks(first.result, on_grid):
            text = f"{power:.4g}" if optimum is None else percent(placed(power) / 100, 1)
            axes.axhline(placed(power), label=f"{name}, {text}", **style)
    elif on_grid:
        _mark_references(axes, first.scenario)
    if optimum is None:
        _power_axis(axes, first.settings.raw)
    else:
        exact = all(point.exact for point in first.curve)
        _gap_axis(axes, exact, "the grid's" if on_grid else "the real")
    axes.set_xlabel("steps for each terminal")
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))


def _yardsticks(result: Result, on_grid: bool) -> list[tuple[str, float, dict[str, str]]]:
    bound = result.lower_bound if result.lower_bound_kind == "clairvoyant" else None
    lines = [
        ("IterOpt", result.iteropt if on_grid else None, COLOURS[1], "--"),
        ("the grid's optimum", None if on_grid else result.optimum, COLOURS[1], "--"),
        ("tuned DD", result.dd, COLOURS[2], "-."),
        ("the real optimum", result.real_optimum if on_grid else None, COLOURS[6], ":"),
        ("the clairvoyant bound", bound, COLOURS[6], ":"),
    ]
    return [(name, power, {"color": hue, "ls": dash}) for name, power, hue, dash in lines if power]


def online_figure(
    title: str, results: Sequence[OnlineResult], scenario: Scenario, switch_at: int | None
) -> Figure:
    """The gap and the regret of online runs over time.

    Args:
        title: What stands above both panels.
        results: Runs that differ only in their seed.
        scenario: The scenario that they started on.
        switch_at: The slot at which the statistics changed, if they did.

    Returns:
        The figure.
    """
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
    _gap_axis(gap, all(point.exact for point in results[0].curve), "the grid's")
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
    comparison = compare(scenario, schemes=["iteropt", "dd"], real=False)
    styles = {"iteropt": ("IterOpt", COLOURS[1], "--"), "dd": ("tuned DD", COLOURS[2], "-.")}
    for row in comparison.rows:
        if row.gap is not None:
            name, hue, dash = styles[row.scheme]
            axes.axhline(100 * row.gap, color=hue, ls=dash, label=f"{name}, {percent(row.gap, 1)}")


def _drawn(axes: Any) -> Floats:
    return np.concatenate([line.get_ydata() for line in axes.lines if line.get_label() != "switch"])


def _gap_axis(axes: Any, exact: bool, whose: str) -> None:
    linear = _LINEAR_PERCENT if exact else _LINEAR_SIMULATED_PERCENT
    axes.set_yscale("symlog", linthresh=linear, linscale=0.5)
    drawn = _drawn(axes)
    axes.set_ylim(min(2 * drawn.min(), -linear / 4), max(2 * drawn.max(), 1))
    axes.yaxis.set_major_formatter("{x:g}%")
    axes.set_ylabel(f"{'exact' if exact else 'simulated'} gap from {whose} optimum")
    axes.legend(fontsize=8, framealpha=0.85, edgecolor="none")


def _power_axis(axes: Any, raw: bool) -> None:
    drawn = _drawn(axes)
    if drawn.max() > 5 * drawn.min() > 0:
        axes.set_yscale("log")
    axes.set_ylabel("power on the second halves" if raw else "simulated power")
    axes.legend(fontsize=8, framealpha=0.85, edgecolor="none")
