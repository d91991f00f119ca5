"""The `macgym-ready` ids: the plain problem, seen and paid in another way."""

import copy
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import macgym
from macgym import ENV_ID, READY_ID, Change, InputError, Scenario, Terminal
from macgym.envs import TASKS, notice
from macgym.envs.ready.correction import corrected_rates, correction_for
from macgym.envs.ready.extent import extent_of
from macgym.scheduling.dd import robust_rate
from tests.test_macgym.test_vector_env import assert_same

FADES = {"values": [0.05, 0.5, 2], "probabilities": [0.1, 0.4, 0.5]}
PHONE = Terminal([0, 0.5, 1], FADES, 3, max_power=4, loss_price=60, delay_price=0.5)
LONG = Terminal([0, 0.5, 2], [1e-11, 4e-11], 30)
pytestmark = pytest.mark.filterwarnings("ignore:.*is the plain problem")

CASES = {
    "fading": {"scenario": "fading-3", "law": "deadline-1"},
    "radio": {"scenario": Scenario([PHONE] * 2), "law": "tdma-equal"},
    "long": {"scenario": Scenario([LONG] * 2), "law": "tdma-equal"},
    "slow": {"scenario": "slow-fades", "law": "tdma-equal"},
    "discrete": {"scenario": Scenario([PHONE] * 2), "law": "tdma-equal", "continuous": False},
    "drift": {
        "scenario": Scenario([Terminal([0, 1], 1, 3)]),
        "law": "tdma-equal",
        "changes": [Change(Scenario([Terminal([0, 2], [2, 8], 3)]), at=5, over=20)],
    },
}


@pytest.mark.parametrize("case", CASES)
def test_the_vector_form_plays_as_single_ones_do(case):
    options = {**CASES[case], "max_episode_steps": 9}
    native, looped = (
        gym.make_vec(READY_ID, 3, **options),
        gym.make_vec(READY_ID, 3, "sync", **options),
    )
    assert_same(native.reset(seed=1), looped.reset(seed=1))
    native.action_space.seed(1)
    for _ in range(40):
        actions = native.action_space.sample()
        own, other = native.step(actions), copy.deepcopy(looped.step(actions))
        assert own[0] in native.observation_space
        np.testing.assert_allclose(own[0], other[0], atol=1e-6)
        assert_same(own[1:], other[1:])


@pytest.mark.parametrize("case", ["fading", "radio", "long"])
def test_the_action_is_the_correction_and_the_cost_the_plain_one(case):
    env, plain = gym.make(READY_ID, **CASES[case]), gym.make(ENV_ID, continuous=True, **CASES[case])
    core, terminal = env.unwrapped, env.unwrapped.terminal
    costs = core.law.cost_curve(0)
    correction = correction_for(terminal.deadline, extent_of(terminal), *costs)
    env.reset(seed=2), plain.reset(seed=2)
    errors, pace = [], core.problem.pace
    for action in np.random.default_rng(0).choice([0, 0, -5, -2.2, -0.4, 0.7, 3.1, 5], 200):
        buffer, gain = core.buffer, core.gain
        info = env.step([action])[4]
        paced = pace * action / 5 + (1 - pace) * (action / 5) ** 3
        errors += [info["rate"] - corrected_rates(correction, buffer[None], [gain], paced)[0]]
        if not action:
            expected = max(min(robust_rate(buffer), costs.most_sent(gain)), buffer[0])
            assert info["rate"] == pytest.approx(expected, abs=1e-6)
        optional = buffer[1:].sum() or 1
        same = plain.step([2 * (info["rate"] - buffer[0]) / optional - 1])[4]
        assert same["power"] == pytest.approx(info["power"], rel=1e-6, abs=1e-9)
    assert np.abs(errors).mean() < 0.003 * terminal.arrivals.largest


@pytest.mark.parametrize("case", ["slow", "radio", "long"])
def test_the_return_is_linear_in_the_cost(case):
    def play(action):
        envs = gym.make_vec(READY_ID, 4, **CASES[case], max_episode_steps=-1)
        envs.reset(seed=0)
        rewards = [envs.step(np.full(4, action))[1] for _ in range(3000)]
        return envs.spent / envs.steps, np.mean(rewards)

    costs, returns = np.transpose([play(action) for action in (-1.0, 0.0, 0.5, 2.0)])
    slope, offset = np.polyfit(costs, returns, 1)
    assert slope < 0
    assert offset == pytest.approx(0.1, abs=0.02)
    assert np.abs(slope * costs + offset - returns).max() < 0.02 * np.ptp(returns)


@pytest.mark.parametrize("env_id", [READY_ID, *(task.ready_id for task in TASKS)])
def test_both_checkers_pass(env_id):
    from stable_baselines3.common import env_checker

    env = gym.make(env_id, **({} if env_id == READY_ID else {"law": "tdma-equal"}))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", ".*symmetric and normalized")
        check_env(env.unwrapped, skip_render_check=True)
        env_checker.check_env(env)
    assert env.unwrapped.terminal.deadline > 1


def test_score_takes_it_as_it_is_and_a_scheduler_can_drive_it():
    env = gym.make(READY_ID, scenario="fading-2")
    core = env.unwrapped
    best = macgym.real_response("fading-2", 0, core.law).scheduler
    robust = macgym.score(lambda observation: [0.0], env, 3000)
    assert 0.1 < robust.gap < 1
    observation = env.reset(seed=0)[0]
    for _ in range(30):
        wanted = best(core.buffer, core.gain)
        observation, *_, info = env.step(core.action_for(best, observation))
        assert info["rate"] == pytest.approx(wanted, abs=0.01)
    with pytest.raises(InputError, match="latest"):
        core.action_for(best, np.zeros(7))


def test_a_plain_id_names_its_ready_one_once_where_scales_would_stall(monkeypatch):
    monkeypatch.setattr(notice, "_told", set())
    with pytest.warns(UserWarning, match="macgym-ready/XRVideo-v0") as caught:
        gym.make("macgym/XRVideo-v0", law="tdma-equal")
    assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        gym.make("macgym/XRVideo-v0", law="tdma-equal")
        gym.make("macgym-ready/HeavyLoad-v0", law="tdma-equal")
        gym.make(ENV_ID)


@pytest.mark.slow
def test_stock_ppo_beats_the_robust_rule():
    from stable_baselines3 import PPO

    env = gym.make("macgym-ready/DeepFades-v0")
    robust = macgym.score(lambda observation: [0.0], env, 5000)
    learned = macgym.score(PPO("MlpPolicy", env, seed=0).learn(24_000), env, 5000)
    assert learned.gap < robust.gap / 4
