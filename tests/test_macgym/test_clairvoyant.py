import numpy as np
import pytest
from hypothesis import given, settings
from scipy import optimize

import baselines
from macgym import InputError, Scenario, Terminal, evaluate
from macgym.solver import clairvoyant_bound
from macgym.sources.paths import SamplePath, sample_paths
from tests.strategies import scenarios, seeds, shared_law


@pytest.mark.parametrize(
    ("name", "separate"), [("unit-delay", 89.96), ("near-far", 68.05), ("fading-3", 73.0)]
)
def test_it_matches_a_separate_implementation(name, separate):
    """Those figures are each from one path of 40,000 slots."""
    bound = clairvoyant_bound(name)
    assert bound.power == pytest.approx(separate, rel=0.02)
    assert bound.path_power <= bound.reached <= bound.path_power * 1.003
    assert sum(bound.terminal_powers) == pytest.approx(bound.power)


def test_a_convex_programme_over_one_short_path_agrees():
    """Rates and received powers are free in every slot; any two slots must be free of outage."""
    slots, deadlines, generator = 6, (3, 2), np.random.default_rng(3)
    arrivals, gains = generator.uniform(0, 1, (2, slots)), generator.uniform(0.5, 4, (2, slots))

    def margins(x):
        rates, received = x.reshape(2, 2, slots)
        pairs = np.log2(1 + received[0][:, None] + received[1]) / 2 - rates[0][:, None] - rates[1]
        sent, come = rates.cumsum(axis=1), arrivals.cumsum(axis=1)
        early = [sent[i, d - 1 :] - come[i, : slots - d + 1] for i, d in enumerate(deadlines)]
        alone = np.log2(1 + received) / 2 - rates
        return np.concatenate([pairs.ravel(), alone.ravel(), (come - sent).ravel(), *early])

    found = optimize.minimize(
        lambda x: np.sum(x[2 * slots :] / gains.ravel()) / slots,
        np.concatenate([arrivals.ravel(), np.full(2 * slots, 10.0)]),
        method="SLSQP",
        bounds=[(0, None)] * (4 * slots),
        constraints={"type": "ineq", "fun": margins},
        options={"ftol": 1e-11, "maxiter": 500},
    )
    scenario = Scenario([Terminal([0, 1], 1, deadline) for deadline in deadlines])
    bound = clairvoyant_bound(scenario, list(map(SamplePath, arrivals, gains)))
    assert found.success and found.fun * 0.997 <= bound.power <= found.fun * (1 + 1e-7)


@settings(max_examples=15)
@given(scenarios(deadline=6), seeds)
def test_no_scheduler_under_any_law_is_below_it_on_its_path(scenario, seed):
    paths = sample_paths(scenario, 300, seed)
    bound = clairvoyant_bound(scenario, paths)
    assert bound.reached <= bound.power * 1.01 + 1e-12
    for law in (bound.law, shared_law(len(scenario), seed)):
        for kind in (baselines.Offline, baselines.DerivativeDirected):
            schedulers = [kind(law, index) for index in range(len(scenario))]
            assert evaluate(scenario, schedulers, law, paths=paths).power >= bound.power * (
                1 - 1e-9
            )


def test_it_takes_gains_that_never_repeat_and_long_deadlines():
    generator = np.random.default_rng(0)
    paths = [
        SamplePath(generator.exponential(0.4, 3000), generator.exponential(1, 3000) + 0.01)
        for _ in range(2)
    ]
    bound = clairvoyant_bound(Scenario([Terminal([0, 1], 1, 200), Terminal([0, 1], 1, 3)]), paths)
    assert 0 < bound.power <= bound.reached <= bound.power * 1.01


def test_paths_that_do_not_fit_are_refused():
    paths = sample_paths(Scenario.load("twins"), 10)
    with pytest.raises(InputError, match="2 paths of one length"):
        clairvoyant_bound("twins", [paths[0], paths[1][:5]])
    with pytest.raises(InputError, match="positive gains"):
        clairvoyant_bound("twins", [paths[0], SamplePath(np.ones(10), np.zeros(10))])
