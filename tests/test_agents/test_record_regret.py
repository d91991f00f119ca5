"""The regret of Gymnasium agents."""

import re

import gymnasium as gym
import numpy as np
import pytest

import macgym
from agents import RecordRegret, ShapeReward
from macgym import Change, InputError, Scenario, Terminal
from tests.helpers import ROOT, python

LAW = macgym.TdmaLaw([1], [8])


def alone(arrivals, **radio):
    return Scenario([Terminal(arrivals, 1, 2, weight=3, **radio)])


def made(scenario, **options):
    return gym.make(macgym.ENV_ID, scenario=scenario, law=LAW, continuous=True, **options)


def play(env, slots, action):
    env.reset(seed=0)
    for _ in range(slots):
        if env.step(np.float32([action(env.unwrapped)]))[3]:
            env.reset()


def test_the_regret_of_sending_at_once_by_hand():
    # Bursts of 2 in every other slot cost 15 at once, and 3 + 3 when spread.
    bursts = {"values": [0, 2], "transitions": [[0, 1], [1, 0]]}
    env = RecordRegret(ShapeReward(made(alone(bursts))))
    play(env, 1000, lambda core: 1)
    assert env.real_regret == pytest.approx(3 * 500 * (15 - 6), abs=10)
    assert (env.excess, env.final_excess) == pytest.approx((1.5, 1.5), abs=0.01)


def test_the_best_scheduler_has_none_across_episodes_changes_and_readings():
    first, second = (alone(sizes, delay_price=0.5) for sizes in ([0, 1], [0, 0.5, 2]))
    best = [macgym.real_response(each, 0, LAW).scheduler for each in (first, second)]
    env = RecordRegret(made(first, changes=[Change(second, 130)], max_episode_steps=50))

    def action(core):
        assert core.row % 37 or abs(env.real_regret) < 1e-3
        due, rest = core.buffer
        return 2 * (best[core.row >= 130](core.buffer, 1) - due) / (rest or 1) - 1

    play(env, 300, action)
    assert env.regrets == pytest.approx(np.zeros(300), abs=1e-3)


def test_it_wraps_only_a_terminal():
    with pytest.raises(InputError, match="one terminal"):
        RecordRegret(gym.make("CartPole-v1"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("example", "expected"),
    [("online_agent.py", r"make spent \+\d"), ("online_gymnasium.py", r"regret [\d,]+: \+\d")],
)
def test_examples(example, expected, tmp_path):
    assert re.search(expected, python((ROOT / "examples" / example).read_text(), cwd=tmp_path))
