import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import baselines
import macgym
from baselines import DerivativeDirected, Immediate, Offline, Robust, Spread
from macgym.scheduling.buffer import late_bits
from macgym.sources.paths import sample_paths
from tests.strategies import scenarios, seeds, shuffled_law


def setting(scenario, seed, tdma, slots):
    law = macgym.tdma_law(scenario) if tdma else shuffled_law(scenario, seed)
    return law, scenario.terminals[0], sample_paths(scenario, slots, seed)[0]


@settings(max_examples=3 * settings().max_examples)
@given(scenarios(deadline=4), seeds, st.booleans(), st.sampled_from([1, 3, 20, 500]))
def test_offline_is_feasible_and_never_above_a_causal_scheduler(scenario, seed, tdma, slots):
    law, terminal, path = setting(scenario, seed, tdma, slots)
    rates = Offline(law, 0).run(terminal, path)
    assert late_bits(path.arrivals, rates, terminal.deadline) == 0
    assert np.all(rates.cumsum() <= path.arrivals.cumsum() + 1e-8)
    best = macgym.best_response(scenario, 0, law).scheduler
    for causal in (best, Immediate(), Spread(), Robust(), DerivativeDirected(law, 0)):
        spent = law.power(0, causal.run(terminal, path), path.gains).sum()
        assert law.power(0, rates, path.gains).sum() <= spent * (1 + 1e-8) + 1e-9


@given(scenarios(terminals=2, peak=2), seeds, st.booleans())
def test_offline_matches_a_linear_programme_on_thin_slices(scenario, seed, tdma):
    law, terminal, path = setting(scenario, seed, tdma, 12)
    edges = np.linspace(0, terminal.max_rate, 40 * max(terminal.max_units, 1) + 1)
    costs = np.outer(1 / path.gains, np.diff(law.received(0, edges))).ravel()
    sent_by = np.tril(np.ones((12, 12))).repeat(len(edges) - 1, axis=1) * edges[1]
    there = path.arrivals.cumsum()
    due = np.r_[np.zeros(terminal.deadline - 1), there][:12]
    least = optimize.linprog(costs, np.r_[sent_by, -sent_by], np.r_[there, -due], bounds=(0, 1)).fun
    spent = law.power(0, Offline(law, 0).run(terminal, path), path.gains).sum()
    assert spent == pytest.approx(least, rel=1e-3, abs=1e-9)


def test_its_interval_covers_and_leaves_no_room_for_fades_that_it_dodges():
    scheme = baselines.build("offline", "mixed-three")

    def scored(slots, seed):
        return macgym.evaluate("mixed-three", scheme.schedulers, scheme.law, slots=slots, seed=seed)

    truth, trials = scored(2_000_000, 999).power, [scored(5000, seed) for seed in range(200)]
    assert np.mean([abs(each.power - truth) < each.ci95 for each in trials]) >= 0.9
    assert np.median([each.ci95 for each in trials]) < 4 * np.std([each.power for each in trials])
