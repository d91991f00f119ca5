"""Acting on any real buffer with a table and values that are known only on the lattice."""

import math
from typing import NamedTuple

import numpy as np

from macgym.law.curve import LN4, Curve, height_at
from macgym.scheduling.buffer import legal_rate, send
from macgym.solver.real.lattice import Lattice
from macgym.support.arrays import Floats, Ints, compiled

#: How near an amount or a gain must be to count as one of the lattice's. Float32 gets this near.
_NEAR = 3e-7
_HALVINGS = 26


class Plan(NamedTuple):
    """For each gain, arrival and carried buffer, `table` has the buffer to carry next."""

    lattice: Lattice
    table: Ints
    values: Floats
    curve: Curve


@compiled
def _nearest(sizes: Floats, allowed: Ints, bits: float, other_than: float) -> int:
    """The allowed state whose size is nearest, or -1."""
    found, distance = -1, np.inf
    for state in range(len(sizes)):
        if (
            allowed[state] >= 0
            and sizes[state] != other_than
            and abs(sizes[state] - bits) < distance
        ):
            found, distance = state, abs(sizes[state] - bits)
    return found


@compiled
def _nearest_point(points: Floats, bits: float) -> int:
    above = min(np.searchsorted(points, bits), len(points) - 1)
    return int(above - 1 if above and bits - points[above - 1] < points[above] - bits else above)


@compiled
def _listed_rate(plan: Plan, buffer: Floats, gain: float) -> float:
    """The table's rate, or -1 if this is not one of its states."""
    lattice = plan.lattice
    sizes, near, last = lattice.arrivals, _NEAR * lattice.arrivals[-1], len(buffer) - 1
    level = _nearest_point(lattice.gains, gain)
    if abs(lattice.gains[level] - gain) > _NEAR * gain:
        return -1.0
    head = 0
    while head < last and buffer[head] <= near:
        head += 1
    first, stop, point = 0, len(lattice.arrival_rows), 0
    if head < last:
        point = _nearest_point(lattice.points, buffer[head])
        if abs(lattice.points[point] - buffer[head]) > near:
            return -1.0
        # With no tail the head's own arrival is unknown, and makes no difference to the choice.
        first, stop = (
            lattice.longer[-2][lattice.longer[-2] >= 0].min(),
            lattice.longer[-2].max() + 1,
        )
        for place in range(head + 1, last):
            longer = lattice.longer[-1 if place == head + 1 else first]
            state = _nearest(sizes, longer, buffer[place], -1.0)
            if state < 0 or abs(sizes[state] - buffer[place]) > near:
                return -1.0
            first, stop = longer[state], longer[state] + 1
    for block in range(first, stop):
        carried = lattice.starts[block] + point
        for state in range(len(sizes)):
            if lattice.rest[state, carried] >= 0 and abs(sizes[state] - buffer[last]) <= near:
                return float(
                    max(buffer.sum() - lattice.total[plan.table[level, state, carried]], 0)
                )
    return -1.0


