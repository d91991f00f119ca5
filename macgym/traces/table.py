"""Reading columns of numbers out of a text table, accounting for every row."""

import re
from dataclasses import dataclass, field

import numpy as np

from macgym.errors import InputError
from macgym.support.arrays import Floats, Ints
from macgym.traces import numbers
from macgym.traces.layout import Layout, detect, trimmed
from macgym.traces.rows import (
    COMMENT_MARKS,
    NO_DELIMITER,
    SPACE,
    Block,
    block_rows,
    blocks,
    is_blank,
    is_comment,
)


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
    last_line = text[-2000:].rstrip().rpartition("\n")[2]
    if re.match(r"\W*(total|sum)s?\b", last_line, re.IGNORECASE):
        line = text.rstrip().count("\n") + 1
        raise InputError(f"line {line}: a row of totals would count as a reading; remove it")
    layout = detect(text, columns, delimiter)
    result = Columns({}, np.empty(0, np.int64), notes=layout.notes)
    for key, position in zip(columns, layout.positions, strict=True):
        mark = decimal or _decimal_mark(text, layout, position)
        parts, places, result.blank = [], [], 0
        for block in blocks(text, layout.first_line):
            values = _read_plain(block, layout, position, mark)
            if values is not None:
                places.append(block.first_line + np.arange(len(values)))
            else:
                lines, cells, blank = _cells(block, layout, position)
                values = _convert(cells, lines, mark, is_time=key == "time")
                places.append(np.array(lines, dtype=np.int64))
                result.blank += blank
            parts.append(values)
        result.values[key], result.places = np.concatenate(parts), np.concatenate(places)
    return result


def _read_plain(block: Block, layout: Layout, position: int, mark: str) -> Floats | None:
    """The column by NumPy's fast parser, if every line is a regular row with a plain number."""
    text, delimiter = block.text, layout.delimiter
    if mark == ",":
        if "." in text or delimiter == ",":
            return None
        text = text.replace(",", ".")
    lines = text.split("\n")
    counted = delimiter not in (SPACE, NO_DELIMITER) and '"' not in text
    if not lines[0].strip() or any(comment in text for comment in COMMENT_MARKS):
        return None
    if counted and text.count(delimiter) != len(lines) * (layout.width - 1):
        return None
    try:
        # Without a count of delimiters to show that rows are regular, parse every column.
        table = np.loadtxt(
            lines,
            delimiter=None if delimiter == SPACE else delimiter,
            usecols=(position,) if counted else None,
            comments=None,
            quotechar='"',
            ndmin=2,
        )
    except ValueError:
        return None
    if table.shape != (len(lines), 1 if counted else layout.width):
        return None
    return table[:, 0 if counted else position].copy()


def _cells(block: Block, layout: Layout, position: int) -> tuple[list[int], list[str], int]:
    """One column's line numbers and cells, with the count of blank rows among them."""
    lines, cells, blank = [], [], 0
    for line, row in block_rows(block, layout.delimiter):
        if len(row) == layout.width and row[0][:1].isdigit():
            cells.append(row[position])
        elif is_blank(row) or is_comment(row):
            blank += is_blank(row)
            continue
        else:
            cells.append(_irregular_cell(row, line, layout, position))
        lines.append(line)
    return lines, cells, blank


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
    """Ask the column's first rows, then their neighbours, then the first block that has a mark."""
    own = (cells[position] for _, cells in layout.sample if position < len(cells))
    every = (cell for _, cells in layout.sample for cell in cells)
    mark = numbers.evident_mark(own) or numbers.evident_mark(every)
    if mark:
        return mark
    for block in blocks(text, layout.first_line):
        free_commas = layout.delimiter != "," or '"' in block.text
        if "." in block.text or (free_commas and "," in block.text):
            cells = _cells(block, layout, position)[1]
            if "." in (joined := "".join(cells)) or "," in joined:
                return numbers.evident_mark(cells) or numbers.guess_mark(
                    cells, layout.delimiter, layout.notes
                )
    return "."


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
