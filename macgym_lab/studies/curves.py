"""Studies that plot several series against one parameter."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

import baselines
from macgym import Scenario, evaluate, solve, tdma_law
from macgym.solver import real_response
from macgym_lab.output.tables import Table, power_text
from macgym_lab.plots import colour, panels

SLOTS = 1_000_000
REAL_TOLERANCE = 1e-3
REAL_OPTIMUM = "optimum, real rates"
_MARKERS = "osD^v<>"


@dataclass(frozen=True)
class Findings:
    rows: list[dict[str, Any]]
    figure: Figure
    tables: list[Table]


class Study(NamedTuple):
    title: str
    about: str
    run: Callable[[], Findings]


@dataclass(frozen=True)
class Point:
    """`proved` is False where the value rests on a best law that the search did not prove."""

    panel: str
    series: str
    x: float
    value: float
    ci95: float = 0.0
    exact: bool = True
    proved: bool = True


def scores(panel: str, x: float, scenario: Scenario, schemes: Mapping[str, str]) -> Iterable[Point]:
    """A point for each scheme, under the label that `schemes` gives it."""
    for name, label in schemes.items():
        scheme = baselines.build(name, scenario)
        score = evaluate(scenario, scheme.schedulers, scheme.law, slots=SLOTS)
        proved = name != "optimal" or solve(scenario, interruptible=False).proved
        yield Point(panel, label, float(x), score.power, score.ci95, score.exact, proved)


def real_optimum(panel: str, x: float, scenario: Scenario) -> Point:
    """The power that the real-rate solver's scheme spends."""
    best = solve(scenario, rates="real", tolerance=REAL_TOLERANCE, interruptible=False)
    return Point(panel, REAL_OPTIMUM, float(x), best.power, proved=best.proved)


def real_tdma(panel: str, x: float, scenario: Scenario) -> Point:
    """Equal time shares, each terminal with its best scheduler at real rates."""
    law = tdma_law(scenario)
    power = sum(
        terminal.weight * real_response(scenario, index, law).power
        for index, terminal in enumerate(scenario.terminals)
    )
    return Point(panel, "TDMA, equal shares", float(x), power)


def findings(
    points: Sequence[Point], x_name: str, y_name: str = "average sum-power", **scales: str
) -> Findings:
    """A figure and a table for each panel. `scales` are matplotlib's, such as yscale="log"."""
    names = list(dict.fromkeys(point.panel for point in points))
    figure, row = panels(len(names), 6.4 if len(names) == 1 else 5.4, 4.2)
    tables = []
    for axes, name in zip(row, names, strict=True):
        own = [point for point in points if point.panel == name]
        _draw(axes, own)
        axes.set(xlabel=x_name, ylabel=y_name, title=name, **scales)
        tables.append(_table(name, x_name, own))
    return Findings([asdict(point) for point in points], figure, tables)


def _draw(axes: Any, points: Sequence[Point]) -> None:
    for index, label in enumerate(dict.fromkeys(point.series for point in points)):
        x, y, error = np.transpose([(p.x, p.value, p.ci95) for p in points if p.series == label])
        style = {"color": colour(index), "marker": _MARKERS[index], "ms": 4, "mfc": "none"}
        axes.errorbar(x, y, error if error.any() else None, label=label, **style)
    if all(point.x.is_integer() for point in points) and len({point.x for point in points}) < 9:
        axes.set_xticks(sorted({point.x for point in points}))
    axes.legend(frameon=False, fontsize=9)


def _table(title: str, x_name: str, points: Sequence[Point]) -> Table:
    labels = list(dict.fromkeys(point.series for point in points))
    cells = {
        (p.x, p.series): power_text(p.value, p.ci95) + ("" if p.proved else " *") for p in points
    }
    rows = [
        [f"{x:.4g}", *(cells.get((x, label), "") for label in labels)]
        for x in dict.fromkeys(p.x for p in points)
    ]
    notes = (
        []
        if all(point.proved for point in points)
        else ["* The best law found; not proved optimal."]
    )
    if REAL_OPTIMUM in labels:
        notes.append(f"The real-rate scheme is proved within {REAL_TOLERANCE:.1%} of the optimum.")
    if not all(point.exact for point in points):
        notes.append(f"± is a 95% interval from {SLOTS:,} simulated slots. Other values are exact.")
    return Table(title, [x_name, *labels], rows, notes=notes)
