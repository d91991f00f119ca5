"""Values from a separate solver, and from the paper."""

import json

import numpy as np
import pytest
from scipy import stats

import macgym
from macgym import Scenario, StackLaw, Terminal, best_response, solve
from tests.helpers import DATA

REFERENCE = json.loads((DATA / "reference_values.json").read_text())


def sum_power(name, law):
    terminals = Scenario.load(name).terminals
    return sum(each.weight * best_response(name, i, law).power for i, each in enumerate(terminals))


@pytest.mark.parametrize("name", REFERENCE)
def test_optimum_iteropt_and_tdma(name):
    expected, solution = REFERENCE[name], solve(name)
    assert solution.power == pytest.approx(expected["power"], rel=1e-7)
    assert solution.proved or name == "fading-2-quarter"
    assert solution.lower_bound <= solution.power
    assert macgym.evaluate(name, solution.schedulers, solution.law).power == pytest.approx(
        solution.power
    )
    assert solve(name, "iteropt").power == pytest.approx(expected["iteropt"], rel=1e-7)
    tdma = macgym.tdma_law(solution.scenario)
    assert sum_power(name, tdma) == pytest.approx(expected["tdma_equal"], rel=1e-7)


@pytest.mark.parametrize("name", [name for name in REFERENCE if "quarter" not in name])
def test_halving_the_step_never_raises_the_power(name):
    coarse = solve(name, work=3e7)
    assert solve(
        coarse.scenario.with_step(coarse.scenario.step / 2), work=3e7
    ).power <= coarse.power * (1 + 1e-9)


def test_near_far():
    solution, rates = solve("near-far"), np.array([1.0, 2, 3])
    assert solution.law.power(0, rates, 10) == pytest.approx([19.2, 96, 403.2])
    assert solution.law.power(1, rates, 1) == pytest.approx([3, 15, 63])
    for terminal in (0, 1):
        usage = best_response("near-far", terminal, solution.law).usage
        assert usage.rates.tolist() == [1, 2, 3]
        assert usage.probabilities == pytest.approx([1 / 9, 7 / 9, 1 / 9])


@pytest.mark.parametrize("tied_rate", [2, 3])
def test_both_of_the_papers_schedulers_are_optimal(tied_rate):
    table = [[1, 2, 2], [2, 2, 2], [2, 2, tied_rate], [3, 3, 3]]
    score = macgym.evaluate(
        "near-far", lambda z, _: table[int(z[0])][int(z[1]) - 1], solve("near-far").law
    )
    assert score.exact
    assert score.power == pytest.approx(140.6)


def test_an_optimal_order_for_twins():
    law = StackLaw([0, 1, 1, 0, 0, 1, 1, 0, *[0, 1] * 4], 0.5)
    assert sum_power("twins", law) == pytest.approx(33.44444444)


@pytest.mark.parametrize(
    ("deadline", "power", "states"),
    [(3, 16.03135427, 363), (5, 15.41250517, 3603), (8, 15.18336637, 98373)],
)
def test_long_deadlines(deadline, power, states):
    solution = solve(Scenario([Terminal([1, 2, 3], 1, deadline)], 0.1))
    assert solution.power == pytest.approx(power, rel=1e-9)
    assert solution.proved
    assert macgym.estimate(solution.scenario).states == solution.schedulers[0].table.size == states


def test_continuous_arrivals():
    solution = macgym.continuous_law([stats.uniform(0, 1)] * 2, [1, 0.5])
    assert solution.power == pytest.approx(6.175272, rel=1e-6)
    rates = np.random.default_rng(0).random((2, 400_000))
    simulated = solution.law.power(0, rates[0], 1) + solution.law.power(1, rates[1], 0.5)
    assert simulated.mean() == pytest.approx(solution.power, rel=0.01)


@pytest.mark.parametrize("arrivals", [stats.expon(), stats.uniform(-1, 2), [0, 1]])
def test_continuous_arrivals_must_be_bounded(arrivals):
    with pytest.raises(macgym.InputError, match="terminal 0: arrivals"):
        macgym.continuous_law([arrivals], [1])