@compiled
def _log_slope(plan: Plan, row: int, block: int, head: float) -> float:
    """The log of what one more bit in the head costs, between the slopes of the lattice's steps."""
    points, values = plan.lattice.points, plan.values[row]
    start, count = plan.lattice.starts[block], len(points)
    low = min(max(_nearest_point(points, head), 0), count - 2)
    if head > points[-1]:  # Past the largest arrival, the trend of the last quarter goes on.
        low = min(3 * count // 4, count - 2)
    logs, middles = np.empty(2), np.empty(2)
    for side, step in enumerate((low, count - 1 if head > points[-1] else low + 1)):
        before = points[step - 1] if step else 0.0
        rise = values[start + step] - values[plan.lattice.smaller[start + step]]
        logs[side] = math.log(max(rise / (points[step] - before), 1e-300))
        middles[side] = (points[step] + before) / 2
    along = max((head - middles[0]) / (middles[1] - middles[0]), 0.0)
    return float(logs[0] + (logs[1] - logs[0]) * along)


@compiled
def _block_of(lattice: Lattice, tail: Floats, newest: float, swap: int) -> tuple[int, float]:
    """The block nearest to a tail, and how far it lies towards the next nearest at entry `swap`.

    With `swap` of 0 or more, the block returned is that next nearest one.
    """
    sizes, block, towards = lattice.arrivals, -1, 0.0
    for place in range(max(len(tail), 1)):
        longer = lattice.longer[block if len(tail) else -2]
        bits = tail[place] if len(tail) else newest
        state = _nearest(sizes, longer, bits, -1.0)
        if place == swap:
            size, below, above = sizes[state], -1, -1
            for other in range(len(sizes)):
                if longer[other] >= 0 and sizes[other] < size:
                    below = other
                elif longer[other] >= 0 and sizes[other] > size and above < 0:
                    above = other
            state = above if below < 0 or (bits > size and above >= 0) else below
            if state < 0:
                return -1, 0.0
            towards = max((bits - size) / (sizes[state] - size), -1.0)
        block = longer[state]
    return block, towards


@compiled
def _log_waiting_price(plan: Plan, buffer: Floats, place: int, head: float, gain: float) -> float:
    """The log of the price that awaits a bit kept, when `head` bits of entry `place` are left."""
    lattice, tail, gains = plan.lattice, buffer[place + 1 :], plan.lattice.gains
    row = _nearest_point(gains, gain) if len(plan.values) > 1 else 0
    block = _block_of(lattice, tail, buffer[-1], -1)[0]
    price = nearest = _log_slope(plan, row, block, head)
    for swap in range(max(len(tail), 1)):
        other, towards = _block_of(lattice, tail, buffer[-1], swap)
        if other >= 0 and towards:
            price += towards * (_log_slope(plan, row, other, head) - nearest)
    if len(plan.values) > 1:
        next_row = row + 1 if row == 0 or (gain > gains[row] and row + 1 < len(gains)) else row - 1
        towards = max(math.log(gain / gains[row]) / math.log(gains[next_row] / gains[row]), -1.0)
        price += towards * (_log_slope(plan, next_row, block, head) - nearest)
    return price


@compiled
def _rate(plan: Plan, buffer: Floats, gain: float) -> float:
    if len(plan.lattice.points) < 2 or len(buffer) == 1:
        return float(buffer.sum())
    rate = _listed_rate(plan, buffer, gain)
    if rate >= 0:
        return legal_rate(buffer, rate)
    rate, offset = buffer[0], math.log(LN4 / gain)
    for place in range(1, len(buffer)):
        entry = buffer[place]
        slope = offset + LN4 * height_at(plan.curve, rate + entry)
        if entry > 0 and slope > _log_waiting_price(plan, buffer, place, 0.0, gain):
            low, high = 0.0, entry
            for _ in range(_HALVINGS):
                sent = (low + high) / 2
                slope = offset + LN4 * height_at(plan.curve, rate + sent)
                if slope > _log_waiting_price(plan, buffer, place, entry - sent, gain):
                    high = sent
                else:
                    low = sent
            return float(rate + low)
        rate += entry
    return float(rate)


@compiled
def rates(plan: Plan, buffers: Floats, gains: Floats) -> Floats:
    out = np.empty(len(gains))
    for row in range(len(gains)):
        out[row] = _rate(plan, buffers[row], gains[row])
    return out


@compiled
def run(plan: Plan, deadline: int, arrivals: Floats, gains: Floats) -> Floats:
    buffer, out = np.zeros(deadline), np.empty(len(arrivals))
    for slot in range(len(arrivals)):
        buffer[-1] = arrivals[slot]
        out[slot] = _rate(plan, buffer, gains[slot])
        send(buffer, out[slot])
    return out


@compiled
def nearest_carried(lattice: Lattice, deadline: int, states: Ints, sent: Floats) -> Ints:
    """After each slot but the last, the lattice's buffer nearest to the one carried, or -1."""
    buffer, carried = np.zeros(deadline), np.empty(len(states) - 1, np.int64)
    for slot in range(len(carried)):
        buffer[-1] = lattice.arrivals[states[slot]]
        send(buffer, sent[slot])
        head = 0
        while head < deadline - 1 and buffer[head] <= _NEAR * lattice.arrivals[-1]:
            head += 1
        if head == deadline - 1:
            carried[slot] = states[slot] % len(lattice.arrival_rows)
            continue
        behind = deadline - 2 - head
        block = (
            lattice.longer[-1, states[slot - behind + 1]]
            if behind
            else lattice.longer[-2, states[slot]]
        )
        for earlier in range(slot - behind + 2, slot + 1):
            block = lattice.longer[block, states[earlier]] if block >= 0 else -1
        point = _nearest_point(lattice.points, buffer[head])
        carried[slot] = lattice.starts[block] + point if block >= 0 else -1
    return carried
