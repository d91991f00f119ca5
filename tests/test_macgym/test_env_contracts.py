"""The environments under memory, at large sizes, and as other libraries use them."""

import copy
from unittest import mock

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3.common.env_util import make_vec_env

import macgym
from macgym import ENV_ID, InputError, LimitError, Scenario, Terminal, TerminalEnv, parallel_env
from macgym.envs import actions, copies
from macgym.sources.paths import draw_path, new_key
from tests.chains import framed, markov_scenarios
from tests.helpers import traced_scenario
from tests.strategies import seeds, shuffled_law

RAMP = Scenario([Terminal({"trace": np.arange(16) / 4})], 0.25)


def assert_same_info(native, looped):
    """Only where Gymnasium's flags say that a copy has the key."""
    assert native.keys() == looped.keys()
    for key in [key for key in native if not key.startswith("_")]:
        flags = native[f"_{key}"]
        assert np.array_equal(flags, looped[f"_{key}"])
        if key == "final_info":
            assert_same_info(native[key], looped[key])
        else:
            np.testing.assert_allclose(
                native[key][flags], np.stack(looped[key][flags]), 1e-12, 1e-9
            )


def assert_same(native, looped):
    for own, theirs in zip(native[:-1], looped[:-1], strict=True):
        np.testing.assert_allclose(own, theirs, rtol=1e-12)
    assert_same_info(native[-1], looped[-1])


@given(
    markov_scenarios(deadline=4),
    seeds,
    st.sampled_from(["tabled", "buffers", "continuous"]),
    st.sampled_from(list(AutoresetMode)),
)
def test_partial_resets_play_as_single_environments_do(scenario, seed, form, mode):
    options = {"scenario": scenario, "law": shuffled_law(scenario, seed), "max_episode_steps": 7}
    options["continuous"] = form == "continuous"
    with mock.patch.object(copies, "MAX_TABLED_MOVES", 0 if form == "buffers" else 10**6):
        native = gym.make_vec(ENV_ID, 3, autoreset_mode=mode, **options)
    looped = gym.make_vec(ENV_ID, 3, "sync", {"autoreset_mode": mode}, **options)
    assert native.autoreset_mode == mode
    assert_same(native.reset(seed=seed), looped.reset(seed=seed))
    native.action_space.seed(seed)
    chance = np.random.default_rng(seed)
    for slot in range(50):
        chosen = native.action_space.sample()
        assert_same(step := native.step(chosen), looped.step(chosen))
        mask = (chance.random(3) < 0.07) | (step[3] & (mode == AutoresetMode.DISABLED))
        if slot == 20:
            for env in (native, looped):
                env.set_attr("np_random", [np.random.default_rng(n) for n in range(3)])
        if mask.any():
            own_seeds = [slot, None, None] if slot % 2 else None
            both = (
                env.reset(seed=own_seeds, options={"reset_mask": mask}) for env in (native, looped)
            )
            assert_same(*both)
        for name in ("action_masks", "gain"):
            assert np.array_equal(native.call(name), looped.call(name))


def test_a_long_path_with_memory_is_the_same_in_every_form():
    scenario = framed()
    path = draw_path(scenario.terminals[0], new_key(np.random.default_rng(4)), 2500)
    single = gym.make(ENV_ID, -1, scenario=scenario)
    vector = gym.make_vec(ENV_ID, 2, scenario=scenario, max_episode_steps=-1)
    for seen in (
        [single.reset(seed=4)[0], *(single.step(0)[0] for _ in range(2499))],
        [vector.reset(seed=3)[0][1], *(vector.step([0, 0])[0][1] for _ in range(2499))],
    ):
        assert np.array_equal(np.transpose(seen)[-2:], [path.arrivals, path.gains])


@pytest.mark.parametrize("scenario", [framed(), "bursts-and-fades"])
def test_regret_under_memory_averages_to_the_excess_power(scenario):
    vector = gym.make_vec(ENV_ID, 2000, scenario=scenario)
    best = macgym.best_response(scenario, 0, vector.law)
    terminal, (observations, _) = vector.terminal, vector.reset(seed=0)
    for _ in range(20):
        rates = best.scheduler.rates(*actions.split_observations(terminal, observations))
        observations, _, _, _, info = vector.step(np.rint(rates / terminal.step).astype(int))
        assert info["regret"].max() < 1e-9
    flush = np.full(2000, terminal.max_units)
    regret = np.mean([vector.step(flush)[4]["regret"] for _ in range(301)][1:])
    spent = vector.law.mean_power(0, macgym.Usage.immediate(terminal))
    assert regret == pytest.approx(spent - best.power, rel=0.02)


