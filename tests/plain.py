"""The model written the slow and obvious way, sharing no code with the product."""

import itertools

import numpy as np
from scipy import optimize, sparse


def after(buffer, rate):
    """What is carried over once `rate` has left, most urgent first."""
    left = []
    for bits in buffer:
        taken = min(bits, rate)
        left.append(bits - taken)
        rate -= taken
    return tuple(left[1:])


def draws(terminal):
    """Each (arrival in steps, gain, probability)."""
    arrivals, gain = terminal.arrivals, terminal.gain
    return [
        (round(arrival / terminal.step), g, p * q)
        for arrival, p in zip(arrivals.values, arrivals.probabilities, strict=True)
        for g, q in zip(gain.values, gain.probabilities, strict=True)
    ]


def reachable(terminal):
    """All carried buffers, in steps, by search from the empty one."""
    found, outcomes = [(0,) * (terminal.deadline - 1)], draws(terminal)
    seen = set(found)
    for carried in found:
        for arrival, _, _ in outcomes:
            buffer = (*carried, arrival)
            for rate in range(buffer[0], sum(buffer) + 1):
                if (following := after(buffer, rate)) not in seen:
                    seen.add(following)
                    found.append(following)
    return found


def least_average(terminal, received):
    """The least average power, by damped value iteration that tries every rate."""
    carried = reachable(terminal)
    index = {buffer: number for number, buffer in enumerate(carried)}
    moves, chances = [], []
    for buffer, (arrival, gain, chance) in itertools.product(carried, draws(terminal)):
        full = (*buffer, arrival)
        rates = np.clip(np.arange(terminal.max_units + 1), full[0], sum(full))
        moves.append([(received[rate] / gain, index[after(full, rate)]) for rate in rates])
        chances.append(chance)
    costs, following = np.moveaxis(np.array(moves), 2, 0)
    values = np.zeros(len(carried))
    for _ in range(100_000):
        best = (costs + values[following.astype(int)]).min(axis=1) * chances
        change = best.reshape(len(carried), -1).sum(axis=1) - values
        if np.ptp(change) <= 1e-9 * change.max():
            return change[0]
        values += 0.5 * (change - change[0])
    raise AssertionError("the plain solver did not converge")


def stack_received(order, terminal, step):
    """Received power at each grid rate, for layers of one step owned as `order` says."""
    costs = [
        4 ** ((n + 1) * step) - 4 ** (n * step) for n, own in enumerate(order) if own == terminal
    ]
    return np.concatenate([[0], np.cumsum(costs)])


def all_orders(counts):
    if not any(counts):
        yield ()
    for owner, count in enumerate(counts):
        if count:
            fewer = [*counts[:owner], count - 1, *counts[owner + 1 :]]
            yield from ((owner, *rest) for rest in all_orders(fewer))


def subsets(count):
    return [
        list(s) for size in range(1, count + 1) for s in itertools.combinations(range(count), size)
    ]


def in_outage(rates, received):
    rates, received = np.array(rates), np.array(received)
    return any(
        received[subset].sum() < np.expm1(np.log(4) * rates[subset].sum()) * (1 - 1e-9)
        for subset in subsets(len(rates))
    )


def deadline_one_programme(scenario):
    """The least sum-power at deadline 1, straight from the outage inequalities."""
    terminals = scenario.terminals
    variables = [(i, a, g, p) for i, each in enumerate(terminals) for a, g, p in draws(each)]
    own = [[n for n, v in enumerate(variables) if v[0] == i] for i in range(len(terminals))]
    rows, needs = [], []
    for subset in subsets(len(terminals)):
        for choice in itertools.product(*(own[i] for i in subset)):
            rows.append(np.isin(np.arange(len(variables)), choice))
            needs.append(4 ** (sum(variables[n][1] for n in choice) * scenario.step) - 1)
    costs = [terminals[i].weight * p / g for i, _, g, p in variables]
    return optimize.linprog(costs, -sparse.csr_array(np.array(rows, float)), -np.array(needs)).fun


def least_average_with_memory(terminal, received):
    """The least average power, as a linear programme over how often each move is made."""
    arrivals, gain = terminal.arrivals, terminal.gain
    after_arrival, after_gain = (
        np.tile(each.probabilities, (len(each), 1))
        if each.transitions is None
        else each.transitions
        for each in (arrivals, gain)
    )
    units = [round(value / terminal.step) for value in arrivals.values]
    states = list(itertools.product(reachable(terminal), range(len(arrivals)), range(len(gain))))
    index = {state: number for number, state in enumerate(states)}
    costs, flows = [], []
    for number, (carried, a, g) in enumerate(states):
        buffer = (*carried, units[a])
        for rate in range(buffer[0], sum(buffer) + 1):
            flow = np.zeros(len(states) + 1)
            flow[[number, -1]] = 1
            for b, h in itertools.product(range(len(arrivals)), range(len(gain))):
                flow[index[after(buffer, rate), b, h]] -= after_arrival[a, b] * after_gain[g, h]
            costs.append(received[rate] / gain.values[g])
            flows.append(flow)
    totals = np.append(np.zeros(len(states)), 1)
    return optimize.linprog(costs, A_eq=np.transpose(flows), b_eq=totals).fun
