"""Tables as plain text cells, which the terminal and the report both show."""

import math
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Table:
    """Columns are numbers, aligned right, unless their heading is in `text_columns`."""

    title: str
    headings: list[str]
    rows: list[list[str]]
    text_columns: tuple[str, ...] = ()
    notes: list[str] = field(default_factory=list)


def percent(fraction: float, digits: int = 2) -> str:
    value = round(100 * fraction, digits) + 0.0
    return f"{value:+.{digits}f}%" if abs(value) < 1e6 else f"{value:+.3g}%"


def power_text(power: float, ci95: float = 0.0) -> str:
    """An exact power in full; a simulated one to the digits that its interval supports."""
    if not ci95:
        return f"{power:.7g}"
    if not 1e-6 < ci95 < 1e6:
        return f"{power:.4g} ± {ci95:.2g}"
    decimals = max(1 - math.floor(math.log10(ci95)), 0)
    return f"{power:.{decimals}f} ± {ci95:.{decimals}f}"


def facts(title: str, entries: dict[str, str], notes: list[str] | None = None) -> Table:
    """A table of names and values, without headings."""
    return Table(title, ["", ""], [list(entry) for entry in entries.items()], ("",), notes or [])
