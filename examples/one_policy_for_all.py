"""Train one policy for three unlike terminals: PettingZoo, SuperSuit, then Stable-Baselines3.

It needs `pip install supersuit`.
"""

import supersuit
import torch
from sb3_contrib import MaskablePPO

import macgym
from agents import SharedSpaces
from agents.wrappers.sb3 import VecSharedSpaces
from macgym_lab.comparison import compare

torch.set_num_threads(1)  # A network this small only loses by threads.

# The terminals differ in arrivals, deadline, weight and fading. SharedSpaces gives them the same
# observations and actions, says which terminal is which, and adds the mask of useful rates.
scenario = macgym.Scenario.load("mixed-three")
channel = SharedSpaces(macgym.parallel_env(scenario))

# SuperSuit makes each terminal of each copy one environment of a vector.
copies = supersuit.pettingzoo_env_to_vec_env_v1(channel)
copies = supersuit.concat_vec_envs_v1(copies, 8, base_class="stable_baselines3")

model = MaskablePPO(
    "MlpPolicy",
    VecSharedSpaces(copies),  # Passes on the seed and the masks, which SuperSuit drops.
    n_steps=32,
    batch_size=256,
    n_epochs=6,
    learning_rate=3e-3,
    gae_lambda=0.2,  # The shaped reward already charges each move for what it leaves behind.
    seed=0,
    device="cpu",
)
untrained = macgym.evaluate(scenario, channel.schedulers(model), channel.law)
model.learn(8000)

print(f"Before training, the policy spent {untrained.power:.2f}.")
mine = {"one policy": channel.schedulers(model)}
print(compare(scenario, mine, schemes=["optimal", "immediate"], real=False))