def test_a_truncated_copy_must_be_reset_when_autoreset_is_disabled():
    vector = gym.make_vec(ENV_ID, 2, max_episode_steps=1, autoreset_mode="Disabled")
    with pytest.raises(gym.error.ResetNeeded):
        vector.reset(options={"reset_mask": np.array([True, False])})
    vector.reset(seed=0)
    vector.step([0, 0])
    with pytest.raises(InputError, match="2 bools"):
        vector.reset(options={"reset_mask": [0, 1]})
    vector.reset(options={"reset_mask": np.array([True, False])})
    with pytest.raises(gym.error.ResetNeeded, match="reset_mask"):
        vector.step([0, 0])


def test_no_time_limit_given_means_the_default():
    assert gym.make_vec(ENV_ID, 2, max_episode_steps=None).max_episode_steps == 1000


@pytest.mark.parametrize("vector", [False, True])
def test_setting_np_random_takes_effect(vector):
    def play(env):
        return [env.step(np.zeros(4, int) if vector else 0)[0].tolist() for _ in range(30)]

    env = gym.make_vec(ENV_ID, 4) if vector else gym.make(ENV_ID)
    env.reset(seed=0)
    twin, runs = copy.deepcopy(env), []
    twin.np_random = np.random.default_rng(1)
    assert play(twin) != play(env)
    for seed in (5, 5, 6):
        env.np_random = np.random.default_rng(seed)
        env.reset()
        runs.append(play(env))
    assert runs[0] == runs[1] != runs[2]


def test_attributes_of_the_copies():
    vector = gym.make_vec(ENV_ID, 2, scenario="near-far")
    vector.reset(seed=0)
    assert vector.get_attr("action_space") == (vector.single_action_space,) * 2
    vector.set_attr("label", ["a", "b"])
    assert vector.get_attr("label") == ("a", "b")
    vector.call("set_law", "tdma-equal")
    assert isinstance(vector.law, macgym.TdmaLaw)
    vector.set_attr("law", "optimal")
    assert isinstance(vector.get_attr("law")[1], macgym.StackLaw)
    for name, values in [("law", ["optimal", "iteropt"]), ("label", [1]), ("scenario", "twins")]:
        with pytest.raises(InputError):
            vector.set_attr(name, values)
    with pytest.raises(AttributeError):
        vector.call("nothing")


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
@pytest.mark.parametrize(
    ("scenario", "options"),
    [(framed(), {}), (traced_scenario(), {"replay": True}), (traced_scenario(), {"raw": True})],
)
def test_a_spec_with_objects_survives_json(make, scenario, options):
    law = macgym.SharedLaw([[0.3, 0.7], [0.6, 0.4]], 0.5)
    env = make(ENV_ID, scenario=scenario, law=law, continuous=True, **options)
    again = make(EnvSpec.from_json(env.spec.to_json()))
    assert np.array_equal(env.reset(seed=1)[0], again.reset(seed=1)[0])
    for _ in range(40):
        action = env.action_space.sample()
        assert env.step(action)[1] == pytest.approx(again.step(action)[1], rel=1e-12)


@pytest.mark.parametrize("options", [{}, {"regret": False}, {"continuous": True}])
def test_reset_and_step_give_the_same_keys(options):
    for env in (gym.make(ENV_ID, **options), gym.make_vec(ENV_ID, 2, **options)):
        first, later = env.reset(seed=0)[1], env.step(env.action_space.sample())[4]
        kinds = [{k: (type(v), np.shape(v)) for k, v in info.items()} for info in (first, later)]
        assert kinds[0] == kinds[1]


def test_one_dict_may_hold_all_arguments():
    class Context(dict):
        worker_index, vector_index, num_workers = 2, 0, 2

    env = TerminalEnv(Context(scenario=RAMP, replay=True))
    assert env.reset()[0].tolist() == [2]
    assert [env.step(0)[3] for _ in range(1000)] == [False] * 999 + [True]
    Context.worker_index = Context.num_workers = None  # As in an EnvRunner built by hand.
    assert TerminalEnv(Context(scenario=RAMP, replay=True)).reset()[0].tolist() == [0]
    assert macgym.TerminalVectorEnv({"num_envs": 3}).reset()[0].shape[0] == 3
    assert TerminalEnv({}).scenario.name == "starter"
    assert len(parallel_env({"scenario": "mixed-three", "max_cycles": 5}).possible_agents) == 3
    with pytest.raises(InputError, match="Did you mean 'scenario'"):
        TerminalEnv({"scenaro": "twins"})


