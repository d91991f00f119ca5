import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import macgym
from macgym import InputError, SharedLaw, StackLaw, TdmaLaw
from macgym.law import law_from_dict
from tests.strategies import seeds, shared_law


@given(st.integers(1, 4), seeds)
def test_every_subset_meets_its_outage_inequality(count, seed):
    law, generator = shared_law(count, seed), np.random.default_rng(seed)
    rates = generator.exponential(1, (count, 200)) * (generator.random((count, 200)) < 0.8)
    received = law.slot_received(rates, np.ones_like(rates))
    for members in itertools.product([False, True], repeat=count):
        needed = 4 ** rates[list(members)].sum(axis=0) - 1
        assert np.all(received[list(members)].sum(axis=0) >= needed * (1 - 1e-9))


@given(st.integers(1, 4), seeds)
def test_filling_to_one_height_wastes_nothing(count, seed):
    law = shared_law(count, seed)
    rates = np.cumsum(law.shares * law.thicknesses[:, None], axis=0).T
    received = law.slot_received(rates, np.ones_like(rates)).sum(axis=0)
    assert received == pytest.approx(4 ** law.heights[1:] - 1, rel=1e-8)


@given(seeds)
def test_the_derivative_is_the_slope_and_the_law_survives_saving(seed):
    law = shared_law(3, seed)
    rates = np.random.default_rng(seed).uniform(0.01, 2, 50)
    slopes = (law.received(1, rates) - law.received(1, rates - 1e-8)) / 1e-8
    assert law.derivative(1, rates) == pytest.approx(slopes, rel=1e-3)
    assert np.array_equal(law_from_dict(law.to_dict()).received(1, rates), law.received(1, rates))


def test_stacks_and_time_division_are_special_cases():
    rates = np.linspace(0, 1, 9)
    stack, whole = StackLaw([0, 1, 1, 0], 0.5), SharedLaw([[1, 0], [0, 1], [0, 1], [1, 0]], 0.5)
    tdma, constant = TdmaLaw([0.25, 0.75], [1, 1]), SharedLaw([[0.25, 0.75]], 4)
    for terminal in (0, 1):
        assert whole.received(terminal, rates) == pytest.approx(stack.received(terminal, rates))
        assert constant.received(terminal, rates) == pytest.approx(tdma.received(terminal, rates))


def test_a_terminal_without_a_share_still_has_prices():
    law = SharedLaw([[1, 0]], 2)
    assert law.received(1, 1.0) == pytest.approx((4**4 - 4**2) / 2)
    assert macgym.evaluate("twins", lambda buffer, gain: buffer.sum(), law).exact


@pytest.mark.parametrize(
    ("shares", "thickness", "message"),
    [
        ([[0.5, 0.5], [0.6, 0.6]], 1, "layer 1"),
        ([[1.5, -0.5]], 1, "0 or more"),
        ([[np.nan, 1]], 1, "layer 0"),
        ([0.5, 0.5], 1, "a row for each layer"),
        ([[0.5, 0.5], [1]], 1, "arrays of numbers"),
        ([[0.5, 0.5]], 0, "positive thickness"),
        ([[0.5, 0.5]], [1, 1], "2 thicknesses for 1 layers"),
    ],
)
def test_bad_layers_are_named(shares, thickness, message):
    with pytest.raises(InputError, match=message):
        SharedLaw(shares, thickness)
