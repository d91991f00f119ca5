"""The long-run behaviour of the Markov chain that a table of rates drives."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from macgym.law import Usage
from macgym.scenario import Terminal
from macgym.scheduling.states import StateSpace
from macgym.support.arrays import Floats, Ints, compiled

_ELIMINATE_UP_TO = 300
_MAX_ITERATIONS = 5000


def draw_probabilities(terminal: Terminal) -> Floats:
    """The probability of each gain (row) and arrival (column)."""
    return np.outer(terminal.gain.probabilities, terminal.arrivals.probabilities)


def transition_matrix(following: Ints, chances: Floats) -> Any:
    """The sparse matrix between carried buffers, given each state's successor."""
    count, possible = following.shape[2], chances.ravel() > 0
    columns = following.reshape(-1, count)[possible].T.ravel()
    starts = np.arange(count + 1) * possible.sum()
    matrix = sparse.csr_array(
        (np.tile(chances.ravel()[possible], count), columns, starts), shape=(count, count)
    )
    matrix.sum_duplicates()
    return matrix


def occupancy(matrix: Any) -> Floats:
    """The long-run share of time in each state, from state 0.

    This holds for periodic chains, and for ones with several closed classes: each class counts
    by the probability of ending in it.
    """
    _, labels = csgraph.connected_components(matrix, connection="strong")
    reached = csgraph.breadth_first_order(matrix, 0, return_predecessors=False)
    from_labels = np.repeat(labels, np.diff(matrix.indptr))
    leaky = np.unique(from_labels[from_labels != labels[matrix.indices]])
    closed = np.setdiff1d(labels[reached], leaky)
    entered = np.ones(1)
    if len(closed) > 1:
        passing = reached[np.isin(labels[reached], leaky)]
        staying = sparse.eye_array(len(passing)) - matrix[passing][:, passing]
        visits = linalg.spsolve(staying.T.tocsc(), (passing == 0).astype(float))
        entered = np.bincount(labels, np.atleast_1d(visits) @ matrix[passing])[closed]
    shares = np.zeros(matrix.shape[0])
    for label, chance in zip(closed, entered / entered.sum(), strict=True):
        members = np.flatnonzero(labels == label)
        shares[members] = chance * _stationary(matrix, members)
    return shares


def long_run_usage(space: StateSpace, table: Ints, terminal: Terminal) -> Usage:
    """The joint distribution of rate and gain under `terminal`'s probabilities, from empty."""
    chances = draw_probabilities(terminal)
    shares = occupancy(transition_matrix(space.successors(table), chances))
    mass: Floats = np.array(
        [
            np.bincount(rates.ravel(), np.outer(chance, shares).ravel(), terminal.max_units + 1)
            for rates, chance in zip(table, chances, strict=True)
        ]
    )
    gains, units = np.nonzero(mass)
    return Usage(units * terminal.step, terminal.gain.values[gains], mass[gains, units])


def _stationary(matrix: Any, members: Ints) -> Floats:
    """The stationary distribution of one closed class."""
    if len(members) <= _ELIMINATE_UP_TO:
        return _eliminate(matrix.indptr, matrix.indices, matrix.data, members)
    inside = matrix[members][:, members].T.tocsr()
    shares = np.full(len(members), 1 / len(members))
    for _ in range(_MAX_ITERATIONS):
        moved = inside @ shares
        # Each state must settle relative to itself: rare states can carry vast powers.
        if np.all(np.abs(moved - shares) <= 1e-13 * shares + 1e-290):
            return np.asarray(moved / moved.sum())
        shares += 0.9 * (moved - shares)
    anchor = np.arange(len(members)) == shares.argmax()
    others = (sparse.eye_array(len(members)) - inside)[~anchor]
    shares[anchor] = 1
    shares[~anchor] = linalg.spsolve(others[:, ~anchor].tocsc(), -others[:, anchor].toarray())
    return np.asarray(np.maximum(shares, 0) / shares.sum())


@compiled
def _eliminate(starts: Ints, columns: Ints, chances: Floats, members: Ints) -> Floats:
    """Grassmann, Taksar and Heyman's elimination. It never subtracts, so rare states stay exact."""
    count = len(members)
    dense = np.zeros((count, count))
    for row, state in enumerate(members):
        for entry in range(starts[state], starts[state + 1]):
            dense[row, np.searchsorted(members, columns[entry])] += chances[entry]
    leaving = np.zeros(count)
    for last in range(count - 1, 0, -1):
        leaving[last] = max(dense[last, :last].sum(), 1e-300)
        for row in range(last):
            if dense[row, last] > 0:
                through = dense[row, last] / leaving[last]
                for column in range(last):
                    dense[row, column] += through * dense[last, column]
    shares = np.zeros(count)
    shares[0] = 1.0
    for state in range(1, count):
        for row in range(state):
            shares[state] += shares[row] * dense[row, state] / leaving[state]
        shares /= shares.sum()
    return shares
