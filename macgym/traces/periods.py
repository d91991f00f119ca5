"""Noticing that a log is sampled at another period than the slot, though no `time` was given."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from macgym.errors import InputError
from macgym.support.units import DURATION
from macgym.traces import numbers, slots
from macgym.traces.clock import is_time
from macgym.traces.request import Columns
from macgym.traces.timing import Timing
from macgym.traces.units import spaced, stated_unit

_TIME_NAME = re.compile(
    r"time|stamp|epoch|elapsed|\b(t|ts|date|clock|utc|secs?|seconds?|millis|zeit|tiempo|temps)\b"
)
_OTHER_NAME = re.compile(
    r"slot|step|index|\b(tti|rtt|per)\b|delay|latency|jitter|duration|(air|life|hold) ?time"
)


def find_clock(table: Columns, read_with: Callable[[int], Columns]) -> Columns | None:
    """The table with its finest column of times, though none was asked for.

    Args:
        table: The readings.
        read_with: Reads them again, with the column at this zero-based position as the times.

    Raises:
        InputError: If the only such column has a cell that is no time.
    """
    found, fault = [], None
    for position in range(table.heading.width):
        if position == table.position or not _may_be_times(table, position):
            continue
        try:
            timed = read_with(position)
            if not np.array_equal(timed.places, table.places):
                continue
            timed.notes = [note for note in timed.notes if note not in table.notes]
            timed.names["time"] = timed.names["time"] or str(position + 1)
            times = slots.packet_times(replace(timed, notes=[]), None)
        except InputError as error:
            if str(error).startswith(table.place_name) and _starts_in_order(table, position):
                fault = f"column {position + 1} seems to hold times, but in {error}"
            continue
        steps = np.diff(times[~np.isnan(times)])
        rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
        if rises + falls and min(rises, falls) <= (rises + falls) / 10:
            found.append((rises + falls, "time" in timed.units, -position, timed))
    if fault and not found:
        raise InputError(f"{fault}. Mend it, or set time = false to read each row as one slot.")
    return max(found)[3] if found else None


def check_rows_are_slots(timed: Columns, timing: Timing, notes: list[str]) -> None:
    """Refuse to read each row as one of the link's slots, if the table's times say otherwise."""
    name, holds, slot = timed.names["time"], timing.holds, timing.link_slot or 0.0
    times = slots.packet_times(timed, None)
    length, _ = slots.slot_length(f"{slot!r} s", timing.time_unit, timed)
    times = times[~np.isnan(times)]
    starts = np.flatnonzero(np.diff(times, prepend=np.nan))
    periods = np.abs(np.diff(times[starts])) / np.diff(starts)  # A coarse clock repeats itself.
    period = float(np.median(periods))
    is_even = np.mean(np.abs(periods / period - 1) < 0.5) >= 0.8
    drift = np.abs(np.abs(times - times[0]) / length - np.arange(len(times)))
    if (is_even and abs(period / length - 1) < 0.02) or drift.max() < 0.75:
        return
    is_bare = "time" not in timed.units and not timing.time_unit and times.max() < 1e8
    counts = times.min() in (0, 1) and (np.diff(times[starts]) == 1).all()
    # Such a column may only number the rows. Sizes get less benefit of the doubt, since a wrong
    # period changes their mean.
    is_label = re.fullmatch(r"t|\d+|second" if holds else r"t|\d+", name.lower())
    in_smaller_unit = any(abs(period * unit / slot - 1) < 0.02 for unit in (1e-3, 1e-6, 1e-9))
    key = f'time = "{name}"' if not name.isdecimal() else f"time = {name}"
    if (counts and is_label) or (is_bare and is_even and in_smaller_unit and not counts):
        notes.append(
            f"each row was read as one slot of {slot:g} s; if column {name!r} holds seconds, "
            f"set {key if holds else 'spread = true'}"
        )
        return
    advice = f"{key} to sum the rows into slots as packets"
    if holds:
        advice = f"{key} to hold each reading until the next"
    elif is_even:
        advice = "spread = true to share each row's size among the slots until the next row"
    apart = f"{'' if is_even else 'about '}{period * slot / length:g} s apart"
    raise InputError(
        f"by column {name!r} the rows are {apart}"
        f"{' (if it holds seconds)' if is_bare else ''}, and the link's slots {slot:g} s. "
        f"Set {advice}, or time = false to read each row as one slot."
    )


def _starts_in_order(table: Columns, position: int) -> bool:
    cells = [str(cell) for cell in table.sample(position)[:20]]
    times = [numbers.parse(cell, ".") or 0 for cell in cells if numbers.is_number(cell)]
    return times == sorted(times) and len(times) + sum(map(is_time, cells)) > len(cells) / 2


def _may_be_times(table: Columns, position: int) -> bool:
    name = table.heading.name(position)
    if _TIME_NAME.search(spaced(name)) or stated_unit(name) in DURATION.units:
        return not _OTHER_NAME.search(spaced(name))
    if any(isinstance(cell, np.timedelta64) for cell in table.sample(position)[:1]):
        return True
    cells = [str(cell) for cell in table.sample(position)[:20]]
    if not table.heading.names and position == 0 and all(map(numbers.is_number, cells)):
        return len(cells) >= 8
    return bool(cells) and all((":" in cell or len(cell) > 12) and is_time(cell) for cell in cells)
