"""Reading columns of numbers out of a text table, accounting for every row."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import dropwhile

import numpy as np

from macgym.arrays import Floats, Ints
from macgym.errors import InputError
from macgym.traces import numbers
from macgym.traces.layout import Layout, detect, trimmed
from macgym.traces.rows import SPACE, is_blank, is_comment, rows

_BATCH_ROWS = 50_000


@dataclass
class Columns:
    """One array for each key asked for, NaN where a reading is missing, and each row's place."""

    values: dict[str, Floats]
    places: Ints
    place_name: str = "line"
    blank: int = 0
    notes: list[str] = field(default_factory=list)


def read_table(
    text: str, columns: dict[str, int | str | None], delimiter: str | None, decimal: str | None
) -> Columns:
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if decimal == "," and delimiter is None and list(columns.values()) == [None]:
        single = not any(mark in text for mark in ";\t")
        delimiter = "none" if single else None
    layout = detect(text, columns, delimiter)
    result = Columns({}, np.empty(0, np.int64), notes=layout.notes)
    for key, position in zip(columns, layout.positions, strict=True):
        mark = decimal or _decimal_mark(text, layout, position)
        parts, places, result.blank = [], [], 0
        for lines, cells, blank in _batches(text, layout, position):
            parts.append(_convert(cells, lines, mark, is_time=key == "time"))
            places.append(np.array(lines, dtype=np.int64))
            result.blank += blank
        result.values[key], result.places = np.concatenate(parts), np.concatenate(places)
    return result


def _batches(
    text: str, layout: Layout, position: int
) -> Iterator[tuple[list[int], list[str], int]]:
    """One column's line numbers and cells, with the count of blank rows among them."""
    lines: list[int] = []
    cells: list[str] = []
    blank, width = 0, layout.width
    for line, row in dropwhile(
        lambda row: row[0] < layout.first_line, rows(text, layout.delimiter)
    ):
        if len(row) == width and row[0][:1].isdigit():
            cells.append(row[position])
        elif is_blank(row):
            blank += 1
            continue
        elif is_comment(row):
            continue
        else:
            cells.append(_irregular_cell(row, line, layout, position))
        lines.append(line)
        if len(lines) == _BATCH_ROWS:
            yield lines, cells, blank
            lines, cells, blank = [], [], 0
    yield lines, cells, blank


def _irregular_cell(row: list[str], line: int, layout: Layout, position: int) -> str:
    """The cell from a row of any width, unless the width means that columns may have shifted."""
    row = trimmed(row)
    if layout.delimiter == SPACE:
        shifted = len(row) != layout.width and all(map(numbers.is_number, row))
    else:
        shifted = len(row) > layout.width and layout.delimiter == ","
    stray_text = position >= len(row) and not any(
        numbers.parse(cell, ".") is not None for cell in row
    )
    if shifted or stray_text:
        raise InputError(
            f"line {line}: {' '.join(row)!r:.60} has {len(row)} columns where others have "
            f"{layout.width}. Mend the line, or set `delimiter`."
        )
    return row[position] if position < len(row) else ""


def _decimal_mark(text: str, layout: Layout, position: int) -> str:
    """Ask the column's first rows, then their neighbours, then the whole column."""
    own = (cells[position] for _, cells in layout.sample if position < len(cells))
    every = (cell for _, cells in layout.sample for cell in cells)
    mark = numbers.evident_mark(own) or numbers.evident_mark(every)
    if mark or ("." not in text and "," not in text):
        return mark or "."
    doubtful: list[str] = []
    for _, cells, _ in _batches(text, layout, position):
        joined = "".join(cells)
        if "." in joined or "," in joined:
            if mark := numbers.evident_mark(cells):
                return mark
            doubtful = doubtful or cells
    return numbers.guess_mark(doubtful, layout.delimiter, layout.notes)


def _convert(cells: list[str], lines: list[int], mark: str, is_time: bool) -> Floats:
    joined = "".join(cells)
    if mark == "." or "." not in joined:
        plain = cells if mark == "." else [cell.replace(",", ".") for cell in cells]
        try:
            return np.fromiter(map(float, plain), float, len(cells))
        except ValueError:
            pass  # Something here is missing, grouped or wrong: look at each cell.
    values = np.empty(len(cells))
    for index, cell in enumerate(cells):
        value = numbers.parse(cell, mark)
        if value is None and is_time:
            value = numbers.parse_time(cell)
        if value is None:
            hint = (
                f" with {mark!r} as the decimal mark (`decimal`)" if numbers.is_number(cell) else ""
            )
            raise InputError(f"line {lines[index]}: {cell.strip()!r:.60} is not a number{hint}")
        values[index] = value
    return values
