"""The compiled step of the vector environment.

Buffers are stored in steps, one row for each place and one column for each environment. Every
loop runs along the environments without a branch, so that the compiler uses vector instructions.
Memory then sets the pace, so whole steps are kept in float32, which holds them exactly.
"""

import numpy as np
from numpy.typing import NDArray

from macgym.law.curve import Curve, received_at
from macgym.sources.paths import uniform
from macgym.support.arrays import Bools, Floats, Ints, compiled, inlined
from macgym.support.grid import GRID_TOLERANCE


@inlined
def _add_up(buffers: Floats, first: int) -> Floats:
    totals: Floats = np.zeros_like(buffers[0])
    for place in range(first, len(buffers)):
        row = buffers[place]
        for env in range(len(totals)):
            totals[env] += row[env]
    return totals


@inlined
def _send(buffers: Floats, units: Floats) -> None:
    spare = units - buffers[0]
    for place in range(1, len(buffers)):
        ahead, row = buffers[place - 1], buffers[place]
        for env in range(len(spare)):
            taken = spare[env] if spare[env] < row[env] else row[env]
            ahead[env] = row[env] - taken
            spare[env] -= taken


@compiled
def send_discrete(
    buffers: Floats, gains: Floats, actions: Ints, received: Floats, step: float, out: Floats
) -> bool:
    """Fill `out` with rates, powers and rewards, or return False at an action outside the space."""
    outside = 0
    for env in range(len(actions)):
        outside += 1 if np.uint64(actions[env]) >= np.uint64(len(received)) else 0
    if outside:
        return False
    units, due = _add_up(buffers, 0), buffers[0]
    rates, powers, rewards = out[0], out[1], out[2]
    for env in range(len(units)):
        rate = min(max(np.int32(actions[env]), np.int32(due[env])), np.int32(units[env]))
        units[env], rates[env] = rate, rate * step
    for env in range(len(units)):
        powers[env] = received[np.uint32(np.int32(units[env]))]
    for env in range(len(units)):
        powers[env] /= gains[env]
        rewards[env] = -powers[env]
    _send(buffers, units)
    return True


@compiled
def send_continuous(
    buffers: Floats, gains: Floats, actions: Floats, curve: Curve, step: float, out: Floats
) -> bool:
    """As `send_discrete`, for actions on [-1, 1]."""
    if not np.all(np.abs(actions) <= 1):
        return False
    units = buffers[0] + (actions + 1) / 2 * _add_up(buffers, 1)
    for env in range(len(units)):
        out[0, env] = units[env] * step
        out[1, env] = received_at(curve, out[0, env]) / gains[env]
        out[2, env] = -out[1, env]
    _send(buffers, units)
    return True


@compiled
def draw_each(
    thresholds: Floats,
    series: Ints,
    values: Floats,
    keys: Ints,
    counter: int,
    rows: Ints,
    indices: Ints,
    out: Floats,
) -> None:
    """One index and value for each environment: what `traffic.draw` gives for its key."""
    indices[:] = 0
    if len(series):
        for env in range(len(keys)):
            indices[env] = series[(rows[env] + counter // 2) % len(series)]
    elif len(thresholds):
        numbers = np.empty(len(keys))
        for env in range(len(keys)):
            numbers[env] = uniform(keys[env], counter)
        for threshold in thresholds:
            for env in range(len(keys)):
                indices[env] += numbers[env] >= threshold
    for env in range(len(keys)):
        out[env] = values[np.uint32(indices[env])]


@compiled
def observe(buffers: Floats, gains: Floats, step: float, out: NDArray[np.float32]) -> None:
    for place in range(len(buffers)):
        row = buffers[place]
        for env in range(len(out)):
            out[env, place] = row[env] * step
    if out.shape[1] > len(buffers):
        for env in range(len(out)):
            out[env, len(buffers)] = gains[env]


@compiled
def mask(buffers: Floats, rates: Ints, out: Bools) -> None:
    """Fill a row of `out` for each of `rates`, comparing in their narrow type."""
    due, totals = buffers[0], _add_up(buffers, 0)
    lowest, highest = np.empty(len(due), rates.dtype), np.empty(len(due), rates.dtype)
    for env in range(len(due)):
        lowest[env] = np.int32(np.ceil(due[env] - GRID_TOLERANCE))
        highest[env] = np.int32(totals[env] + GRID_TOLERANCE)
    for rate in rates:
        row = out[rate]
        for env in range(len(row)):
            row[env] = (lowest[env] <= rate) & (rate <= highest[env])


@compiled
def regret(
    buffers: Floats,
    arrivals: Ints,
    gains: Ints,
    slot: int,
    carried: Ints,
    carried_values: Floats,
    state_values: Floats,
    shape: tuple[int, int],
    out: Floats,
) -> None:
    """Fill `out[3]` after a send, and move `carried` on to the new buffers' indices.

    `arrivals` is a ring of the latest arrivals' indices; `shape` holds the number of arrival
    values and the peak. The numbering is that of `macgym.scheduling.states`.
    """
    (values, peak), deadline, count = shape, len(buffers), len(carried)
    latest, powers, regrets = arrivals[slot % deadline], out[1], out[3]
    states = np.empty(count, np.uint32)
    for env in range(count):
        states[env] = (gains[env] * values + latest[env]) * len(carried_values) + carried[env]
    head, block = np.zeros(count, np.int32), np.zeros(count, np.int32)
    for place in range(deadline - 1):
        row, digits = buffers[place], arrivals[(slot + 2 + place) % deadline]
        for env in range(count):
            started = head[env] > 0
            block[env] = block[env] * np.int32(values) + np.int32(1) + digits[env] if started else 0
            head[env] = head[env] if started else np.int32(row[env])
    for env in range(count):
        carried[env] = block[env] * np.int32(peak) + head[env]
    for env in range(count):
        paid = powers[env] + carried_values[np.uint32(carried[env])]
        regrets[env] = max(paid - state_values[states[env]], 0.0)
