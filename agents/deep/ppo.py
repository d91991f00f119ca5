"""MaskablePPO on discrete actions."""

from typing import Any, ClassVar

import torch
from sb3_contrib import MaskablePPO

from agents.deep.base import DeepLearner


class Ppo(DeepLearner):
    algorithm = MaskablePPO
    defaults: ClassVar[dict[str, Any]] = {
        "n_envs": 100,
        "net_arch": [64, 64],
        "activation": "Tanh",
        # Lets the critic reach the values of rare, dear states, which clipping would also slight.
        "reward_scale": 0.03,
        "max_grad_norm": 100.0,
        "learning_rate": 3e-3,
        "final_learning_rate": 0.0,
        "n_steps": 25,
        "batch_size": 500,
        "n_epochs": 6,
        "gamma": 0.99,
        "gae_lambda": 0.2,
        "ent_coef": 0.01,
    }

    def adapt(self, settings: dict[str, Any]) -> dict[str, Any]:
        n_steps = max(min(settings["n_steps"], self._task.steps // self.env.num_envs), 2)
        batch_size = min(settings["batch_size"], n_steps * self.env.num_envs)
        return {**settings, "n_steps": n_steps, "batch_size": batch_size}

    def layers(self) -> list[torch.nn.Module]:
        return [*self.model.policy.mlp_extractor.policy_net, self.model.policy.action_net]
