"""The reports of iperf 2 and iperf 3, as a table of their intervals without the summaries."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from macgym.errors import InputError
from macgym.traces.frames import Frame
from macgym.traces.names import Heading

_NUMBER = r"\d+(?:[.,]\d+)?"
_LINE = re.compile(
    rf"\[ *\*?(?P<id>\d+|SUM)(?:-\d+)?\](?:\[(?P<role>[\w-]+)\])? +(?P<start>{_NUMBER}) *- *"
    rf"(?P<end>{_NUMBER}) +sec +(?P<size>{_NUMBER} +[KMG]?Bytes) +"
    rf"(?P<rate>{_NUMBER} +[KMG]?(?:bits|Bytes))/sec(?P<rest>.*)"
)
#: What `iperf -y C` writes: the date, both ends' addresses and ports, and then the report.
_CSV_LINE = re.compile(
    r"^[\d.:+-]{14,},(?:[^,\n]*,){4}(?P<id>-?\d+),(?P<role>)"
    r"(?P<start>\d+\.\d+)(?P<dash>[-,])(?P<end>\d+\.\d+),"
    r"(?P<size>\d+),(?P<rate>\d+)(?P<rest>.*)",
    re.MULTILINE,
)
_CONNECTED = re.compile(r"\[ *\*?(\d+)\] local .* connected")
_NAMES = ["Interval", "End", "Transfer", "Bitrate", "ID", "Role", "Test"]
_ALIASES: dict[Any, str] = {
    None: "Bitrate",
    "transferid": "ID",
    **dict.fromkeys(["start", "istart", "time", "sum.start"], "Interval"),
    **dict.fromkeys(["bytes", "sum.bytes"], "Transfer"),
    **dict.fromkeys(["bandwidth", "speed", "bits_per_second", "sum.bits_per_second"], "Bitrate"),
}


class _Row(NamedTuple):
    start: float
    end: float
    size: str
    rate: str
    stream: str
    role: str
    test: int


def from_text(text: str, by_stream: bool) -> Frame | None:
    """The table in iperf's text, if that is what this is. See `_frame` for `by_stream`."""
    head = text[:20_000]
    if first := "/sec" in head and _LINE.search(head):
        # Positions count the words of a line, as they would for any table.
        cells = len(head[: first.start("size")].rpartition("\n")[2].split())
        positions = {cells + 1: "Transfer", cells + 3: "Bitrate"}
        return _frame(list(_text_rows(text, _LINE)), by_stream, positions)
    if first := _CSV_LINE.search(head):
        rows = [
            row._replace(size=f"{row.size} bytes", rate=row.rate.replace("/s", " bit/s"))
            for row in _text_rows(text, _CSV_LINE)
        ]
        size = 8 if first["dash"] == "-" else 9
        positions = {6: "ID", 7: "Interval", size: "Transfer", size + 1: "Bitrate"}
        return _frame(rows, by_stream, positions)
    return None


def from_json(values: list[Any], by_stream: bool) -> Frame | None:
    """The table in what `iperf3 --json` or `--json-stream` wrote, if that is what this is."""
    tests: list[list[Any]] = []
    for value in values:
        if not isinstance(value, dict):
            return None
        if value.keys() >= {"start", "intervals", "end"}:
            tests.append(value["intervals"])
        elif value.keys() != {"event", "data"}:
            return None
        elif value["event"] == "interval" and tests:
            tests[-1].append(value["data"])
        elif value["event"] == "start":
            tests.append([])
    try:
        rows = [row for test, each in enumerate(tests, 1) for row in _json_rows(each, test)]
    except (KeyError, TypeError, ValueError, AttributeError):
        return None
    return _frame(rows, by_stream, {}) if tests else None


def _json_rows(intervals: list[Any], test: int) -> Iterator[_Row]:
    for interval in intervals:
        sums = [interval[key] for key in ("sum", "sum_bidir_reverse") if key in interval]
        for each in (*interval.get("streams", []), *sums):
            role = "" if len(sums) < 2 else "TX" if each["sender"] else "RX"
            size, rate = f"{each['bytes']} bytes", f"{each['bits_per_second']} bit/s"
            if not each.get("omitted"):
                stream = str(each.get("socket", "SUM"))
                yield _Row(float(each["start"]), float(each["end"]), size, rate, stream, role, test)


def _text_rows(text: str, pattern: re.Pattern[str]) -> Iterator[_Row]:
    test, has_rows = 1, False
    tests: dict[str, int] = {}
    ends: dict[tuple[str, str, int], float] = {}
    for line in text.splitlines():
        if connected := _CONNECTED.search(line):
            test, has_rows = test + has_rows, False
            tests[connected[1]] = test
        found = pattern.search(line)
        if not found or re.search(r"omitted|sender|receiver", found["rest"]):
            continue
        start, end, size, rate = (
            found[part].replace(",", ".") for part in ("start", "end", "size", "rate")
        )
        stream, role = found["id"].replace("-1", "SUM"), (found["role"] or "")[:2]
        reached = ends.get((stream, role, tests.get(stream, test)), 0.0)
        if float(start) < reached - 0.011:
            if float(end) > 0.75 * reached:  # iperf 2 does not mark its summaries.
                continue
            test, tests = test + 1, {}
        own = tests.get(stream, test)
        ends[stream, role, own], has_rows = float(end), True
        yield _Row(
            float(start), float(end), size, f"{rate.replace('bits', 'bit')}/s", stream, role, own
        )


def _frame(rows: list[_Row], by_stream: bool, positions: dict[int, str]) -> Frame:
    """Parallel streams give way to their sum, unless the user picks rows `by_stream`."""
    summed = {(row.test, row.role) for row in rows if row.stream == "SUM" and not by_stream}
    rows = [row for row in rows if row.stream == "SUM" or (row.test, row.role) not in summed]
    if not (rows := [row for row in rows if row.end > row.start]):
        raise InputError("is a report of iperf without intervals; run it with `-i 1`")
    columns = [np.array(column) for column in zip(*rows, strict=True)]
    for test in np.unique(columns[-1])[1:]:  # Each test's clock runs on from the one before.
        before = columns[1][columns[-1] < test].max()
        for times in columns[:2]:
            times[columns[-1] == test] += before
    return Frame(
        Heading(_NAMES, len(_NAMES)),
        columns.__getitem__,
        ["the file was read as iperf's intervals, without its summaries"],
        time="Interval",
        end="End",
        aliases=_ALIASES | positions,
        apart=("Test", "Role", "ID"),
    )