def test_copies_replay_different_rows_and_a_lone_one_starts_at_the_first():
    options = {"scenario": RAMP, "replay": True}
    assert make_vec_env(ENV_ID, 4, 7, env_kwargs=options).reset().ravel().tolist() == [0, 2, 1, 3]
    assert gym.make_vec(ENV_ID, 4, "sync", **options).reset(seed=0)[0][:, 0].tolist() == [
        0,
        2,
        1,
        3,
    ]
    assert len(set(gym.make_vec(ENV_ID, 12, "sync", **options).reset()[0][:, 0])) > 1
    assert gym.make(ENV_ID, **options).reset(seed=7)[0].tolist() == [0]
    assert parallel_env(copy_index="seed", **options).reset(seed=3)[0]["terminal_0"] == [3]
    vector = gym.make_vec(ENV_ID, 2, max_episode_steps=3, **options)
    vector.reset(seed=0, options={"start": [5, None]})
    vector.step([0, 0])
    vector.reset(options={"reset_mask": np.array([False, True])})
    rows = [vector.step([0, 0]) and vector.row.tolist() for _ in range(5)]
    assert rows == [[7, 10], [8, 11], [8, 12], [9, 12], [10, 13]]


def test_raw_readings_are_played_as_they_are():
    arrivals, gains = [0.3, 1.7, 0.9], [0.5, 2.25, 1.1, 3.0]
    scenario = Scenario([Terminal({"trace": arrivals}, {"trace": gains, "levels": 2}, 2)])
    options = {"scenario": scenario, "continuous": True, "raw": True, "law": "tdma-equal"}
    expected = [-(4 ** arrivals[slot % 3] - 1) / gains[slot % 4] for slot in range(12)]
    for env in (gym.make(ENV_ID, **options), gym.make_vec(ENV_ID, 1, **options)):
        env.reset(seed=0)
        steps = [env.step(env.action_space.high) for _ in range(12)]
        assert np.ravel([step[1] for step in steps]) == pytest.approx(expected)
        assert all(step[0] in env.observation_space for step in steps)
    with pytest.raises(InputError, match="continuous"):
        TerminalEnv(scenario, raw=True)


@pytest.mark.parametrize(("count", "deadline"), [(2, 200), (30, 4), (30, 200)])
def test_continuous_environments_run_far_past_the_solver(count, deadline):
    scenario = Scenario([Terminal([0, 3 / count], [1, 4], deadline)] * count, 0.005)
    options = {"continuous": True, "law": "deadline-1"}
    channel = parallel_env(scenario, refit_every=20, **options)
    observations, _ = channel.reset(seed=0)
    for _ in range(30):
        chosen = {
            name: env.action_for(lambda buffer, gain: buffer[-1] * 0.9, observations[name])
            for name, env in channel.envs.items()
        }
        observations, rewards, *_ = channel.step(chosen)
        assert np.isfinite(list(rewards.values())).all()
    shared = macgym.SharedLaw([[1 / count] * count], 1)
    _, info = gym.make_vec(ENV_ID, 8, scenario=scenario, continuous=True, law=shared).reset()
    assert ("action_mask" in info) == (deadline < 200)
    if deadline == 200:
        with pytest.raises(LimitError, match='law="real"'):
            TerminalEnv(scenario, continuous=True)


def test_a_power_that_overflows_raises_and_moves_nothing():
    options = {"scenario": Scenario([Terminal(4, 1, 200)]), "law": "tdma-equal", "continuous": True}
    for env in (gym.make(ENV_ID, **options), gym.make_vec(ENV_ID, 1, **options)):
        env.reset(seed=0)
        for _ in range(199):
            env.step(env.action_space.low)
        with pytest.raises(LimitError, match="rate 800 overflows"):
            env.step(env.action_space.high)
        assert env.step(env.action_space.low)[1] == pytest.approx(-255)


@pytest.mark.parametrize("continuous", [False, True])
def test_actions_and_rates_are_inverses(continuous):
    terminal = Scenario([Terminal([0, 1, 2], 1, 3)], 0.5).terminals[0]
    buffers, rates = np.array([[0.5, 2, 1], [1, 0, 0], [0, 0, 2.0]]), np.array([1.5, 1, 2])
    chosen = actions.actions_of_rates(terminal, buffers, rates, continuous)
    assert actions.rates_of_actions(terminal, buffers, chosen, continuous) == pytest.approx(rates)
    legal = [np.flatnonzero(row).tolist() for row in actions.legal_actions(terminal, buffers)]
    assert legal == [[1, 2, 3, 4, 5, 6, 7], [2], [0, 1, 2, 3, 4]]
