"""The compiled Bellman operator on carried buffers.

    (T W)(c) = E min over rates r of [ received[r] / gain + W(what c and the arrival leave at r) ]

`chances[g, a]` is the probability of gain `g` with arrival `a`, and `received` is indexed by the
rate in steps.
"""

import numpy as np

from macgym.scheduling.states import Moves
from macgym.support.arrays import Floats, Ints, compiled

#: The share of each update that is applied. Below 1, it makes periodic chains converge.
DAMPING = 0.9
_EPSILON = 2.0**-52


@compiled
def convex_sweep(
    moves: Moves, chances: Floats, gains: Floats, received: Floats, values: Floats, out: Floats
) -> None:
    """Apply T in a few operations per state, for convex costs and values that T produced.

    The objective is then convex in the rate, and one step less in the buffer lowers the best rate
    by at most one step. So each search starts from the last and stops at the first rise.
    """
    due, rest, one_step_less = moves
    # Unsigned indices spare the checks for negative ones, which would double the time.
    one, count = np.uint64(1), np.uint64(len(values))
    out[:] = 0.0
    for gain in range(len(gains)):
        costs = received * (1.0 / gains[gain])
        for arrival in range(due.shape[0]):
            chance = chances[gain, arrival]
            if chance == 0:
                continue
            rate = following = np.uint64(0)
            carried = count
            while carried:
                carried -= one
                if rate and np.uint64(one_step_less[carried + one]) == carried:
                    rate -= one
                else:
                    rate = np.uint64(due[arrival, carried])
                    following = np.uint64(rest[arrival, carried])
                best = costs[rate] + values[following]
                while following:
                    less = np.uint64(one_step_less[following])
                    option = costs[rate + one] + values[less]
                    if not option < best:
                        break
                    best, rate, following = option, rate + one, less
                out[carried] += chance * best


@compiled
def full_sweep(
    moves: Moves,
    chances: Floats,
    gains: Floats,
    received: Floats,
    values: Floats,
    out: Floats,
    table: Ints,
    tie: float,
) -> None:
    """Apply T assuming only that cost rises with the rate, and fill `table` with the best rates.

    A higher rate must win by more than `tie`, so ties go to the lowest.
    """
    due, rest, one_step_less = moves
    least = values.min()
    out[:] = 0.0
    for gain in range(len(gains)):
        inverse = 1.0 / gains[gain]
        for arrival in range(due.shape[0]):
            for carried in range(len(values)):
                rate, following = due[arrival, carried], rest[arrival, carried]
                best = chosen = received[rate] * inverse + values[following]
                choice = rate
                while following:
                    rate, following = rate + 1, one_step_less[following]
                    cost = received[rate] * inverse
                    if cost + least >= best:
                        break
                    option = cost + values[following]
                    best = min(best, option)
                    if option < chosen - tie - 64 * _EPSILON * abs(option):
                        chosen, choice = option, rate
                table[gain, arrival, carried] = choice
                if chances[gain, arrival]:
                    out[carried] += chances[gain, arrival] * best


@compiled
def bounds(values: Floats, swept: Floats, discount: float, draws: int) -> tuple[float, float]:
    """The least and greatest of T W - W, between which the best average cost lies.

    A state with a vast value knows its difference only to rounding, and is allowed that much.
    """
    noise = (16 + draws) * _EPSILON
    low = high = discount * swept[0] - values[0]
    for carried in range(1, len(values)):
        change = discount * swept[carried] - values[carried]
        slack = noise * abs(values[carried])
        low, high = min(low, change + slack), max(high, change - slack)
    return low, high


@compiled
def damped_update(values: Floats, swept: Floats, discount: float, share: float) -> None:
    """Move the values a share of the way to their image, keeping the empty buffer's at 0."""
    for carried in range(1, len(values)):
        values[carried] += share * (discount * (swept[carried] - swept[0]) - values[carried])


@compiled
def iterate(
    moves: Moves,
    chances: Floats,
    gains: Floats,
    received: Floats,
    values: Floats,
    discount: float,
    tolerance: float,
    max_sweeps: int,
    table: Ints,
) -> tuple[float, float, int]:
    """Damped relative value iteration, in place. Returns two bounds and the sweeps made.

    The bounds and `table` come from a last full sweep, so they do not rest on convexity.
    """
    swept = np.empty(len(values))
    sweeps, low = 0, 0.0
    while sweeps < max_sweeps:
        sweeps += 1
        convex_sweep(moves, chances, gains, received, values, swept)
        low, high = bounds(values, swept, discount, chances.size)
        if high - low <= 0.5 * tolerance * low:
            break
        damped_update(values, swept, discount, DAMPING)
    full_sweep(moves, chances, gains, received, values, swept, table, 100 * tolerance * max(low, 0))
    low, high = bounds(values, swept, discount, chances.size)
    return low, high, sweeps
