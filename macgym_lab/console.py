"""The terminal: results on standard output, and everything else on standard error."""

import io
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout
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
    """Print a line.

    Args:
        text: Shown as it is, with no markup.
        as_json: Use standard error, because standard output is kept for JSON.
    """
    _console(sys.stderr if as_json else sys.stdout).print(text, soft_wrap=True)


def show(source: Table) -> None:
    """Print a table.

    Args:
        source: Its title, cells and notes.
    """
    _draw(source, _console(sys.stdout))


def as_text(source: Table) -> str:
    """Lay a table out.

    Args:
        source: Its title, cells and notes.

    Returns:
        What `show` would print into a file.
    """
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
    """Print strict JSON.

    Args:
        data: Plain data. A number that is not finite becomes null.
    """
    sys.stdout.write(to_json(data))


@contextmanager
def results_only() -> Iterator[None]:
    """Send whatever this process or its children print to standard error, for a while."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


@contextmanager
def progress_bar(title: str) -> Iterator[Update]:
    """Show progress on standard error: a bar on a terminal, or a line every ten seconds in a log.

    Args:
        title: What is being done.

    Yields:
        The function to call as the work goes on.
    """
    console = _console(sys.stderr)
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.fields[stage]}", markup=False),
    )
    bar = progress.Progress(*columns, console=console, transient=True)
    task, last_line = bar.add_task(title, total=None, stage=""), bar.get_time()

    def update(done: float, total: float | None, stage: str) -> None:
        nonlocal last_line
        bar.update(task, completed=done, total=total, stage=stage)
        if not console.is_terminal and bar.get_time() > last_line + 10:
            last_line = bar.get_time()
            console.print(f"{title}: {f'{done / total:.0%}, ' if total else ''}{stage}")

    # Older versions of Rich print an empty line when a bar stops, even a disabled one.
    with bar if console.is_terminal else nullcontext():
        yield update
