"""The terminal: results on standard output, and everything else on standard error."""

import io
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TextIO

from rich import box, progress, table
from rich.console import Console

from macgym.support.storage import to_json
from macgym_lab.tables import Table

#: Takes what is done, the total (None if unknown), and a few words on the present stage.
Update = Callable[[float, float | None, str], None]


def _console(stream: TextIO) -> Console:
    width = None if stream.isatty() else 160
    return Console(file=stream, markup=False, highlight=False, emoji=False, width=width)


def say(text: str, as_json: bool = False) -> None:
    """Print a line, out of the way of any JSON."""
    _console(sys.stderr if as_json else sys.stdout).print(text, soft_wrap=True)


def show(source: Table) -> None:
    _draw(source, _console(sys.stdout))


def as_text(source: Table) -> str:
    stream = io.StringIO()
    _draw(source, _console(stream))
    return "".join(f"{line.rstrip()}\n" for line in stream.getvalue().splitlines())


def _draw(source: Table, console: Console) -> None:
    drawn = table.Table(
        box=box.SIMPLE_HEAD,
        show_header=any(source.headings),
        show_edge=False,
        collapse_padding=True,
    )
    for heading in source.headings:
        drawn.add_column(
            heading, justify="left" if heading in source.text_columns else "right", overflow="fold"
        )
    for row in source.rows:
        drawn.add_row(*row)
    console.print(source.title, style="bold", soft_wrap=True)
    console.print(drawn)
    for note in source.notes:
        console.print(note, soft_wrap=True)
    console.print()


def emit(data: Any) -> None:
    sys.stdout.write(to_json(data))


@contextmanager
def progress_bar(title: str) -> Iterator[Update]:
    """A bar on a terminal. In a log, a line every ten seconds."""
    console = _console(sys.stderr)
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.fields[stage]}", markup=False),
    )
    bar = progress.Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    )
    task, last_line = bar.add_task(title, total=None, stage=""), bar.get_time()

    def update(done: float, total: float | None, stage: str) -> None:
        nonlocal last_line
        bar.update(task, completed=done, total=total, stage=stage)
        if not console.is_terminal and bar.get_time() > last_line + 10:
            last_line = bar.get_time()
            console.print(f"{title}: {f'{done / total:.0%}, ' if total else ''}{stage}")

    with bar:
        yield update
