"""The suite's scores."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from macgym_lab.plots import COLOURS, panels, plain
from macgym_lab.suite.results import SCORES, SuiteResult

#: Scores below this are drawn at it, so that one failure does not squeeze the rest together.
_FLOOR = -1.0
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
        name + (" (1: a bound)" if each.best_kind == "clairvoyant" else "")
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
    marker, colour, shift = _STYLES[label]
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
            axes.plot(ends, [points[-1][1]] * 2, color=colour, lw=1.5)
    if points:
        scores, places = np.transpose(points)
        low = scores < _FLOOR
        style = {"color": colour, "ms": 5, "alpha": 0.75, "mew": 0}
        axes.plot(scores[~low], places[~low], marker, label=label, **style)
        if low.any():
            axes.plot(np.full(low.sum(), _FLOOR), places[low], "<", **style)
