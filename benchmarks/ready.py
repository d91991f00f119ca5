"""Stock PPO on the ready ids: `python -m benchmarks.ready [TASK or SCENARIO ...]`.

A scenario's terminal 0 is played through `macgym-ready/Terminal-v0`.
The default is the first suite.
"""

import statistics
import sys
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO

import macgym
from macgym.envs.tasks import CELL_TASKS, TASKS

STEPS = 50_000


def gaps(name: str) -> tuple[float, float, str]:
    """Those of PPO and of the robust rule, on the same draws, and what they are measured from."""
    ids = {task.name: task.ready_id for task in (*TASKS, *CELL_TASKS)}
    env_id = ids.get(name, macgym.READY_ID)
    options: dict[str, Any] = {} if name in ids else {"scenario": name}
    model = PPO("MlpPolicy", gym.make(env_id, **options), seed=0).learn(STEPS)
    envs = gym.make_vec(env_id, 50, **options)
    learned, robust = (macgym.score(x, envs) for x in (model, lambda seen: np.zeros(len(seen))))
    if learned.gap is not None and robust.gap is not None:
        return learned.gap, robust.gap, "the optimum"
    assert learned.dd_gap is not None and robust.dd_gap is not None
    return learned.dd_gap, robust.dd_gap, "tuned DD"


if __name__ == "__main__":
    torch.set_num_threads(1)
    print("| Task | Stock PPO | Robust rule | Over |\n|---|--:|--:|---|")
    found = []
    for name in sys.argv[1:] or [task.name for task in TASKS]:
        found.append(gaps(name))
        print("| `{}` | {:+.1%} | {:+.1%} | {} |".format(name, *found[-1]), flush=True)
    print(f"\nThe median is {statistics.median(each[0] for each in found):+.1%}.")
