"""The first suite's scores, and the cell suite's gaps."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator, PercentFormatter

from macgym_lab.plots import COLOURS, colour, panels, plain
from macgym_lab.suite.cell_agents import checkpoints
from macgym_lab.suite.gaps import AgentGaps, CellResult
from macgym_lab.suite.results import SCORES, SuiteResult

#: Scores below this are drawn at it, so that one failure does not squeeze the rest together.
_FLOOR = -1.0
#: Likewise gaps above this.
_CEILING = 30.0
_STYLES = {
    "trained": ("o", COLOURS[0], 0.0),
    "untrained": ("s", "#999999", 0.22),
    "tuned DD": ("D", COLOURS[1], -0.22),
}


def suite_figure(result: SuiteResult) -> Figure:
    """An agent's scores beside its untrained self and tuned DD.

    Args:
        result: What `run_suite` returned.

    Returns:
        A line for each task, with a dot for each seed, and one for the interquartile means.
    """
    figure, (axes,) = panels(1, 7.5, 2.1 + 0.38 * len(result.tasks))
    for label in SCORES:
        _draw_scores(axes, result, label)
    names = [each.task.name + (" *" if each.tuned else "") for each in result.tasks]
    names = [
        name + (" (1: a bound)" if each.best_kind not in ("real", None) else "")
        for name, each in zip(names, result.tasks, strict=True)
    ]
    axes.set_yticks([*range(len(names)), len(names) + 0.4], [*names, "interquartile mean"])
    axes.set_ylim(len(names) + 1, -0.6)
    axes.axhline(len(names) - 0.3, color="#888888", lw=0.6)
    for score in (0, 1):
        axes.axvline(score, color="black", lw=0.8, zorder=1)
    hidden = (
        f"; ◀ is below {_FLOOR:g}" if any(line.get_marker() == "<" for line in axes.lines) else ""
    )
    tuned = "; * was tuned on" if any(each.tuned for each in result.tasks) else ""
    axes.set_xlabel(f"score: 0 is the robust scheduler, 1 the optimum at real rates{hidden}{tuned}")
    axes.set_title(plain(f"{result.agent} on the suite"))
    if axes.get_legend_handles_labels()[0]:
        figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return figure


def _draw_scores(axes: Any, result: SuiteResult, label: str) -> None:
    marker, shade, shift = _STYLES[label]
    points = [
        (score, place + shift)
        for place, each in enumerate(result.tasks)
        for seed in each.seeds
        if (score := getattr(seed, SCORES[label])) is not None
    ]
    mean, width = result.overall(SCORES[label])
    if mean is not None:
        points.append((mean, len(result.tasks) + 0.4 + shift))
        if math.isfinite(width):
            ends = np.clip([mean - width, mean + width], _FLOOR, 1.5)
            axes.plot(ends, [points[-1][1]] * 2, color=shade, lw=1.5)
    if points:
        scores, places = np.transpose(points)
        low = scores < _FLOOR
        style = {"color": shade, "ms": 5, "alpha": 0.75, "mew": 0}
        axes.plot(scores[~low], places[~low], marker, label=label, **style)
        if low.any():
            axes.plot(np.full(low.sum(), _FLOOR), places[low], "<", **style)


def gap_figure(result: CellResult) -> Figure:
    """The agents' gaps over steps, and on each task.

    Args:
        result: What `run_suite` returned for the cell suite.

    Returns:
        The interquartile means with their intervals, beside a dot for each task and seed.
    """
    figure, (curves, tasks) = panels(2, 6, 5)
    first, count = result.agents[0], len(result.agents)
    for place, own in enumerate(result.ranked):
        style = {"color": colour(place), "marker": "osD^vP*hp"[place % 9], "ms": 4}
        style |= {"ls": "--", "mfc": "white"} if place >= len(COLOURS) else {}
        _draw_gaps(curves, tasks, own, 0.7 * (place + 0.5) / count - 0.35, style)
    steps = checkpoints(first.budget)
    curves.set_xscale("log")
    curves.set_xticks(steps, [f"{each:,}" for each in steps])
    curves.set(xlabel="steps played", title="Interquartile mean, with its 95% interval")
    curves.set_ylabel("gap from the certified bound")
    tasks.set_yticks(range(len(first.tasks)), [each.task.name for each in first.tasks])
    tasks.set(
        ylim=(len(first.tasks) - 0.5, -0.5), title=f"Each seed, within {first.budget:,} steps"
    )
    cut = f"; {_CEILING:.0%} stands for any more" * bool(tasks.dataLim.x1 >= _CEILING)
    tasks.set_xlabel(f"gap; a cross misses a limit{cut}")
    tasks.set_xscale("symlog", linthresh=0.02)
    curves.set_yscale("symlog", linthresh=0.02)
    for axis in (tasks.xaxis, curves.yaxis):
        high = 1.3 * max(axis.get_data_interval()[1], 0.02)
        ticks = [0, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, _CEILING]
        axis.set_ticks([tick for tick in ticks if tick <= high])
        axis.set_view_interval(np.clip(axis.get_data_interval()[0], -0.02, 0), high, True)
        axis.set_major_formatter(PercentFormatter(1, 0))
    for axis in (tasks.xaxis, curves.xaxis, curves.yaxis):
        axis.set_minor_locator(NullLocator())
    figure.legend(loc="outside lower center", ncols=min(count, 9), frameon=False, fontsize=9)
    return figure


def _draw_gaps(curves: Any, tasks: Any, own: AgentGaps, shift: float, style: Any) -> None:
    steps = checkpoints(own.budget)
    means, widths = np.array([own.overall(each) for each in steps], float).T
    curves.plot(steps, np.minimum(means, _CEILING), label=plain(own.agent), **style)
    widths[np.isinf(widths) | (means > _CEILING)] = np.nan
    ends = np.minimum([means - widths, means + widths], _CEILING)
    curves.fill_between(steps, *ends, color=style["color"], alpha=0.15, lw=0)
    for place, each in enumerate(own.tasks):
        for last in (seed.curve[-1] for seed in each.seeds):
            mark = {} if last.meets_limits else {"marker": "x", "ms": 6}
            tasks.plot(min(last.gap, _CEILING), place + shift, alpha=0.8, **style | mark)
