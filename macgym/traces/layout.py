"""Working out a text table's delimiter, header and columns from its first lines."""

import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import islice

from macgym.errors import InputError, located, unknown
from macgym.traces import numbers
from macgym.traces.rows import NO_DELIMITER, SPACE, Row, is_blank, is_comment, rows

_SAMPLE_ROWS = 300
_NAMED_DELIMITERS = {"tab": "\t", "space": SPACE, "none": NO_DELIMITER}


@dataclass
class Layout:
    """Where the numbers are: `positions` holds one zero-based column for each one asked for."""

    delimiter: str
    first_line: int
    width: int
    positions: list[int]
    sample: list[Row]
    notes: list[str] = field(default_factory=list)


def detect(text: str, columns: dict[str, int | str | None], delimiter: str | None) -> Layout:
    """The layout of `text`. `columns` maps each key, such as "column", to what the user gave."""
    notes: list[str] = []
    if delimiter is None:
        delimiter = _sniff(text)
        if delimiter == ",":
            delimiter = _settle_comma(_content(text, ","), list(columns.values()), notes)
    else:
        delimiter = _NAMED_DELIMITERS.get(delimiter.lower(), delimiter)
        if len(delimiter) != 1 or delimiter in '"\r\n':
            raise InputError('delimiter: give one character, or "tab", "space" or "none"')
    content = _content(text, delimiter)
    width = _usual_width(content)
    names = [name for name in columns.values() if isinstance(name, str)]
    start = _data_start(content, width, names)
    if start == len(content):
        raise InputError("holds no numbers")
    first_line = content[start][0]
    header = _header(text, delimiter, first_line, names)
    if delimiter != SPACE:
        width = max(width, len(header))
    positions = []
    for key, column in columns.items():
        with located(key):
            positions.append(_position(column, header, width, delimiter))
    if start > 1 or (start and width == 1 and not names):
        above = ", ".join(repr(" ".join(cells)[:30]) for _, cells in content[:start][-3:])
        notes.append(f"the data starts on line {first_line}; read as a title or header: {above}")
    return Layout(delimiter, first_line, width, positions, content[start:], notes)


def _content(text: str, delimiter: str) -> list[Row]:
    """The first rows that are neither blank nor comments, without trailing empty cells."""
    kept = (row for row in rows(text, delimiter) if not is_blank(row[1]) and not is_comment(row[1]))
    return [(line, trimmed(cells)) for line, cells in islice(kept, _SAMPLE_ROWS)]


def trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1].strip():
        end -= 1
    return cells[:end]


def _numeric_rows(content: list[Row]) -> list[list[str]]:
    return [cells for _, cells in content if any(map(numbers.is_number, cells))]


def _usual_width(content: list[Row]) -> int:
    widths = Counter(map(len, reversed(_numeric_rows(content))))
    return widths.most_common(1)[0][0] if widths else 1


def _sniff(text: str) -> str:
    """The delimiter that makes the most regular table of numbers; earlier ones win ties."""
    scores = {}
    lines = [cells[0] for _, cells in _content(text, NO_DELIMITER)]
    for delimiter in ("\t", ";", "|", ",", SPACE, NO_DELIMITER):
        present = sum(delimiter in line for line in lines) >= len(lines) / 2
        content = _content(text, delimiter) if present or delimiter == NO_DELIMITER else []
        table, width = _numeric_rows(content), _usual_width(content)
        if table:
            regular = sum(len(cells) == width for cells in table) / len(content)
            numeric = sum(sum(map(numbers.is_number, cells)) / len(cells) for cells in table)
            # Tabs, semicolons and bars are never part of a number, so they need no contest.
            if delimiter in "\t;|" and len(table) >= len(content) / 2:
                return delimiter
            scores[delimiter] = len(table) / len(content) + regular + 0.5 * numeric / len(table)
    return max(scores, key=lambda delimiter: round(scores[delimiter], 9), default=NO_DELIMITER)


