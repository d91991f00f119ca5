"""Splitting text into numbered rows of cells."""

import csv
import re
from collections.abc import Iterator
from itertools import chain

from macgym.errors import InputError

SPACE = " "
#: Stands for "one column": a character that `decode` lets no text contain.
NO_DELIMITER = "\0"
COMMENT_MARKS = ("#", "%", "//")

_BLOCK_CHARACTERS = 1 << 20
_SPACED_CELL = re.compile(r'"([^"]*)"|([^ \t]+)')

Row = tuple[int, list[str]]


def is_comment(cells: list[str]) -> bool:
    first = cells[0].lstrip().lower() if cells else ""
    return first.startswith(COMMENT_MARKS) and not re.match(r"#(n/a|\w+!|div/0|name\?)", first)


def is_blank(cells: list[str]) -> bool:
    return not "".join(cells).strip()


def _blocks(text: str) -> Iterator[list[str]]:
    """Lines a block at a time, since a list of them all would dwarf the text."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _BLOCK_CHARACTERS)
        end = len(text) - text.endswith("\n") if end < 0 else end
        block = text[start:end]
        lines = block.split("\n")
        if '"' in block:  # A stray quote in a comment must not swallow the rows below it.
            lines = [line.replace('"', "") if is_comment([line]) else line for line in lines]
        yield lines
        start = end + 1


def rows(text: str, delimiter: str) -> Iterator[Row]:
    """Each row with its line number. Lines must end in a line feed alone."""
    lines = chain.from_iterable(_blocks(text))
    if delimiter == NO_DELIMITER:
        yield from enumerate(([line.strip().strip('"')] for line in lines), 1)
    elif delimiter == SPACE:
        for number, line in enumerate(lines, 1):
            if line.isascii() and '"' not in line:
                yield number, line.split()
            else:
                yield number, [quoted or bare for quoted, bare in _SPACED_CELL.findall(line)]
    else:
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        start = 1
        try:
            for cells in reader:
                if reader.line_num > start and any(cell.count(delimiter) > 1 for cell in cells):
                    raise csv.Error("a quote opens here and takes in the rows below")
                yield start, cells
                start = reader.line_num + 1
        except csv.Error as error:
            raise InputError(f"line {start}: {error}") from None
