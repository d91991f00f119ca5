"""Running totals, such as an interface's count of bytes: telling one, and taking its steps."""

import re
from typing import Literal

import numpy as np

from macgym.errors import InputError
from macgym.support.arrays import Floats, Ints
from macgym.traces.request import Columns
from macgym.traces.units import spaced

Cumulative = bool | int | Literal["reset"] | None

_NAME = re.compile(
    r"\b(totals?|cum\w*|accum\w*|counter|octets|[rt]x ?bytes|bytes (sent|recv|received|acked))\b"
)
_WRAPS = (2**16, 2**31, 2**32)
#: A step this many times the largest ordinary one is not believed.
_ABSURD = 10


def doubt_total(table: Columns) -> None:
    """Refuse readings that look like a running total, and note those that only might be one."""
    values, name = table.values["column"], table.names.get("column", "")
    values = values[~np.isnan(values)]
    steps = np.diff(values)
    rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    is_named = bool(_NAME.search(spaced(name)))
    if rises < 4 or falls > rises / (4 if is_named and rises > 5 else 10):
        return
    if (values[1:] > values[:-1] / 2)[steps < 0].sum() > rises / 100:  # Neither reset nor wrap.
        return
    # A ramp or a staircase that someone made up rises evenly, or seldom.
    uneven = np.ptp(steps[steps > 0]) > 1e-6 * steps.max() and rises > min(len(steps) / 10, 20)
    if is_named or (uneven and len(values) >= 10 and (name or not (values % 1).any())):
        raise InputError(
            f"the readings {'hardly ever' if falls else 'never'} fall, like a running total. Set "
            "cumulative = true to read the steps between them, or cumulative = false if they are "
            "sizes."
        )
    if not falls and len(values) >= 8 and rises > len(steps) / 2:
        table.notes.append(
            "the readings never fall; if they are a running total, set `cumulative`, and if they "
            "are the times of packets, `time` and `slot`"
        )


def steps_of(table: Columns, rows: Ints, cumulative: Cumulative) -> Floats:
    """What a counter gained from each of these rows to the next, through resets and wraps."""
    totals = table.values["column"][rows]
    if len(totals) < 2:
        raise InputError("cumulative: a running total needs two readings")
    if totals.max() > 2**53:
        raise InputError(
            f"cumulative: totals of {totals.max():g} are too large to subtract exactly"
        )
    steps = np.diff(totals)
    falls = np.flatnonzero(steps < 0)
    if not len(falls):
        return steps
    largest = max(steps.max(), 0)
    wrap = next((each for each in _WRAPS if each > np.ptp([*totals, 0])), np.inf)
    wrap = cumulative if type(cumulative) is int else wrap
    wrapped, restarted = steps[falls] + wrap, totals[falls + 1]
    if cumulative is True:
        # A reading that drops out and comes back makes the next step absurd.
        after = np.append(steps, 0)[falls + 1]
        usual = np.delete(np.append(steps, 0), [*falls, *(falls + 1)]).max(initial=0) or largest
        wraps = (wrapped <= 2 * largest) | (restarted < 0)
        resets = (wrapped > _ABSURD * largest) & (restarted <= _ABSURD * usual)
        returns = (after > 2 * usual) & (restarted + after >= totals[falls])
        unsure = ~(wraps | resets) | returns | (len(falls) > max(2, len(steps) / 3))
        if unsure.any():
            at = falls[unsure.argmax()]
            raise InputError(
                f"{table.place(rows[at + 1])}: the total falls from {totals[at]:.16g} to "
                f'{totals[at + 1]:.16g}. Set cumulative = "reset" if it started again from 0, or '
                f"to the number at which it wraps round, such as {min(wrap, 2**32)}. `missing` "
                "drops a false reading, and `where` picks one counter of several."
            )
    else:
        wraps = np.full(len(falls), cumulative != "reset")
    steps[falls] = np.where(wraps, wrapped, restarted)
    if not 0 <= steps.min() <= steps.max() < np.inf:
        raise InputError(f"cumulative: the totals do not fit a counter that is {cumulative!r}")
    for kind, chosen in ((f"wraps round at {wrap}", wraps), ("starts again from 0", ~wraps)):
        if chosen.any():
            table.notes.append(
                f"the total {kind} in {chosen.sum():,} of the rows, first in "
                f"{table.place(rows[falls[chosen][0] + 1])}; `cumulative` overrides that"
            )
    return steps
