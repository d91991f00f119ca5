"""Numbers that stand for a missing reading, such as -200 dBm or 32767."""

import math
import re

import numpy as np

from macgym.errors import InputError
from macgym.support.arrays import Floats
from macgym.traces.request import Columns

_MAX_CODES = 3
#: How far a repeated reading lies from all the others before it is doubted, in decibels.
_FAR = 30
_DECIBEL_CODES = (0, 99, 127, 255, -200, -255)


def blank_codes(table: Columns, codes: list[float]) -> None:
    """Make the readings that equal one of the codes missing."""
    values = table.values["column"]
    for code in codes:
        values[values == code] = np.nan
        if not code.is_integer() or abs(code) > 1e18:  # The file may hold single precision.
            values[np.isclose(values, code, rtol=1e-7, atol=0)] = np.nan


def doubt_codes(table: Columns, scale: str, stop: bool) -> None:
    """Refuse, or else note, readings that lie absurdly far from the rest.

    Args:
        table: The readings.
        scale: "decibels", "gain" for linear gains, or "size" for anything else.
        stop: Whether to refuse.
    """
    values = table.values["column"]
    levels, counts = np.unique(
        values[values > 0 if scale == "gain" else ~np.isnan(values)], return_counts=True
    )
    found: list[float] = []
    for side in (1, -1):
        free = ~np.isin(levels, found)
        ordered, rows = levels[free][::side], counts[free][::side]
        # The innermost gap counts, so that -999 does not hide behind -9999.
        for first in range(max(len(ordered) - _MAX_CODES, 1), len(ordered)):
            outer, rest = ordered[first:], ordered[:first]
            is_odd = len(outer) < len(rest) or _is_limit(outer[0], scale)
            is_odd |= rows[first:].sum() <= rows[:first].sum() and not _is_limit(rest[-1], scale)
            is_odd &= all(_is_limit(code, scale) for code in outer[1:])
            if is_odd and _lies_apart(outer[0], rows[first] > 1, rest, scale):
                found += outer.tolist()
                break
    if not found:
        return
    rest = levels[~np.isin(levels, found)]
    coded = np.isin(values, found)
    shown = ", ".join(f"{code:.16g}" for code in sorted(found))
    doubt = (
        f"{table.place(coded.argmax())}: {shown}, in {coded.sum():,} of the rows, lies far from "
        f"the other readings ({rest[0]:g} to {rest[-1]:g})"
    )
    if stop:
        raise InputError(
            f"{doubt}. Set missing = [{shown}] if that stands for no reading, or missing = [] "
            "if it was measured."
        )
    table.notes.append(f"{doubt}, and was kept since `missing` does not list it")


def _lies_apart(code: float, repeated: bool, rest: Floats, scale: str) -> bool:
    """Whether a value is too far out. `rest` runs towards it, and ends at the nearest."""
    nearest, is_limit = rest[-1], _is_limit(code, scale)
    if scale == "size" or (scale == "gain" and is_limit):
        if code < nearest:
            return bool(code < 0 <= nearest and is_limit and -code > 2 * np.median(rest))
        if is_limit:  # Packets come in a few sizes, far apart, so only these values are doubted.
            return bool(code > (2 if repeated else 10) * nearest > 0 and code >= 999)
        return bool(repeated and len(rest) > 2 and code > 1e3 * nearest > 0)
    if scale == "gain":
        code, rest = 10 * math.log10(code), 10 * np.log10(rest)
    gap, steps = abs(code - rest[-1]), np.abs(np.diff(rest[len(rest) // 2 :]))
    if gap >= 100:
        return bool(repeated or is_limit)
    # A model's two or three states may be far apart, but not so far, or else evenly.
    far = _FAR if len(rest) > 2 else 2 * _FAR
    return bool((repeated or is_limit) and gap >= far and gap > 2 * steps.max(initial=0))


def _is_limit(value: float, scale: str) -> bool:
    """Whether it is a usual code: the end of an integer's range, all nines, or one for decibels."""
    if scale == "decibels" and value in _DECIBEL_CODES:
        return True
    size = abs(float(value))
    ends = [2.0**bits for bits in (15, 16, 31, 32, 63, 64)]
    return size + 1 in ends or -value in ends or bool(re.fullmatch(r"9{3,}(\.9+)?", f"{size:.15g}"))
