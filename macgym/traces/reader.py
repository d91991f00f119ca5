"""The one entry point for traces: files or arrays in, checked readings out."""

import io
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from macgym.errors import InputError, LimitError, located
from macgym.support.arrays import Bools, Floats
from macgym.traces.decoding import decode, read_bytes
from macgym.traces.table import Columns, read_table

MAX_SLOTS = 50_000_000

Sign = Literal["any", "non-negative", "positive"]


@dataclass(frozen=True, eq=False)
class Readings:
    """One value a slot. Of the `rows` of data, `skipped` had no reading; `blank` rows are extra."""

    values: Floats = field(repr=False)
    source: str
    rows: int
    skipped: int
    blank: int
    notes: tuple[str, ...]
    unit: str | None = None


def read_trace(
    source: Any,
    column: int | str | None = None,
    *,
    time: int | str | None = None,
    slot: float | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sign: Sign = "any",
) -> Readings:
    """Read one column from a text table, a `.npy` file (either may be gzipped) or an array.

    `column` is a name or a position counted from 1. With `time` and `slot` the rows are packets,
    summed into slots of that length, and `column` defaults to Wireshark's "Length".
    """
    is_file = isinstance(source, str | os.PathLike)
    name = str(source) if is_file else "the array"
    with located(name):
        if (time is None) != (slot is None):
            raise InputError("a packet log needs both `time` and `slot`")
        wanted = {"column": column}
        if time is not None:
            wanted = {"column": "Length" if column is None else column, "time": time}
        content = read_bytes(Path(source)) if is_file else None
        if content is None or content.startswith(b"\x93NUMPY"):
            table = _read_array(source if content is None else _load_npy(content), wanted)
        else:
            table = read_table(decode(content, encoding), wanted, delimiter, decimal)
        values = table.values["column"]
        _check(table, sign)
        present = ~np.isnan(values)
        if slot is not None:
            present &= ~np.isnan(table.values["time"])
        if not present.any():
            raise InputError("holds no readings")
        values = values[present]
        if slot is not None:
            values = _sum_into_slots(table.values["time"][present], values, slot)
    skipped = int(np.count_nonzero(~present))
    return Readings(values, name, len(present), skipped, table.blank, tuple(table.notes))


def _load_npy(content: bytes) -> Any:
    try:
        return np.load(io.BytesIO(content), allow_pickle=False)
    except Exception as error:  # NumPy's header parser lets many kinds through.
        raise InputError(f"is not a readable array of numbers: {error}") from None


def _read_array(given: Any, wanted: dict[str, int | str | None]) -> Columns:
    try:
        array = np.asarray(given)
        if array.dtype.kind == "c" or array.ndim not in (1, 2):
            raise ValueError("it must be real, with one or two dimensions")
        array = array.astype(float)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"is not a path or an array of numbers: {error}") from None
    array = array[:, None] if array.ndim == 1 else array
    if len(array) == 1 and list(wanted.values()) == [None]:
        array = array.T
    values = {}
    for key, column in wanted.items():
        position = 1 if column is None and array.shape[1] == 1 else column
        if not isinstance(position, int) or not 1 <= position <= array.shape[1]:
            raise InputError(f"{key}: give a position from 1 to {array.shape[1]}")
        values[key] = array[:, position - 1]
    return Columns(values, np.arange(1, len(array) + 1), "row")


def _check(table: Columns, sign: Sign) -> None:
    def refuse(values: Floats, wrong: Bools, reason: str) -> None:
        if wrong.any():
            row = int(wrong.argmax())
            raise InputError(f"{table.place_name} {table.places[row]}: {values[row]:g} {reason}")

    for values in table.values.values():
        refuse(values, np.abs(values) > 1e100, "is out of range")
    values = table.values["column"]
    if sign == "non-negative":
        refuse(values, values < 0, "is a negative arrival")
    elif sign == "positive":
        refuse(values, values <= 0, 'is not a positive gain; for decibels set unit = "dB"')


def _sum_into_slots(times: Floats, sizes: Floats, slot: float) -> Floats:
    """Slots start at multiples of `slot`, from the first packet's slot to the last one's."""
    if not slot > 0 or times.max() - times.min() > MAX_SLOTS * slot:
        raise LimitError(f"slot: {slot:g} would make over {MAX_SLOTS:,} slots; use a longer one")
    if np.abs(times).max() > 1e14 * slot:
        raise LimitError(f"slot: {slot:g} is finer than these times can resolve")
    position = times / slot
    # 0.29 / 0.01 falls just short of 29 in floats, yet that packet starts slot 29.
    index = np.floor(position + 2 * np.spacing(np.abs(position)))
    return np.bincount((index - index.min()).astype(np.int64), sizes).astype(float)
