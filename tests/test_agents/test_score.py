"""`score` and `ModelScheduler` against plain rollouts, behind each kind of wrapper."""

import copy
import dataclasses

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import DQN, PPO, SAC, TD3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import SubprocVecEnv, VecFrameStack, VecNormalize

import agents
import macgym
from agents import ModelScheduler, ScaleObservation, ShapeReward
from agents.vec_env import TerminalVecEnv
from agents.wrappers import CompactObservation, CorrectRate
from macgym import ENV_ID, InputError, Scenario, Terminal, evaluate, score
from macgym.adapters.mlp import Mlp
from macgym.adapters.probe import layers
from tests.helpers import DATA

#: Its rates are low, so that even a poor policy's power is soon known closely.
SCENARIO = Scenario([Terminal([0, 0.25, 0.5], [1, 3], 3), Terminal(0.25, 1, 1)], 0.25)
TERMINAL = SCENARIO.terminals[0]
ENDLESS = 10**9


def single(limit=1000, **arguments):
    return gym.make(ENV_ID, scenario=SCENARIO, max_episode_steps=limit, **arguments)


def many(limit=1000, **arguments):
    return TerminalVecEnv(16, scenario=SCENARIO, max_episode_steps=limit, **arguments)


def vector(limit=1000, **arguments):
    return gym.make_vec(ENV_ID, 16, scenario=SCENARIO, max_episode_steps=limit, **arguments)


def lively(algorithm, env, **options):
    """An untrained model, with weights large enough for its action to follow what it sees."""
    if isinstance(env, gym.vector.VectorEnv):
        spaces, env = env, gym.Wrapper(single())
        env.observation_space = spaces.single_observation_space
        env.action_space = spaces.single_action_space
    kind = "MlpLstmPolicy" if algorithm is RecurrentPPO else "MlpPolicy"
    model = algorithm(kind, env, seed=1, device="cpu", **options)
    with torch.no_grad():
        for weights in model.policy.parameters():
            weights.normal_(0, 1.5 / weights.shape[-1] ** 0.5)
    return model


def gather_statistics(env):
    env.seed(0) if hasattr(env, "venv") else env.reset(seed=0)
    env.reset()
    env.action_space.seed(0)
    for _ in range(100):
        action = env.action_space.sample()
        env.step(np.array([action] * env.num_envs) if hasattr(env, "venv") else action)
    return env


