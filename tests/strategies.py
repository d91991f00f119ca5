"""Random small scenarios and laws for property-based tests."""

import numpy as np
from hypothesis import strategies as st

from macgym import Distribution, Scenario, SharedLaw, StackLaw, Terminal


@st.composite
def distributions(draw, choices, most):
    values = draw(st.lists(st.sampled_from(choices), min_size=1, max_size=most, unique=True))
    return Distribution.of(values, [draw(st.integers(1, 9)) for _ in values])


@st.composite
def scenarios(draw, terminals=3, deadline=3, peak=3):
    step = draw(st.sampled_from([1, 0.5, 0.25, 0.1]))
    arrivals = distributions([units * step for units in range(peak + 1)], 3)
    gains = distributions([0.3, 0.5, 1, 2, 7], 2)
    each = st.builds(
        Terminal, arrivals, gains, st.integers(1, deadline), st.sampled_from([1, 1, 0.5, 3])
    )
    return Scenario(draw(st.lists(each, min_size=1, max_size=terminals)), step)


seeds = st.integers(0, 2**31)


def shuffled_order(scenario, seed):
    counts = [terminal.max_units for terminal in scenario.terminals]
    return np.random.default_rng(seed).permutation(np.repeat(np.arange(len(counts)), counts))


def shuffled_law(scenario, seed):
    return StackLaw(shuffled_order(scenario, seed), scenario.step, len(scenario))


def shared_law(terminals, seed):
    """A few layers of uneven thickness, in which some shares are 0."""
    generator = np.random.default_rng(seed)
    layers = generator.integers(1, 9)
    shares = generator.uniform(0.1, 1, (layers, terminals))
    shares[(generator.random(shares.shape) < 0.4) & (shares < shares.max(axis=1)[:, None])] = 0
    return SharedLaw(shares / shares.sum(axis=1)[:, None], generator.uniform(0.05, 1, layers))
