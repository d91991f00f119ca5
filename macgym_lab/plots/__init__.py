"""Figures. They are built without pyplot, so they need no display and leave no global state."""

import io
import warnings
from typing import Any

from matplotlib.figure import Figure

#: Okabe and Ito's palette, which people with any colour vision can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")


def colour(index: int) -> str:
    """A series' colour.

    Args:
        index: Counted from 0. The palette repeats.

    Returns:
        A hexadecimal colour.
    """
    return COLOURS[index % len(COLOURS)]


def panels(columns: int, width: float = 5.4, height: float = 3.9) -> tuple[Figure, list[Any]]:
    """A row of axes in the house style.

    Args:
        columns: How many.
        width: Of each, in inches.
        height: Of each, in inches.

    Returns:
        The figure and its axes.
    """
    return panel_rows(columns, columns, width, height)


def panel_rows(count: int, across: int, width: float, height: float) -> tuple[Figure, list[Any]]:
    """Axes in the house style, wrapped into rows.

    Args:
        count: How many.
        across: The most in one row.
        width: Of each, in inches.
        height: Of each, in inches.

    Returns:
        The figure and its axes, row by row.
    """
    columns, rows = min(count, across), -(-count // across)
    figure = Figure(figsize=(width * columns, height * rows), dpi=120, layout="constrained")
    grid = figure.add_gridspec(rows, columns)
    every = [figure.add_subplot(grid[place]) for place in range(count)]
    for axes in every:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
        axes.set_axisbelow(True)
    return figure, every


def plain(text: str) -> str:
    """Keep a user's text from being read as mathematics.

    Args:
        text: A name, in any script.

    Returns:
        The text with its dollar signs escaped.
    """
    return text.replace("$", r"\$")


def png(figure: Figure) -> bytes:
    """Render a figure.

    Args:
        figure: Matplotlib's.

    Returns:
        The content of a PNG file.
    """
    return _rendered(figure, format="png")


def pdf(figure: Figure) -> bytes:
    """Render a figure for print. It carries no date, so the same figure gives the same file."""
    return _rendered(figure, format="pdf", metadata={"CreationDate": None})


def _rendered(figure: Figure, **options: Any) -> bytes:
    stream = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # Names may be in any script.
        figure.savefig(stream, **options)
    return stream.getvalue()
