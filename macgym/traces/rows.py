"""Splitting text into numbered rows of cells. Lines must end in a line feed alone."""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

from macgym.errors import InputError

SPACE = " "
#: Stands for "one column": a character that `decode` lets no text contain.
NO_DELIMITER = "\0"
COMMENT_MARKS = ("#", "%", "//", "```")

_BLOCK_CHARACTERS = 1 << 18
_MAX_LINES_IN_A_CELL = 20
_SPACED_CELL = re.compile(r'"([^"]*)"|([^ \t]+)')

Row = tuple[int, list[str]]


class Block(NamedTuple):
    """Some whole lines. Text is read in blocks because a list of all its lines would dwarf it."""

    first_line: int
    text: str


def is_comment(cells: list[str]) -> bool:
    """Whether the row starts with a comment's mark, and not with a spreadsheet's error."""
    first = cells[0].lstrip().lower() if cells else ""
    return first.startswith(COMMENT_MARKS) and not re.match(r"#(n/a|\w+!|div/0|name\?)", first)


def is_blank(cells: list[str]) -> bool:
    """Whether every cell is empty."""
    return not "".join(cells).strip()


def trimmed(cells: list[str]) -> list[str]:
    """The cells without the empty ones at the end."""
    end = len(cells)
    while end and not cells[end - 1].strip():
        end -= 1
    return cells[:end]


def line_at(text: str, line: int) -> str:
    """One of the first lines as it is written, quotes and all."""
    start = 0
    for _ in range(line - 1):
        start = text.index("\n", start) + 1
    return text[start : start + 10_000].partition("\n")[0]


def blocks(text: str, first_line: int = 1) -> Iterator[Block]:
    """The text from `first_line` on, cut between lines and outside quotes."""
    start, last = 0, len(text) - text.endswith("\n")
    for _ in range(first_line - 1):
        start = text.index("\n", start) + 1
    while start < len(text):
        end = start + _BLOCK_CHARACTERS
        for _ in range(_MAX_LINES_IN_A_CELL):
            end = last if (found := text.find("\n", end + 1)) < 0 else found
            if text.count('"', start, end) % 2 == 0:
                break
        yield Block(first_line, text[start:end])
        first_line, start = first_line + text.count("\n", start, end) + 1, end + 1


def rows(text: str, delimiter: str) -> Iterator[Row]:
    """Each row with its line number."""
    return (row for block in blocks(text) for row in block_rows(block, delimiter))


def block_rows(block: Block, delimiter: str) -> Iterator[Row]:
    """Each row of one block, with its line number."""
    lines = block.text.split("\n")
    if delimiter == NO_DELIMITER:
        yield from enumerate(([line.strip().strip('"')] for line in lines), block.first_line)
    elif delimiter == SPACE:
        for number, line in enumerate(lines, block.first_line):
            yield number, [quoted or bare for quoted, bare in _SPACED_CELL.findall(line)]
    else:
        if '"' in block.text:  # A stray quote in a comment must not swallow the rows below it.
            lines = [line.replace('"', "") if is_comment([line]) else line for line in lines]
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        done = 0
        try:
            for cells in reader:
                if reader.line_num > done + 1 and any(cell.count(delimiter) > 1 for cell in cells):
                    raise csv.Error("a quote opens here and takes in the rows below")
                yield block.first_line + done, cells
                done = reader.line_num
        except csv.Error as error:
            raise InputError(f"line {block.first_line + done}: {error}") from None
