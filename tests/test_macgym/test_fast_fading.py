import numpy as np
import pytest
from scipy import special

from macgym import InputError, Scenario, Terminal

THRESHOLDS = [0.05, 0.3, 0.8, 1.6]


def gain_of(**keys):
    return Terminal(1, {"floor": 0.01, "thresholds": THRESHOLDS, **keys}).gain


@pytest.mark.parametrize("doppler", [0.01, 0.097, 0.3, 0.6])
@pytest.mark.parametrize(
    ("keys", "direct", "paths"),
    [
        ({"model": "rayleigh"}, 0, 1),
        ({"model": "rician", "k": 3}, 3, 1),
        ({"model": "nakagami", "m": 2}, 0, 2),
    ],
)
def test_the_joint_chain_moves_as_sampled_amplitudes_do(keys, direct, paths, doppler):
    count, correlation = 200_000, special.j0(2 * np.pi * doppler)
    first, fresh = np.random.default_rng(0).normal(size=(2, count, paths, 2)) @ [1, 1j] / 2**0.5
    second = correlation * first + np.sqrt(1 - correlation**2) * fresh
    before, after = (
        np.searchsorted(THRESHOLDS, np.mean(abs(each + direct**0.5) ** 2, axis=1) / (direct + 1))
        for each in (first, second)
    )
    seen = np.bincount(5 * before + after, minlength=25).reshape(5, 5)
    gain = gain_of(doppler=doppler, chain="joint", **keys)
    expected = count * gain.probabilities[:, None] * gain.transitions
    assert np.all(np.abs(seen - expected) < 4.5 * np.sqrt(expected) + 2)


def test_a_slow_channel_keeps_its_chain_and_the_joint_one_tends_to_it():
    slow = gain_of(model="rayleigh", doppler=1e-4)
    assert np.array_equal(
        slow.rows, gain_of(model="rayleigh", doppler=1e-4, chain="neighbours").rows
    )
    joint = gain_of(model="rayleigh", doppler=1e-4, chain="joint")
    assert joint.rows == pytest.approx(slow.rows, rel=0.01)
    assert joint.probabilities == pytest.approx(slow.probabilities, rel=1e-6)


def test_a_channel_too_fast_for_neighbours_takes_the_joint_chain():
    fast = gain_of(model="rayleigh", doppler=0.3)
    assert np.array_equal(fast.rows, gain_of(model="rayleigh", doppler=0.3, chain="joint").rows)
    with pytest.raises(InputError, match=r'too fast.*chain = "joint"'):
        gain_of(model="rayleigh", doppler=0.3, chain="neighbours")


@pytest.mark.parametrize("max_loss", [0.1, 0.01, 1e-4])
def test_without_a_floor_the_levels_resolve_the_fades_that_lose_bits(max_loss):
    terminal = Terminal(1, {"model": "rayleigh", "mean": 2}, max_loss=0.05)
    gain = terminal.replace(max_loss=max_loss).gain
    assert gain.mean == pytest.approx(2, rel=1e-3)
    assert gain.probabilities[0] < max_loss / 3
    assert np.all(gain.values[1:] < 6 * gain.values[:-1])


def test_at_a_price_the_levels_reach_below_where_no_bit_is_worth_sending():
    gain = Terminal(0.1, {"model": "rayleigh"}, loss_price=1e4).gain
    assert gain.smallest < np.log(4) / 1e4 < gain.values[2]


def test_a_floor_is_needed_where_no_bit_may_be_lost():
    with pytest.raises(InputError, match=r"'floor' is missing.*max_loss"):
        Terminal(1, {"model": "rayleigh"}, mean_delay=1)
    assert Scenario.load("cell").has_limits
