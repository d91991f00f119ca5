"""The deadline buffer: entry 0 must leave in this slot, and the last entry has just arrived."""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from macgym.support.arrays import Floats, compiled, inlined
from macgym.support.grid import GRID_TOLERANCE


@register_jitable
def legal_steps(due: Any, total: Any) -> tuple[Any, Any]:
    """The lowest and highest legal grid rate, given what is due and what is there, all in steps.

    It serves for numbers and arrays, in Python and in compiled code.
    """
    return np.ceil(due - GRID_TOLERANCE), np.floor(total + GRID_TOLERANCE)


@register_jitable
def rate_between(due: Any, optional: Any, position: Any) -> Any:
    """The rate of a continuous action: what is due at -1, and all that may wait too at 1."""
    return due + (position + 1) / 2 * optional


@inlined
def legal_range(buffer: Floats) -> tuple[float, float]:
    """The lowest and highest legal rate: all that is due, and all that is there."""
    total = 0.0
    for bits in buffer:
        total += bits
    return float(buffer[0]), total


def legal_ranges(buffers: Any) -> tuple[Any, Any]:
    """`legal_range` along the last axis of an array or a tensor."""
    return buffers[..., 0], buffers.sum(-1)


@inlined
def legal_rate(buffer: Floats, rate: float) -> float:
    """The nearest legal rate."""
    due, total = legal_range(buffer)
    return float(min(max(rate, due), total))


@inlined
def send(buffer: Floats, rate: float) -> None:
    """Send the most urgent bits and shift in place, leaving the last entry for the next arrival."""
    spare = max(rate - buffer[0], 0.0)
    for place in range(1, len(buffer)):
        taken = min(spare, buffer[place])
        buffer[place - 1] = buffer[place] - taken
        spare -= taken
    buffer[-1] = 0.0


@compiled
def send_legal(buffer: Floats, rate: float) -> float:
    """Send at the nearest legal rate, and return it."""
    rate = legal_rate(buffer, rate)
    send(buffer, rate)
    return rate


@compiled
def send_each(buffers: Floats, rates: Floats) -> Floats:
    """`send_legal` for each row of `buffers`."""
    return np.array([send_legal(buffers[row], rates[row]) for row in range(len(rates))])


@compiled
def late_bits(arrivals: Floats, rates: Floats, deadline: int) -> float:
    """Audit a schedule that starts from an empty buffer.

    Args:
        arrivals: The bits of each slot.
        rates: What each slot sent.
        deadline: In slots.

    Returns:
        The bits that missed their deadline.
    """
    buffer = np.zeros(deadline)
    rounding = 1e-9 * arrivals.max()
    late = 0.0
    for slot in range(len(arrivals)):
        buffer[-1] = arrivals[slot]
        if not rates[slot] >= buffer[0] - rounding:
            late += buffer[0] - rates[slot]
        send(buffer, rates[slot])
    return late
