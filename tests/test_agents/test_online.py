from itertools import pairwise

import numpy as np
import pytest

import macgym
from agents import OnlineSettings, run_online
from agents.online import ONLINE_AGENTS
from agents.online.exchange import exchange_slots
from agents.tabular import TABULAR
from macgym import InputError, Scenario, Terminal
from macgym.sources.paths import sample_paths
from tests.helpers import traced_scenario


def skewed(*chances):
    arrivals = {"values": [1, 2, 3], "probabilities": chances}
    return Scenario([Terminal(arrivals, 1, 3)], 0.5)  # Alone, so that no new law hints at a switch.


@pytest.mark.parametrize(
    ("agent", "law", "name", "slots", "gap"),
    [
        ("post-decision", "fixed", "smooth", 5000, 0.005),
        ("plug-in", "fixed", "fading-3", 5000, 0.005),
        ("plug-in", "learned", "twins", 10_000, 0.01),
        ("post-decision", "learned", "fading-2", 20_000, 0.03),
    ],
)
def test_online_agents_reach_the_optimum(agent, law, name, slots, gap):
    scenario = Scenario.load(name)
    result = run_online(scenario, OnlineSettings(agent, law, slots))
    last = result.curve[-1]
    assert (last.slot, last.exact, result.outages, result.late) == (slots, True, 0, 0)
    assert 0 <= last.gap < gap < max(point.gap for point in result.curve)
    assert last.regret == pytest.approx(
        slots * (result.average_power - result.optimal_average_power)
    )
    assert result.optimal_average_power == pytest.approx(last.optimum, rel=0.2)


@pytest.mark.parametrize("agent", ["post-decision", "plug-in"])
def test_forgetting_follows_a_switch(agent):
    gaps = [
        run_online(
            skewed(0.02, 0.02, 0.96),
            OnlineSettings(
                agent,
                slots=103_000,
                switch_to=skewed(0.9, 0.08, 0.02),
                switch_at=100_000,
                memory=memory,
            ),
        )
        .curve[-1]
        .gap
        for memory in (500, 10**9)
    ]
    assert gaps[0] < 0.01 < gaps[1]


@pytest.mark.parametrize("law", ["fixed", "learned"])
@pytest.mark.parametrize("agent", ONLINE_AGENTS)
def test_no_fault_across_changes_of_law_values_and_grid(agent, law):
    settings = OnlineSettings(
        agent, law, 600, switch_to="fading-2", switch_at=250, exchange_every=100
    )
    result = run_online("twins", settings)
    assert (result.outages, result.late) == (0, 0)
    optima = {point.slot > 250: point.optimum for point in result.curve}
    assert optima == pytest.approx({False: 33.44444444, True: 199.4181997})


@pytest.mark.parametrize("agent", ONLINE_AGENTS)
def test_replay_plays_the_whole_trace(agent):
    scenario = Scenario(traced_scenario().terminals[:1], 0.25)
    solution, result = (
        macgym.solve(scenario),
        run_online(scenario, OnlineSettings(agent, replay=True)),
    )
    replayed = macgym.evaluate(scenario, solution.schedulers, solution.law, replay=True)
    assert (result.curve[-1].slot, result.outages, result.late) == (600, 0, 0)
    assert result.optimal_average_power == pytest.approx(replayed.power)


@pytest.mark.parametrize("agent", TABULAR)
def test_how_a_path_is_cut_changes_nothing(agent):
    solution = macgym.solve("fading-2")
    terminal, path = solution.scenario.terminals[0], sample_paths(solution.scenario, 900)[0]
    rates = []
    for cuts in ([0, 900], [0, 1, 2, 77, 500, 900]):
        player, generator = (
            TABULAR[agent](terminal, 0, solution.law, memory=300),
            np.random.default_rng(0),
        )
        rates.append(np.concatenate([player.play(path[a:b], generator) for a, b in pairwise(cuts)]))
    assert np.array_equal(*rates)


def test_when_terminals_exchange():
    assert sorted(exchange_slots(1600, 500)) == [16, 32, 64, 128, 256, 500, 1000, 1500]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (OnlineSettings("ppo"), "unknown online agent"),
        (OnlineSettings(law="learnt"), "Did you mean 'learned'"),
        (OnlineSettings(slots=0), "slots"),
        (OnlineSettings(slots=10**12), "limit"),
        (OnlineSettings(switch_at=5), "go together"),
        (OnlineSettings(switch_to="twins", switch_at=10**6), "inside the run"),
        (OnlineSettings(switch_to="smooth", switch_at=5), "deadline"),
        (OnlineSettings(replay=True), "no trace"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(InputError, match=message):
        run_online("twins", settings)
