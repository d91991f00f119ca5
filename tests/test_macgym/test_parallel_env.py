import numpy as np
import pytest
from pettingzoo.test import parallel_api_test, parallel_seed_test

import macgym
from macgym import InputError, MacgymError, Usage, parallel_env


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", [{}, {"continuous": True}, {"refit_every": 7}])
def test_pettingzoos_own_checks(options):
    parallel_api_test(parallel_env("mixed-three", max_cycles=50, **options), 100)
    parallel_seed_test(lambda: parallel_env("mixed-three", max_cycles=50, **options), 100)


def test_each_agent_sees_only_itself_and_the_state_joins_them():
    env = parallel_env("mixed-three", render_mode="ansi")
    observations, _ = env.reset(seed=0)
    assert {name: len(own) for name, own in observations.items()} == {
        "terminal_0": 1,
        "terminal_1": 3,
        "terminal_2": 3,
    }
    assert env.state().tolist() == np.concatenate(list(observations.values())).tolist()
    assert env.state() in env.state_space
    assert env.render().count("buffer") == 3


def test_twins_get_their_own_arrivals():
    env = parallel_env("twins")
    env.reset(seed=0)
    arrivals = [
        [own[-1] for own in env.step(dict.fromkeys(env.agents, 0))[0].values()] for _ in range(999)
    ]
    assert abs(np.corrcoef(np.transpose(arrivals))[0, 1]) < 0.1


def test_refit_gives_all_the_best_law_for_the_latest_slots():
    env = parallel_env("fading-2", law="tdma-equal", refit_every=25)
    observations, _ = env.reset(seed=0)
    first, generator = env.law, np.random.default_rng(0)
    for _ in range(4):
        law, seen = env.law, []
        for _ in range(25):
            gains = [float(own[-1]) for own in observations.values()]
            observations, rewards, _, _, infos = env.step(
                {name: generator.integers(9) for name in env.agents}
            )
            rates = [info["rate"] for info in infos.values()]
            assert list(rewards.values()) == pytest.approx(
                [-law.power(i, rates[i], gains[i]) for i in (0, 1)]
            )
            seen.append([rates, gains])
        usages = [Usage.of_samples(*np.array(seen)[:, :, i].T) for i in (0, 1)]
        assert env.law.layers == macgym.best_stack(env.scenario, usages).layers
    env.reset(seed=0)
    assert env.law is first


def test_an_outage_raises():
    env = parallel_env("near-far")
    env.reset(seed=0)
    env.envs["terminal_0"].set_law(macgym.StackLaw([0, 1], 6))
    with pytest.raises(MacgymError, match="outage"):
        env.step(dict.fromkeys(env.agents, 6))


@pytest.mark.parametrize("actions", [{"terminal_0": 1}, {"terminal_0": 1, "terminal_1": 99}])
def test_a_bad_action_moves_no_terminal(actions):
    env = parallel_env()
    env.reset(seed=0)
    with pytest.raises(InputError, match="terminal_1"):
        env.step(actions)
    assert [own.frame().slot for own in env.envs.values()] == [0, 0]
