"""The heuristics get the best shared law that can be had for them."""

import numpy as np
import pytest
from hypothesis import given

import baselines
from baselines import tuning
from macgym import LimitError, Scenario, SharedLaw, Terminal, evaluate, solve
from tests.helpers import traced_scenario
from tests.strategies import scenarios, seeds, shared_law


def test_dd_does_better_on_a_shared_law_than_on_its_stack():
    scenario = Scenario.load("fading-3")
    shared, (stack, beta) = baselines.build("dd", scenario), tuning.tune_dd(scenario, beta=0.999)
    assert isinstance(shared.law, SharedLaw)
    own, whole = (
        evaluate(scenario, *scheme, slots=500_000)
        for scheme in ((shared.schedulers, shared.law), (tuning.dd_schedulers(stack, beta), stack))
    )
    assert solve(scenario, rates="real").lower_bound < own.power < 110.6 < whole.power


@given(scenarios(), seeds)
def test_no_shared_law_beats_the_sort_for_rates_that_ignore_the_law(scenario, seed):
    usages = [baselines.Spread().known_usage(terminal) for terminal in scenario.terminals]
    weights = [terminal.weight for terminal in scenario.terminals]
    laws = baselines.build("spread", scenario).law, shared_law(len(scenario), seed)
    own, other = (np.dot(weights, law.mean_powers(usages)) for law in laws)
    assert own <= other * (1 + 1e-9)


@pytest.mark.parametrize("name", ["real-optimal", "tdma-equal", "immediate", "spread", "dd+tdma"])
def test_raw_schemes_take_readings_above_any_that_they_saw(name):
    split = traced_scenario().raw_split()
    scheme = baselines.build(name, split.fitted, raw=True)
    heavier = [type(path)(3 * path.arrivals, path.gains / 3) for path in split.held_out]
    score = evaluate(split.fitted, scheme.schedulers, scheme.law, paths=heavier)
    assert np.isfinite(score.power) and score.outages == score.late == 0
    assert (scheme.predicted is not None) == (name in ("real-optimal", "tdma-equal"))


def test_the_grids_tables_are_refused_for_raw_readings():
    with pytest.raises(LimitError, match="lie off it"):
        baselines.build("optimal", traced_scenario().raw_split().fitted, raw=True)


def test_on_raw_readings_the_optimum_keeps_up_with_the_sort_at_deadline_one():
    readings = np.random.default_rng(0).gamma(4, 0.3, (2, 8000))
    terminals = [Terminal({"trace": own}, gain) for own, gain in zip(readings, (1, 3), strict=True)]
    split = Scenario(terminals).raw_split()
    own, at_once = (
        evaluate(split.fitted, scheme.schedulers, scheme.law, paths=split.held_out).power
        for name in ("real-optimal", "immediate")
        for scheme in [baselines.build(name, split.fitted, raw=True)]
    )
    assert own <= at_once * 1.01
