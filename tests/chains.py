"""Scenarios with memory, for tests."""

import numpy as np
from hypothesis import strategies as st

from macgym import Distribution, Scenario, Terminal

#: A frame of one of two sizes comes every third or fourth slot.
FRAMES = Distribution.markov(
    [0, 0, 0, 1, 2],
    [[0, 1, 0, 0, 0], [0, 0, 0.5, 0.3, 0.2], [0, 0, 0, 0.1, 0.9], [1, 0, 0, 0, 0], [1, 0, 0, 0, 0]],
)
FADES = Distribution.markov([0.5, 4], [[0.7, 0.3], [0.1, 0.9]])


def framed(deadline=4):
    return Scenario([Terminal(FRAMES, FADES, deadline), Terminal([0, 1], 1, 1)], 0.5, "framed")


@st.composite
def sources(draw, choices, most, periodic):
    values = draw(st.lists(st.sampled_from(choices), min_size=2, max_size=most, unique=True))
    count, kind = len(values), draw(st.sampled_from(["chain", "chain", "independent"]))
    entries = st.lists(st.sampled_from([0, 0, 1, 3, 40]), min_size=count**2, max_size=count**2)
    weights = np.reshape(draw(entries), (count, count)) + np.roll(np.eye(count), 1, axis=1)
    weights[0, 0] += not periodic
    if kind == "independent":
        return Distribution.of(values, weights[0] + 1)
    return Distribution.markov(values, weights / weights.sum(axis=1, keepdims=True))


@st.composite
def markov_scenarios(draw, terminals=2, deadline=3, peak=3):
    arrivals = sources(range(peak + 1), 3, periodic=True) | st.just(FRAMES)
    gains = sources([0.3, 1, 2, 7], 2, periodic=False) | st.just(1)
    each = st.builds(Terminal, arrivals, gains, st.integers(1, deadline), st.sampled_from([1, 3]))
    return Scenario(draw(st.lists(each, min_size=1, max_size=terminals)), 1)
