import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings

import baselines
import macgym
from baselines import DerivativeDirected, Robust, Spread, build, tuning
from macgym import InputError, Scenario, Scheduler, StackLaw, Terminal, evaluate
from macgym.sources.paths import SamplePath, sample_paths
from tests.strategies import scenarios, seeds


@pytest.fixture(autouse=True)
def short_tuning(monkeypatch):
    monkeypatch.setattr(tuning, "TUNING_SLOTS", 4000)


def score(name, scenario, **options):
    scheme = build(name, scenario)
    return evaluate(scenario, scheme.schedulers, scheme.law, **options)


def test_reference_values():
    assert score("tdma-best", "unit-delay").power == pytest.approx(108.410038, rel=1e-8)
    assert build("tdma-best", "unit-delay").law.shares[0] == pytest.approx(0.473725, abs=1e-6)
    assert score("centralized", "unit-delay").power == pytest.approx(54)
    assert score("tdma-equal", "mixed-three").power == pytest.approx(156.703405)


@pytest.mark.parametrize("name", ["fading-2", "half-gain", "steady"])
def test_no_time_share_beats_the_best(name):
    scenario, best = Scenario.load(name), score("tdma-best", name).power
    for share in np.linspace(0.2, 0.8, 61):
        law = macgym.tdma_law(scenario, [share, 1 - share])
        assert sum(macgym.best_response(scenario, i, law).power for i in (0, 1)) >= best * (
            1 - 1e-9
        )


@pytest.mark.slow
@settings(max_examples=settings().max_examples // 2)
@given(scenarios(), seeds)
@pytest.mark.filterwarnings("error")
def test_no_scheme_is_late_or_in_outage(scenario, seed):
    for name in baselines.SCHEMES:
        result = score(name, scenario, exact=False, slots=1500, seed=seed)
        assert (name, result.outages, result.late) == (name, 0, 0)
        assert np.isfinite(result.power)


@pytest.mark.parametrize("name", ["centralized", "spread", "spread+tdma", "immediate"])
def test_closed_forms_agree_with_simulation(name):
    exact, simulated = (
        score(name, "mixed-three"),
        score(name, "mixed-three", exact=False, slots=1_000_000),
    )
    assert exact.exact
    assert exact.terminal_powers == pytest.approx(simulated.terminal_powers, rel=0.02)


@given(scenarios(deadline=1))
def test_at_deadline_one_the_schemes_are_in_order(scenario):
    powers = [
        score(name, scenario).power
        for name in ("centralized", "optimal", "tdma-best", "tdma-equal")
    ]
    assert np.all(np.diff(powers) >= -1e-9 * powers[-1])


@pytest.mark.parametrize("name", ["spread", "robust", "dd"])
def test_a_heuristics_own_law_beats_tdma_with_a_narrow_interval(name):
    own, tdma = score(name, "fading-3"), score(f"{name}+tdma", "fading-3")
    assert own.power < 0.7 * tdma.power
    assert own.ci95 < 0.05 * own.power


def test_spread_and_robust_by_hand():
    terminal, path = Terminal([0, 3, 6], 1, 3), SamplePath(np.array([3.0, 0, 6, 0, 0]), np.ones(5))
    assert Spread().run(terminal, path).tolist() == [1, 1, 3, 2, 2]
    assert Robust().run(terminal, path) == pytest.approx([1, 1, 7 / 3, 7 / 3, 7 / 3])


def test_dds_first_slots_match_a_trace_worked_by_hand():
    # Terminal 0 owns sum-rates 0 to 1 and 2 to 7. Prices below are in units of ln 4.
    law = StackLaw([0, 1, 0], [1, 1, 5])
    path = SamplePath(np.array([2.0, 1, 3, 0, 1]), np.array([1.0, 2, 1, 4, 16]))
    expected = [
        1,  # No price yet, so the robust rate. Its derivative from below sets the price: 4.
        1,  # 4 * 2 lies in the jump from 4 to 16, so rate 1. The price becomes (4 + 4 / 2) / 2 = 3.
        2,  # Robust rate (1 + 3) / 2 exceeds log4(3). The price becomes (3 + 64) / 2 = 33.5.
        2,  # log4(33.5 * 4) - 1 = 2.53, capped at the buffer. Price (33.5 + 64 / 4) / 2 = 24.75.
        1,  # Capped again.
    ]
    assert DerivativeDirected(law, 0, 0.5).run(Terminal([0, 3], 1, 2), path) == pytest.approx(
        expected
    )
    dd = DerivativeDirected(law, 0, 0.5)
    for buffer, gain in [([0, 2], 1), ([1, 1], 2), ([1, 3], 1)]:
        dd(buffer, gain)
    assert dd.price == pytest.approx(33.5 * np.log(4))
    assert dd([2, 3], 4) == pytest.approx(np.log(33.5 * 4) / np.log(4) - 1)


@pytest.mark.parametrize("name", ["optimal", "immediate", "spread", "robust", "dd", "dd+tdma"])
def test_compiled_runs_equal_slot_by_slot_calls(name):
    scenario = Scenario.load("fading-3")
    scheduler, terminal = build(name, scenario).schedulers[1], scenario.terminals[1]
    path = sample_paths(scenario, 300)[1]
    assert scheduler.run(terminal, path) == pytest.approx(Scheduler.run(scheduler, terminal, path))


@pytest.mark.parametrize(
    ("name", "continuous"),
    [("optimal", False), ("tdma-best", False), ("spread", True), ("robust", True)],
)
def test_a_baseline_drives_the_environment(name, continuous):
    scheme = build(name, "fading-2")
    env = gym.make(
        macgym.ENV_ID, scenario="fading-2", law=scheme.law, continuous=continuous
    ).unwrapped
    observation, _ = env.reset(seed=0)
    seen, rates = [], []
    for _ in range(200):
        seen.append(observation[-2:].tolist())
        observation, _, _, _, info = env.step(env.action_for(scheme.schedulers[0], observation))
        rates.append(info["rate"])
    path = SamplePath(*np.transpose(seen).copy())
    assert rates == pytest.approx(scheme.schedulers[0].run(env.terminal, path), abs=1e-5)


def test_tuning_uses_other_samples_and_honours_beta():
    scenario = Scenario.load("fading-2")
    scored, tuned = sample_paths(scenario, 4000)[0], tuning.tuning_paths(scenario, 0)[0]
    assert abs(np.corrcoef(scored.arrivals, tuned.arrivals)[0, 1]) < 0.06
    assert build("dd", scenario, beta=0.3).schedulers[0].beta == 0.3
    with pytest.raises(InputError, match="beta"):
        build("dd", scenario, beta=1.5)
    with pytest.raises(InputError, match="Did you mean 'robust'"):
        build("robsut", scenario)
