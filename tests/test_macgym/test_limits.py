import sys

import gymnasium as gym
import numpy as np
import pytest

import macgym
from macgym import LimitError, Scenario, Terminal
from tests.helpers import python


@pytest.mark.parametrize(
    ("terminal", "step", "advice"),
    [
        (Terminal([1, 2], 1, 1000), 1, "deadline"),
        (Terminal([0, 0.1], 1, 1000), 0.1, "deadline"),
        (Terminal([1, 2], 1, 2), 1e-9, "step"),
        (Terminal([1, 2], 1, 2), 5e-5, "step"),
        (Terminal(1e6), 1, "arrivals"),
        (Terminal(1, 1e-200), 1, "gain"),
    ],
)
def test_refusals_say_what_to_change(terminal, step, advice):
    with pytest.raises(LimitError, match=f"terminal 0: .*{advice}"):
        macgym.solve(Scenario([terminal], step))


@pytest.mark.skipif(sys.platform != "linux", reason="needs an address-space limit")
def test_a_memory_cap_is_respected():
    code = """
import resource, macgym
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 300_000_000,) * 2)
try:
    macgym.solve(macgym.Scenario([macgym.Terminal([1, 2, 3], 1, 12)], 0.1))
except macgym.LimitError as error:
    print(error)
"""
    assert "GB of memory" in python(code)


@pytest.mark.parametrize(
    ("scenario", "continuous"),
    [
        (Scenario([Terminal([0, 0.1], [1, 2], 1000)] * 2), False),
        (Scenario([Terminal([1, 2, 3], 1, 60)] * 2), False),
        (Scenario([Terminal([1, 2], 1, 2)] * 2, 1e-9), True),
    ],
)
def test_an_unsolvable_scenario_still_runs_with_a_law(scenario, continuous):
    with pytest.raises(LimitError, match='law="deadline-1"'):
        gym.make(macgym.ENV_ID, scenario=scenario, continuous=continuous)
    env = gym.make(macgym.ENV_ID, scenario=scenario, law="deadline-1", continuous=continuous)
    env.reset(seed=0)
    least, most = (np.float32([-1]), np.float32([1])) if continuous else (0, env.action_space.n - 1)
    for action in [least] * scenario.terminals[0].deadline + [most]:
        observation, reward, _, _, info = env.step(action)
        assert observation in env.observation_space
        assert np.isfinite(reward)
    assert reward < 0
    assert "regret" not in info


def test_a_law_whose_powers_overflow_is_refused():
    with pytest.raises(LimitError, match="overflows"):
        gym.make(
            macgym.ENV_ID,
            scenario=Scenario([Terminal(3, 1, 100), *[Terminal(0)] * 3]),
            law="tdma-equal",
        )
