"""How long `macgym.score` takes, and how often each kind of interval covers the truth."""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

import macgym
from agents.vec_env import TerminalVecEnv
from benchmarks.coverage import CASES, coverage
from macgym import ENV_ID
from macgym.adapters.stacks import Stack

SLOTS = 200_000


def _single(**arguments: Any) -> gym.Env[Any, Any]:
    return gym.make(ENV_ID, scenario="fading-2", **arguments)


def _stacks() -> Iterator[tuple[str, Any, Any]]:
    def model(algorithm: Callable[..., Any], env: Any) -> Any:
        return algorithm("MlpPolicy", env, seed=0, device="cpu")

    for name, algorithm, env in (
        ("PPO, one environment", PPO, _single()),
        (
            "MaskablePPO, NormalizeObservation",
            MaskablePPO,
            gym.wrappers.NormalizeObservation(_single()),
        ),
        ("SAC, one environment", SAC, _single(continuous=True)),
        ("PPO, VecNormalize, one copy", PPO, VecNormalize(make_vec_env(_single, 1))),
        ("PPO, VecNormalize, DummyVecEnv of 8", PPO, VecNormalize(make_vec_env(_single, 8))),
        (
            "PPO, VecNormalize, TerminalVecEnv of 8",
            PPO,
            VecNormalize(TerminalVecEnv(8, scenario="fading-2")),
        ),
    ):
        yield name, model(algorithm, env), env
    for copies in (8, 64):
        vector = gym.make_vec(ENV_ID, copies, scenario="fading-2")
        yield f"PPO, gym.make_vec of {copies}", model(PPO, _single()), vector


def _stepping_seconds(env: Any) -> float:
    """What the slots cost with no policy and no scoring, from a tenth of them."""
    stack = Stack(env)
    action = stack.action_space.sample()
    actions = action if stack.single else np.array([action] * stack.count)
    stack.reset()
    started = time.process_time()
    for _ in range(SLOTS // stack.count // 10):
        stack.step(actions)
    return 10 * (time.process_time() - started)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["speed", "coverage"])
    parser.add_argument("--trials", type=int, default=1000)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.part != "coverage":
        print(f"| {SLOTS:,} slots | `score` | Stepping alone |\n|---|---|---|")
        for name, model, env in _stacks():
            macgym.score(model, env, slots=200)  # Compiles.
            started = time.process_time()
            macgym.score(model, env, slots=SLOTS)
            seconds = time.process_time() - started
            print(f"| {name} | {seconds:.1f} s | {_stepping_seconds(env):.1f} s |", flush=True)
    if options.part != "speed":
        print("| Case | Interval given | Covers the truth, when given |\n|---|---|---|")
        for name in CASES:
            given, covered = coverage(name, options.trials)
            share = "-" if np.isnan(covered) else f"{covered:.1%}"
            print(f"| {name} | {given:.0%} | {share} |", flush=True)


if __name__ == "__main__":
    main()
