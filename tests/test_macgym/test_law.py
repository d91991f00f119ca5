import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import macgym
from macgym import InputError, Scenario, StackLaw, Terminal, Usage
from macgym.law import count_outages, law_from_dict, stack_for_samples
from macgym.law.curve import rate_at
from tests import plain
from tests.strategies import scenarios, seeds, shuffled_law


@given(scenarios(terminals=4), seeds)
def test_no_subset_is_in_outage_at_any_real_rates(scenario, seed):
    generator = np.random.default_rng(seed)
    for law in (
        shuffled_law(scenario, seed),
        macgym.tdma_law(scenario),
        macgym.unit_deadline_law(scenario),
    ):
        for _ in range(10):
            rates = [
                each.max_rate * generator.choice([0, 1, *generator.random(3)])
                for each in scenario.terminals
            ]
            assert not plain.in_outage(
                rates, [law.received(i, rate) for i, rate in enumerate(rates)]
            )


@given(scenarios(deadline=1))
def test_deadline_one_equals_the_linear_programme(scenario):
    expected = pytest.approx(plain.deadline_one_programme(scenario), rel=1e-6, abs=1e-9)
    assert (
        macgym.evaluate(scenario, lambda z, _: z[0], macgym.unit_deadline_law(scenario)).power
        == expected
    )
    assert macgym.solve(scenario).power == expected


@pytest.mark.parametrize("terminals", [1, 2, 5])
def test_the_outage_check_agrees_with_listing_subsets(terminals):
    generator = np.random.default_rng(terminals)
    rates = (
        generator.random((terminals, 400)) * generator.integers(0, 3, (terminals, 400)) / terminals
    )
    received = (4**rates - 1) * generator.lognormal(0.7, 0.6, rates.shape)
    expected = sum(map(plain.in_outage, rates.T, received.T))
    assert 20 < expected < 380
    assert count_outages(rates, received) == expected


def test_the_outage_check_finds_one_weak_terminal_among_many():
    rates, received = np.full((50, 1), 0.01), np.full((50, 1), 5.0)
    assert count_outages(rates, received) == 0
    received[31] = 0.01
    assert count_outages(rates, received) == 1


def test_power_between_grid_rates_follows_the_layers():
    law = StackLaw([0, 1, 0], [1, 0.5, 1])
    assert law.power(0, 1.25, 2) == pytest.approx((3 + 4**1.75 - 4**1.5) / 2)
    assert law.derivative(0, 1.0) == pytest.approx(np.log(4) * 4)
    assert [tuple(layer) for layer in law.layers] == [(0, 0, 1), (1, 1, 1.5), (0, 1.5, 2.5)]
    assert rate_at(law.curves[0], 1.2) == 1


@given(scenarios(), seeds, st.floats(0.01, 0.99))
def test_the_derivative_is_that_of_the_power(scenario, seed, share):
    rate = scenario.terminals[0].max_rate * share
    for law in (shuffled_law(scenario, seed), macgym.tdma_law(scenario)) if rate else ():
        slope = (law.power(0, rate, 3) - law.power(0, rate - 1e-7, 3)) / 1e-7
        assert law.derivative(0, rate, 3) == pytest.approx(slope, rel=1e-4)
        assert law_from_dict(law.to_dict()).power(0, rate) == law.power(0, rate)


def test_the_best_stack_uses_the_joint_distribution():
    scenario = Scenario([Terminal([0, 1], [1, 100]), Terminal([0, 1], 10)])
    other = Usage.of_samples([0, 1], 10)
    lowest = [
        macgym.best_stack(scenario, [Usage.of_samples([0, 1], gains), other]).layers[0].terminal
        for gains in ([1, 100], [100, 1])
    ]
    assert lowest == [1, 0]


def test_on_a_tie_the_later_terminal_is_lower():
    law = macgym.unit_deadline_law(Scenario([Terminal(1, 1, 2)] * 3))
    assert [layer.terminal for layer in law.layers] == [2, 1, 0, 2, 1, 0]


def test_a_law_from_samples_keeps_unseen_rates_affordable():
    scenario = Scenario.load("fading-3")
    usages = [Usage.of_samples([1, 2, 3], 9), Usage.of_samples([1, 2], 1)]
    plain_law, hedged = macgym.best_stack(scenario, usages), stack_for_samples(scenario, usages)
    assert hedged.mean_powers(usages) == pytest.approx(plain_law.mean_powers(usages))
    assert hedged.power(0, 3.1) < 2 * hedged.power(0, 3) < plain_law.power(0, 3.1) / 1000


@pytest.mark.parametrize("arguments", [(0, -1), (0, 6.1), (0, np.nan), (2, 1), (0, 1, 0)])
def test_an_illegal_query_raises(arguments):
    with pytest.raises(InputError):
        macgym.solve("near-far").law.power(*arguments)
