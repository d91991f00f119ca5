"""`macgym.score` on plain functions, whose true power is known."""

import math

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

import macgym
from macgym import ENV_ID, InputError, Scenario, Terminal, evaluate, score
from macgym.scoring.policy import total_of
from tests.helpers import traced_scenario

PATIENT = Scenario([Terminal([0, 1], 1, 6)], 0.5)


def lazy(observations):
    return np.asarray(observations)[..., 0].astype(int)


class EndEvery(gym.Wrapper):
    """A time limit that `score` does not know, and so cannot lift."""

    def __init__(self, env, slots):
        super().__init__(env)
        self.slots = slots

    def step(self, action):
        observation, _, _, _, _ = self.env.step(action)
        return observation, 0.0, False, self.unwrapped.frame().slot >= self.slots, {}


def make(**arguments):
    return gym.make(ENV_ID, scenario=PATIENT, **{"regret": False, **arguments})


@pytest.mark.parametrize(
    "build",
    [
        lambda: make(max_episode_steps=4),
        lambda: wrappers.TransformReward(wrappers.TimeLimit(make(), 3), lambda reward: 0.0),
        lambda: macgym.TerminalEnv({"scenario": PATIENT, "max_episode_steps": 4}),
        lambda: EndEvery(make(), 150),
        lambda: gym.make_vec(ENV_ID, 6, scenario=PATIENT, max_episode_steps=4),
        lambda: gym.make_vec(ENV_ID, 4096, scenario=PATIENT, regret=False),
        lambda: gym.make_vec(ENV_ID, 3, "sync", scenario=PATIENT, max_episode_steps=4),
    ],
)
def test_episodes_and_rewards_do_not_bias_it(build):
    # Sending each bit when it falls due costs 3 in half of the slots, and nothing in the first 5.
    result = score(lazy, build(), slots=20_000)
    assert abs(result.power - 1.5) < 1.5 * result.ci95 < 0.06
    assert result.optimum == pytest.approx(macgym.solve(PATIENT).power)
    assert (result.optimum_kind, result.lower_bound, result.dd) == ("grid", None, None)


@pytest.mark.parametrize("copies", [2, 6])
def test_a_function_of_one_observation_plays_a_vector_environment(copies):
    env = gym.make_vec(ENV_ID, copies, scenario=PATIENT)
    assert score(lambda observation: observation[0], env, 600) == score(lazy, env, 600)
    assert score(lazy, env, 600, seed=1) != score(lazy, env, 600)


def test_regret_as_a_control_makes_the_optimal_policy_all_but_exact():
    best, env = macgym.solve("near-far"), gym.make(ENV_ID, scenario="near-far", terminal=1)
    result = score(lambda seen: env.unwrapped.action_for(best.schedulers[1], seen), env, 3000)
    assert result.gap == pytest.approx(0, abs=1e-8)
    assert 0 < result.ci95 < 0.03 * result.power
    assert "+0.00% from the grid's optimum" in str(result)


def test_continuous_actions_are_held_against_real_rates():
    env = gym.make_vec(ENV_ID, 50, scenario="near-far", continuous=True, law="tdma-equal")
    result = score(lambda observations: np.ones((50, 1)), env, slots=20_000)
    at_once = evaluate("near-far", lambda buffer, _: buffer.sum(), env.unwrapped.law)
    assert abs(result.power - at_once.terminal_powers[0]) < 1.5 * result.ci95
    assert result.optimum_kind == "real"
    assert result.optimum < macgym.best_response("near-far", 0, env.unwrapped.law).power


def test_past_the_limits_it_gives_the_bound_and_dd():
    scenario = Scenario([Terminal([0, 0.1, 0.2, 0.5], [1, 2, 4], 40)])
    env = gym.make_vec(ENV_ID, 20, scenario=scenario, continuous=True, law="tdma-equal")
    result = score(lambda observations: np.ones(20), env, slots=20_000)
    assert (result.optimum, result.gap, result.optimum_kind) == (None, None, None)
    assert "limits" in result.note
    assert result.lower_bound < result.dd < result.power
    assert result.bound_gap > result.dd_gap > 0


@pytest.mark.parametrize("copies", [1, 7])
def test_laps_of_a_trace_are_no_new_data(copies):
    scenario = Scenario([Terminal({"trace": np.random.default_rng(0).integers(0, 3, 700)}, 1, 2)])
    env = gym.make_vec(ENV_ID, copies, scenario=scenario, replay=True)
    once, often = (score(lambda seen: np.full(copies, 4), env, slots) for slots in (700, 7300))
    at_once = evaluate(scenario, lambda buffer, _: buffer.sum(), often.law, replay=True)
    assert [once.power, often.power] == pytest.approx([at_once.power] * 2)
    assert often.ci95 == pytest.approx(at_once.ci95, rel=0.3)
    assert often.optimum_kind == "replayed"
    assert often.lower_bound <= often.optimum < often.power


def test_unrounded_traces_have_no_optimum():
    env = gym.make(ENV_ID, scenario=traced_scenario(), continuous=True, raw=True, law="tdma-equal")
    result = score(lambda observation: 1.0, env, slots=1200)
    assert (result.optimum, result.traces) == (None, "raw")
    assert result.lower_bound < result.dd < result.power


def test_scores_add_up_to_a_sum_power():
    scenario = Scenario([Terminal([0, 1], 1, 2, weight=3), Terminal([0, 1], 2, 2)])

    def scored(terminal, **arguments):
        return score(
            lazy, gym.make(ENV_ID, scenario=scenario, terminal=terminal, **arguments), 5000
        )

    first, second = scored(0), scored(1)
    total, truth = (
        total_of(scenario, [second, first]),
        evaluate(scenario, lambda z, _: 0, first.law),
    )
    assert abs(total.power - truth.power) < 1.5 * total.ci95 < math.inf
    with pytest.raises(InputError, match="each of its terminals"):
        total_of(scenario, [first, first])
    with pytest.raises(InputError, match="different laws"):
        total_of(scenario, [first, scored(1, law="tdma-equal")])
    with pytest.raises(InputError, match="another scenario"):
        total_of("twins", [first, second])


@pytest.mark.parametrize(
    ("policy", "build", "message"),
    [
        (3, make, "a policy is"),
        (macgym.FunctionScheduler(lambda z, _: 1), make, "macgym.evaluate"),
        (lambda observation: 0.5, make, "no action"),
        (lambda observation: (1, None), make, "no action"),
        (lambda observation: 99, make, "outside the action space"),
        (lazy, lambda: "near-far", "env must be a Gymnasium"),
        (lazy, lambda: gym.make("CartPole-v1"), "not CartPoleEnv"),
        (lazy, lambda: wrappers.TimeAwareObservation(make()), "clock"),
        (lazy, lambda: EndEvery(make(), 10), "after 10 slots"),
        (
            lazy,
            lambda: gym.vector.SyncVectorEnv(
                [lambda i=i: gym.make(ENV_ID, scenario="twins", terminal=i) for i in (0, 1)]
            ),
            "copies in env differ",
        ),
    ],
)
def test_bad_arguments(policy, build, message):
    with pytest.raises(InputError, match=message):
        score(policy, build(), slots=500)
