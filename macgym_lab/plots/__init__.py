"""Figures. They are built without pyplot, so they need no display and leave no global state."""

import io
import warnings
from typing import Any

from matplotlib.figure import Figure

#: Okabe and Ito's palette, which people with any colour vision can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def panels(columns: int, width: float = 5.4, height: float = 3.9) -> tuple[Figure, list[Any]]:
    """A row of axes in the house style."""
    figure = Figure(figsize=(width * columns, height), dpi=120, layout="constrained")
    row = list(figure.subplots(1, columns, squeeze=False)[0])
    for axes in row:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
        axes.set_axisbelow(True)
    return figure, row


def plain(text: str) -> str:
    """A user's text, kept from being read as mathematics."""
    return text.replace("$", r"\$")


def png(figure: Figure) -> bytes:
    stream = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # Names may be in any script.
        figure.savefig(stream, format="png")
    return stream.getvalue()
