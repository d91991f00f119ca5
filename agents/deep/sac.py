"""SAC on continuous actions."""

from typing import Any, ClassVar

import torch
from stable_baselines3 import SAC

from agents.deep.base import DeepLearner


class Sac(DeepLearner):
    algorithm = SAC
    continuous = True
    defaults: ClassVar[dict[str, Any]] = {
        "n_envs": 10,
        "net_arch": [64, 64],
        "activation": "ReLU",
        "reward_scale": 1.0,
        "learning_rate": 3e-3,
        "final_learning_rate": 0.02,
        "buffer_size": 30_000,
        "learning_starts": 1000,
        "batch_size": 256,
        "gamma": 0.98,
        "tau": 0.02,
        "ent_coef": 0.01,
    }

    def layers(self) -> list[torch.nn.Module]:
        return [*self.model.actor.latent_pi, self.model.actor.mu]
