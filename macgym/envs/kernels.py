"""The compiled step of the vector environment.

Buffers are stored in steps, one row for each place and one column for each environment. Every
loop runs along the environments without a branch, so that the compiler uses vector instructions.
"""

import numpy as np
from numpy.typing import NDArray

from macgym.arrays import Bools, Floats, Ints, compiled, inlined
from macgym.grid import GRID_TOLERANCE
from macgym.law.curve import Curve, received_at
from macgym.traffic import Source, uniform


@inlined
def _add_up(buffers: Floats, first: int) -> Floats:
    totals = np.zeros(buffers.shape[1])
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
            taken = min(spare[env], row[env])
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
        units[env] = min(max(float(actions[env]), due[env]), units[env])
        rates[env] = units[env] * step
    for env in range(len(units)):
        powers[env] = received[np.uint32(units[env])]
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
    source: Source, values: Floats, keys: Ints, counter: int, rows: Ints, indices: Ints, out: Floats
) -> None:
    """One index and value for each environment: what `traffic.draw` gives for its key."""
    indices[:] = 0
    if len(source.series):
        for env in range(len(keys)):
            indices[env] = source.series[(rows[env] + counter // 2) % len(source.series)]
    elif len(source.thresholds):
        for env in range(len(keys)):
            out[env] = uniform(keys[env], counter)
        for threshold in source.thresholds:
            for env in range(len(keys)):
                indices[env] += out[env] >= threshold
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
def mask(buffers: Floats, out: Bools) -> None:
    """Fill `out`, which has a row for each rate and a column for each environment."""
    lowest = np.ceil(buffers[0] - GRID_TOLERANCE).astype(np.int32)
    highest = (_add_up(buffers, 0) + GRID_TOLERANCE).astype(np.int32)
    for rate in range(len(out)):
        row, units = out[rate], np.int32(rate)
        for env in range(len(row)):
            row[env] = (lowest[env] <= units) & (units <= highest[env])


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
    values and the peak. The numbering is that of `macgym.states`.
    """
    (values, peak), deadline, count = shape, len(buffers), len(carried)
    latest, powers, regrets = arrivals[slot % deadline], out[1], out[3]
    for env in range(count):
        state = (gains[env] * values + latest[env]) * len(carried_values) + carried[env]
        regrets[env] = state_values[np.uint32(state)]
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
        regrets[env] = max(
            powers[env] + carried_values[np.uint32(carried[env])] - regrets[env], 0.0
        )