def rollout(model, env, slots):
    """What a user would write: frozen statistics, one endless episode, `predict` in each slot."""
    for layer in layers(env):
        layer.training = False
        if hasattr(type(layer), "update_running_mean"):
            layer.update_running_mean = False
    sb3, count = hasattr(env, "env_method"), getattr(env, "num_envs", 1)
    observation = env.reset() if sb3 else env.reset(seed=5)[0]
    powers, state, masks = [], None, {}
    for _ in range(20 + slots // count):
        if isinstance(model, MaskablePPO):
            masks = {"action_masks": env.unwrapped.action_masks()}
        action, state = model.predict(observation, state, deterministic=True, **masks)
        observation, *_, info = env.step(action)
        powers.append([each["power"] for each in info] if sb3 else info["power"])
    batches = np.reshape(np.transpose(powers[20:]), (16, -1)).mean(axis=1)
    return batches.mean(), 2.13 * batches.std(ddof=1) / 4


def power_of(scheduler, law):
    result = evaluate(SCENARIO, [scheduler, lambda z, _: z.sum()], law, slots=10_000)
    return result.terminal_powers[0], result.exact


#: The algorithm, the stack for a time limit, and whether a scheduler can mirror it.
STACKS = {
    "VecNormalize": (PPO, lambda limit: VecNormalize(many(limit)), True),
    "NormalizeObservation": (
        MaskablePPO,
        lambda limit: wrappers.NormalizeReward(wrappers.NormalizeObservation(single(limit))),
        True,
    ),
    "RescaleAction": (
        PPO,
        lambda limit: wrappers.RescaleAction(
            single(limit, continuous=True), np.float32(-4), np.float32(1)
        ),
        True,
    ),
    "vector wrappers": (
        SAC,
        lambda limit: wrappers.vector.NormalizeObservation(
            wrappers.vector.RescaleAction(
                vector(limit, continuous=True), np.float32(0), np.float32(3)
            )
        ),
        True,
    ),
    "macgym's wrappers": (
        PPO,
        lambda limit: CompactObservation(CorrectRate(ShapeReward(single(limit, continuous=True)))),
        True,
    ),
    "VecFrameStack": (DQN, lambda limit: VecFrameStack(many(limit), 3), False),
    "FrameStackObservation": (
        PPO,
        lambda limit: Monitor(wrappers.FrameStackObservation(single(limit), 3)),
        False,
    ),
    "recurrent": (RecurrentPPO, many, False),
}


@pytest.mark.parametrize("name", STACKS)
def test_score_agrees_with_a_plain_rollout_and_a_scheduler_agrees_or_refuses(name):
    algorithm, build, mirrored = STACKS[name]
    env, endless = build(7), build(ENDLESS)
    if any(hasattr(layer, "obs_rms") for layer in layers(endless)):
        gather_statistics(endless)
        for layer, twin in zip(layers(env), layers(endless), strict=True):
            if "obs_rms" in vars(twin):
                layer.obs_rms = copy.deepcopy(twin.obs_rms)
    if hasattr(endless, "env_method"):
        endless.seed(5)
    model = lively(algorithm, env)
    slots = 8000 if hasattr(env, "num_envs") else 3200
    power, ci95 = rollout(model, endless, slots)
    result = score(model, env, slots=8000)
    assert abs(result.power - power) < 1.5 * (result.ci95 + ci95) < 0.15 * power
    assert result.gap == pytest.approx(result.power / result.optimum - 1)
    if not mirrored:
        with pytest.raises(InputError, match=r"macgym\.score"):
            ModelScheduler(model, TERMINAL, env=env)
        return
    scheduled, exact = power_of(ModelScheduler(model, TERMINAL, env=env), result.law)
    assert exact or result.optimum_kind == "real"
    assert abs(scheduled - result.power) < (1.5 * result.ci95 if exact else 0.03 * power)


@pytest.mark.parametrize("name", STACKS)
def test_without_env_a_model_that_shows_wrappers_is_refused_even_after_saving(name, tmp_path):
    algorithm, build, _ = STACKS[name]
    model = lively(algorithm, env := build(1000))
    if hasattr(env, "venv"):
        model._last_obs = gather_statistics(env).reset()
    model.save(tmp_path / "model.zip")
    for each in (model, algorithm.load(tmp_path / "model.zip")):
        with pytest.raises(InputError, match=r"macgym\.score"):
            ModelScheduler(each, TERMINAL)


def test_without_env_it_says_what_it_assumed():
    env = ScaleObservation(ShapeReward(single()))
    model, law = lively(MaskablePPO, env), macgym.solve(SCENARIO).law
    with pytest.warns(UserWarning, match="behind ScaleObservation"):
        assumed = ModelScheduler(model, TERMINAL)
    assert power_of(assumed, law) == power_of(ModelScheduler(model, TERMINAL, env=env), law)


def test_statistics_limits_and_logs_are_left_as_they_were():
    env = make_vec_env(lambda: wrappers.NormalizeObservation(single(30)), 2)
    env = gather_statistics(VecNormalize(env))
    monitor, inner = env.venv.envs[0], env.venv.envs[0].env

    def state():
        counts = [each.count for each in (env.obs_rms, env.ret_rms, inner.obs_rms)]
        flags = env.training, inner.update_running_mean, sorted(vars(inner.unwrapped))
        return counts, flags, env.obs_rms.mean.tolist(), len(monitor.episode_lengths)

    before = state()
    score(lambda observations: [2, 2], env, slots=500)
    with pytest.raises(InputError, match="no action"):
        score(lambda observations: None, env, slots=500)
    assert state() == before
    env.reset()
    assert [env.step(np.array([2, 2]))[2][0] for _ in range(30)] == [False] * 29 + [True]


def test_a_model_is_refused_where_its_wrappers_or_statistics_are_missing():
    env = VecNormalize(many())
    model = PPO("MlpPolicy", env, n_steps=4, batch_size=64, n_epochs=1).learn(64)
    with pytest.raises(InputError, match="VecNormalize, which env lacks"):
        score(model, single())
    with pytest.raises(InputError, match="never gathered"):
        score(model, VecNormalize(many()))
    with pytest.raises(InputError, match="spaces"):
        score(model, single(continuous=True))


def normalized():
    env = wrappers.NormalizeObservation(gym.make(f"macgym:{ENV_ID}", max_episode_steps=5))
    return wrappers.TimeLimit(wrappers.NormalizeReward(env), 3)


def test_copies_in_other_processes_score_as_those_in_this_one():
    def policy(observations):
        return (observations[:, -1] > 1.5) * 2

    expected = score(policy, make_vec_env(normalized, 2), slots=2000)
    for env in (
        make_vec_env(
            normalized, 2, vec_env_cls=SubprocVecEnv, vec_env_kwargs={"start_method": "fork"}
        ),
        gym.vector.AsyncVectorEnv([normalized] * 2, context="fork"),
    ):
        try:
            with pytest.raises(InputError, match="action space"):
                score(lambda observations: [99, 99], env)
            assert score(policy, env, slots=2000) == expected
            assert env.get_attr("obs_rms")[0].count < 1
            assert env.get_attr("_max_episode_steps")[0] == 3
        finally:
            env.close()


@pytest.mark.parametrize("algorithm", [PPO, MaskablePPO, DQN, SAC, TD3])
def test_the_numpy_form_of_a_network_is_its_predict(algorithm):
    env = single(continuous=algorithm in (PPO, SAC, TD3))
    env = (
        wrappers.RescaleAction(env, np.float32(0), np.float32(3))
        if env.unwrapped.continuous
        else env
    )
    model, generator = lively(algorithm, env), np.random.default_rng(0)
    observations = generator.normal(size=(200, *env.observation_space.shape)).astype(np.float32)
    masks = {}
    if algorithm is MaskablePPO:
        masks = {"action_masks": generator.random((200, env.action_space.n)) < 0.7}
    expected = model.predict(observations, deterministic=True, **masks)[0]
    assert len(np.unique(expected)) > 1
    np.testing.assert_allclose(Mlp.of(model)(observations, *masks.values()), expected, atol=1e-4)
    model.predict = model.predict
    assert Mlp.of(model) is None


@pytest.mark.parametrize(("algorithm", "agent"), [(MaskablePPO, "ppo"), (SAC, "sac")])
def test_macgyms_own_saved_models_are_right_or_refused(algorithm, agent):
    folder = DATA / f"run-format-1-{agent}"
    run, model = (
        agents.load_run(folder),
        algorithm.load(folder / "checkpoint-20/terminal_0.model.zip"),
    )
    terminal = run.scenario.terminals[0]
    plain = ScaleObservation(gym.make(ENV_ID, scenario=run.scenario, continuous=agent == "sac"))
    with pytest.raises(InputError, match="training_env"):
        score(model, plain)
    with pytest.raises(InputError, match="training_env"):
        ModelScheduler(model, terminal)
    env = agents.deep.saved.training_env(folder)
    truth = evaluate(run.scenario, run.schedulers, run.law)
    result = score(model, env, slots=50_000)
    assert abs(result.power - truth.terminal_powers[0]) < result.ci95 + truth.ci95
    schedulers = [ModelScheduler(model, terminal, env=env), run.schedulers[1]]
    again = evaluate(run.scenario, schedulers, run.law)
    assert dataclasses.astuple(again)[0] == pytest.approx(truth.power)


def test_a_function_is_a_scheduler_and_exact_only_without_memory():
    env, law = (
        wrappers.TransformObservation(single(), lambda x: -x, None),
        macgym.solve(SCENARIO).law,
    )

    def everything(observation):
        return round(float(-observation[: TERMINAL.deadline].sum() / TERMINAL.step))

    calls = []

    def warming(observation):
        calls.append(0)
        return everything(observation) if len(calls) <= 5000 else 0

    immediate, lazy = (power_of(rule, law)[0] for rule in (lambda z, _: z.sum(), lambda z, _: 0))
    assert power_of(ModelScheduler(everything, TERMINAL, env=env), law) == (immediate, True)
    power, exact = power_of(ModelScheduler(warming, TERMINAL, env=env), law)
    assert (power, exact) == (pytest.approx((immediate + lazy) / 2, rel=0.03), False)
    assert len(calls) < 11_000
    with pytest.raises(InputError, match="needs env"):
        ModelScheduler(everything, TERMINAL)


def test_a_wrapper_that_remembers_or_is_unknown_is_refused():
    class Smoothed(gym.ObservationWrapper):
        mean = 0

        def observation(self, observation):
            self.mean = (self.mean + observation) / 2
            return self.mean

    class Custom(gym.Wrapper):
        def step(self, action):
            return self.env.step(action)

    for env in (Smoothed(single()), Custom(single()), wrappers.StickyAction(single(), 0.001)):
        with pytest.raises(InputError, match=r"macgym\.score"):
            ModelScheduler(lambda observation: 1, TERMINAL, env=env)
