"""The trace reader's entry point: any supported source in, checked readings out."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral
from pathlib import Path
from typing import Any, Literal

import numpy as np

from macgym.errors import InputError, located
from macgym.support.arrays import Bools, Floats
from macgym.traces import formats, slots
from macgym.traces.clock import DAY
from macgym.traces.decoding import code_page_with, decode, read_bytes
from macgym.traces.frames import as_frame, read_frame
from macgym.traces.request import WHERE, Columns, Options, Wanted
from macgym.traces.slots import MAX_SLOTS, Gaps
from macgym.traces.table import read_table

__all__ = ["MAX_SLOTS", "Readings", "Sign", "read_trace"]

Sign = Literal["any", "non-negative", "positive", "gain"]
DECIBEL_UNITS = ("dB", "dBm", "dB loss")


@dataclass(frozen=True, eq=False)
class Readings:
    """What `read_trace` found.

    Args:
        values: One value a slot, in the file's own unit.
        source: The file's path.
        rows: Its rows of data, of those that meet `where`.
        skipped: Those of `rows` that had no reading.
        blank: Its blank rows, which are not among `rows`.
        notes: What the reader guessed, and the argument that overrides each guess.
        unit: The unit that the file states, such as "dB" or "bytes".
        slot_seconds: For a packet log whose unit of time is known, the length of a slot.
    """

    values: Floats = field(repr=False)
    source: str
    rows: int
    skipped: int
    blank: int
    notes: tuple[str, ...]
    unit: str | None = None
    slot_seconds: float | None = None


def read_trace(
    source: Any,
    column: int | str | None = None,
    *,
    time: int | str | None = None,
    slot: float | str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sign: Sign = "any",
    where: Mapping[Any, Any] | None = None,
    gaps: Gaps = None,
    time_unit: str | None = None,
    time_format: str | None = None,
    header: bool | None = None,
    flatten: bool = False,
    transpose: bool = False,
    ragged: bool = False,
    sheet: int | str | None = None,
    variable: str | None = None,
) -> Readings:
    """Read one series of measurements, as the tool that made it saved it.

    Args:
        source: The path of a text table, a workbook, a `.npy`, `.npz`, `.mat`, HDF5, Parquet,
            pcap or pcapng file, which may be compressed; or an array, a dict of arrays, or a
            pandas Series or DataFrame.
        column: A name, or a position counted from 1. It is needed if there are several, not
            counting an index. In a packet log it defaults to Wireshark's "Length", and a log of
            times alone counts its rows.
        time: The column of times, which makes each row a packet. A capture needs none.
        slot: Sum the packets into slots of this length: a number in the unit of the times, or
            text such as "10 ms".
        delimiter: One character, "tab", "space" or "none".
        decimal: "." or ",". The other one may then part thousands.
        encoding: A Python codec's name.
        sign: Refuse readings that are not "non-negative" or not "positive". "gain" is
            "positive", unless the file says that it holds decibels.
        where: Keep the rows in which each of these columns has this value, or one of a list.
        gaps: Whether `time` holds the time since the previous packet; "next" for the time until
            the next one.
        time_unit: The unit of the times, such as "ms", if the file does not state it.
        time_format: How the times are written, for `datetime.strptime`.
        header: Whether the first row names the columns, for when it is made of numbers.
        flatten: Read every number in order, for a vector that is wrapped over lines.
        transpose: Take each row as a column.
        ragged: Take rows of any length, whose first columns are always in place.
        sheet: A workbook's sheet, by name or by position counted from 1.
        variable: Which array of a `.npz`, `.mat` or HDF5 file is the table.

    Returns:
        The readings, with an account of every row and of every guess.

    Raises:
        InputError: Naming the line at fault or, where the file could mean two things, the
            argument that settles it.
    """
    is_file = isinstance(source, str | os.PathLike)
    name = str(source) if is_file else "the array"
    with located(name):
        if slot is None and (time is not None or gaps):
            raise InputError("a packet log needs both `time` and `slot`")
        if gaps not in (None, True, False, "next"):
            raise InputError(f'gaps: give true, false or "next", not {gaps!r:.40}')
        wanted, conditions = _wanted(column, time, where)
        if flatten and (column is not None or conditions):
            raise InputError("`flatten` reads every number, so it takes no `column` or `where`")
        options = Options(conditions, header, flatten, transpose, ragged, bool(gaps), time_format)
        notes: list[str] = []
        found = source
        if is_file:
            found = formats.load(
                read_bytes(Path(source)), Path(source).suffix.lower(), sheet, notes
            )
        if isinstance(found, formats.Sheet):
            table = read_table(found, wanted, "tab", decimal, replace(options, place_name="row"))
        elif is_file and isinstance(found, bytes):
            if variable is not None:
                raise InputError("variable: a text file has columns; pick one with `column`")
            asked = [*wanted.values(), *(each for values in conditions.values() for each in values)]
            found = decode(found, encoding or code_page_with(found, asked, notes))
            table = read_table(found, wanted, delimiter, decimal, options)
        else:
            frame = as_frame(found, wanted, options, variable)
            if frame.time is not None and time is None:
                if slot is None:
                    raise InputError('a capture needs a `slot` to sum its packets into, as "10 ms"')
                wanted["time"] = frame.time
            table = read_frame(frame, wanted, options)
        if slot is not None and "time" not in wanted:
            raise InputError("a packet log needs both `time` and `slot`")
        readings = _readings(table, sign, slot, gaps, time_unit)
    return replace(readings, source=name, notes=(*notes, *readings.notes))


def _wanted(column: object, time: object, where: object) -> tuple[Wanted, dict[str, list[Any]]]:
    if where is not None and not isinstance(where, Mapping):
        raise InputError("where: give columns and their values, as in { IMSI = 1 }")
    given = {"column": column} if time is None else {"column": column, "time": time}
    conditions = {}
    for name, allowed in (where or {}).items():
        while isinstance(allowed, Mapping) and len(allowed) == 1:  # TOML nests a key like ip.src.
            ((part, allowed),) = allowed.items()
            name = f"{name}.{part}"
        if isinstance(allowed, Mapping):
            raise InputError(f'where: put names with dots in quotes, as in "{name}.src"')
        given[f"{WHERE}{name}"] = name
        several = isinstance(allowed, list | tuple | set | range | np.ndarray)
        conditions[f"{WHERE}{name}"] = list(allowed) if several else [allowed]
    wanted: Wanted = {}
    for key, value in given.items():
        if not (value is None or isinstance(value, str | Integral)):
            raise InputError(f"{key}: give a name or a position, not {value!r:.40}")
        wanted[key] = int(value) if isinstance(value, Integral) else value
    return wanted, conditions


def _readings(
    table: Columns, sign: Sign, slot: float | str | None, gaps: Gaps, time_unit: str | None
) -> Readings:
    if not len(table.places):
        raise InputError("holds no readings")
    values, unit = table.values["column"], table.units.get("column")
    if table.kept is not None:
        values = table.values["column"] = np.where(table.kept, values, np.nan)
    _check(table, "any" if sign == "gain" and unit in DECIBEL_UNITS else sign)
    present = ~np.isnan(values)
    if slot is not None:
        if time_unit is not None:
            table.units.setdefault("time", time_unit)
        times = slots.packet_times(table, gaps)
        present &= ~np.isnan(times)
    if not (count := int(np.count_nonzero(present))):
        raise InputError("holds no readings")
    if count < len(values):
        values = values[present]
    seconds = None
    if slot is not None:
        length, seconds = slots.slot_length(slot, time_unit, table)
        times = times if count == len(times) else times[present]
        if time_unit == "days" and seconds is not None:  # Spreadsheets keep whole milliseconds.
            times, length = np.rint(times * DAY * 1000) / 1000, float(f"{seconds:.12g}")
        if gaps is None:
            slots.check_order(times, length, table)
        values = slots.sum_into_slots(times, values, length)
    elif _keeps_rising(values[:100]) and _keeps_rising(values):
        table.notes.append(
            "the readings never fall; if they are the times of packets, set `time` and `slot`"
        )
    rows = len(present) if table.kept is None else int(np.count_nonzero(table.kept))
    if table.kept is not None:
        table.notes.append(f"`where` kept {rows:,} of {len(present):,} rows")
    values = np.ascontiguousarray(values)
    return Readings(values, "", rows, rows - count, table.blank, tuple(table.notes), unit, seconds)


def _keeps_rising(values: Floats) -> bool:
    steps = np.diff(values)
    return len(values) >= 8 and bool(steps.min() >= 0 and np.mean(steps > 0) > 0.5)


def _check(table: Columns, sign: Sign) -> None:
    def refuse(values: Floats, wrong: Bools, reason: str) -> None:
        if wrong.any():
            row = int(wrong.argmax())
            raise InputError(f"{table.place(row)}: {values[row]:g} {reason}")

    for values in table.values.values():
        refuse(values, (values > 1e100) | (values < -1e100), "is out of range")
    values = table.values["column"]
    if sign == "non-negative":
        refuse(values, values < 0, "is a negative arrival")
    elif sign != "any":
        hint = ", or if it names the column set `header` to true" if values[0] == 0 else ""
        refuse(values, values <= 0, f'is not a positive gain; for decibels set unit = "dB"{hint}')