def _settle_comma(content: list[Row], columns: list[int | str | None], notes: list[str]) -> str:
    """Decide whether commas between digits part the columns or belong to the numbers."""
    table = _numeric_rows(content)
    titles = [cells for _, cells in content[: _data_start(content, _usual_width(content), [])]]
    if titles and len(titles[-1]) > 1:
        return ","
    seconds = [cells[1] for cells in table if len(cells) > 1]
    padded = any(re.fullmatch(r"0\d+(\.\d*)?", cell) for cell in seconds)
    example = ",".join(next((cells for cells in table if len(cells) > 1), []))
    if seconds and all(numbers.is_number(",".join(cells)) for cells in table):
        if padded or (titles and columns != [2] and len(columns) == 1):
            return NO_DELIMITER
        if columns == [None]:
            raise InputError(
                f"{example!r} could be one number or two columns. Set `column` for two columns, "
                'or delimiter = "none" for one number.'
            )
        if columns == [1]:
            notes.append(f'{example!r} was read as two columns; delimiter = "none" joins them')
    elif padded and all(re.fullmatch(r"\d{3}", cell) for cell in seconds):
        raise InputError(
            f"in {example!r} commas seem to part both columns and thousands. Quote the numbers, "
            'or set delimiter = "," if every comma parts columns.'
        )
    return ","


def _fold(name: str) -> str:
    return " ".join(name.strip().strip("'\"").casefold().split())


def _data_start(content: list[Row], width: int, names: list[str]) -> int:
    """The index of the first row below any title and header."""
    for index, (_, cells) in enumerate(content):
        if names and _fold(names[0]) in map(_fold, cells):
            return index + 1
    table = _numeric_rows(content)
    typical = sum(map(_is_reading, table[-1])) if table else 1
    for index, (_, cells) in enumerate(content):
        readings = sum(map(_is_reading, cells))
        if readings == len(cells) or (len(cells) >= width and 2 * readings >= typical > 0):
            return index
    return len(content)


def _is_reading(cell: str) -> bool:
    """Also true of a mistyped number, which must be refused and not passed over as a header."""
    cell = cell.strip()
    mistyped = re.fullmatch(r"[-+]?[\d.,]+[^\s\d.,]?[\d.,]*|[-+]?inf|#\S+", cell)
    return bool(mistyped) or numbers.is_number(cell) or cell.lower() in numbers.MISSING - {""}


def _header(text: str, delimiter: str, first_line: int, names: list[str]) -> list[str]:
    """The row above the data that names the columns; a comment counts if it has a wanted name."""
    header: list[str] = []
    for line, cells in rows(text, delimiter):
        if line >= first_line:
            break
        bare = trimmed(cells)
        if is_comment(cells):
            first = cells[0].lstrip(" #%/")
            bare = [first, *bare[1:]] if first else bare[1:]
        if names and _fold(names[0]) in map(_fold, bare):
            return bare
        if bare and not is_comment(cells):
            header = bare
    return header


def _position(column: int | str | None, header: list[str], width: int, delimiter: str) -> int:
    names = [name.strip() for name in header]
    if column is None:
        if width > 1:
            listing = f" ({', '.join(names)})" if len(names) == width else ""
            raise InputError(f"there are {width} columns{listing}; say which one to read")
        return 0
    if isinstance(column, str):
        matches = [index for index, name in enumerate(names) if _fold(name) == _fold(column)]
        matches = [index for index in matches if names[index] == column] or matches
        if len(matches) > 1:
            raise InputError(f"{len(matches)} columns are named {column!r}; give a position")
        if matches and delimiter == SPACE and len(names) > width:
            raise InputError("the names have spaces and so do not line up; give a position")
        if matches:
            return matches[0]
        if not column.isdecimal():
            if not names:
                raise InputError(f"there is no header to find {column!r} in; give a position")
            raise unknown("column", column, names)
    if not 1 <= int(column) <= width:
        raise InputError(f"must be 1 to {width}, the number of columns, not {column}")
    return int(column) - 1
