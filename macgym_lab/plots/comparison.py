"""A comparison as a bar chart."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from macgym_lab.comparison import Comparison
from macgym_lab.plots import COLOURS, panels, plain
from macgym_lab.tables import percent


def comparison_figure(comparison: Comparison) -> Figure:
    figure, (axes,) = panels(1, 7.5, 1.3 + 0.3 * len(comparison.rows))
    draw_gaps(axes, comparison)
    axes.set_title(plain(comparison.solution.scenario.name))
    return figure


def draw_gaps(axes: Any, comparison: Comparison) -> None:
    rows = sorted(comparison.rows, key=lambda row: (row.bound, row.power))
    kinds = {
        "exact": COLOURS[0],
        "simulated, with its 95% interval": COLOURS[5],
        "bound": "#bbbbbb",
    }
    for kind, (label, fill) in enumerate(kinds.items()):
        places = [
            place
            for place, row in enumerate(rows)
            if kind == (2 if row.bound else int(not row.exact))
        ]
        own = [rows[place] for place in places]
        if own:
            errors = [10 * np.log10(1 + row.ci95 / (row.power or 1)) for row in own]
            gaps = [row.gap_db if row.power else 0.0 for row in own]
            bars = axes.barh(
                places, gaps, color=fill, xerr=errors, label=label, error_kw={"lw": 0.8}
            )
            axes.bar_label(bars, [percent(row.gap, 1) for row in own], padding=3, fontsize=8)
    axes.set_yticks(range(len(rows)), [plain(row.scheme[-36:]) for row in rows])
    axes.axvline(0, color="black", lw=0.8)
    axes.use_sticky_edges = False
    axes.margins(x=0.22, y=0.02)
    axes.invert_yaxis()
    axes.grid(False, axis="y")
    axes.set_xlabel("power above the optimum (dB)")
    axes.legend(fontsize=8, frameon=False, loc="upper right")
