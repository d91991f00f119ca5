"""MaskablePPO on the grid, and PPO on corrections at real rates."""

from typing import Any, ClassVar

from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO

from agents.deep.base import DeepLearner
from agents.learner import Task

_REAL_ROLLOUT = 8000


class Ppo(DeepLearner):
    """PPO, with masks on the grid. See `DeepLearner` for its argument and errors."""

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
    real_algorithm = PPO
    real_defaults: ClassVar[dict[str, Any]] = {
        "activation": "ReLU",
        "reward_scale": 0.1,
        "learning_rate": 2e-3,
        "batch_size": 1000,
        "n_epochs": 4,
        "ent_coef": 0.0,
        "policy_kwargs": {"log_std_init": -1.5},
    }

    @classmethod
    def defaults_for(cls, task: Task) -> dict[str, Any]:
        """At real rates, credit reaches about as far back as a bit can wait."""
        defaults = super().defaults_for(task)
        if task.rates == "real":
            deadline = task.scenario.terminal(task.index).deadline
            n_envs = _REAL_ROLLOUT // min(max(deadline, 16), 400)
            defaults.update(
                n_envs=n_envs,
                n_steps=_REAL_ROLLOUT // n_envs,
                gae_lambda=max(1 - 2.4 / deadline, 0.2),
                gamma=max(1 - 0.25 / deadline, 0.99),
            )
        return defaults

    def adapt(self, settings: dict[str, Any]) -> dict[str, Any]:
        n_steps = max(min(settings["n_steps"], self._task.steps // self.env.num_envs), 2)
        batch_size = min(settings["batch_size"], n_steps * self.env.num_envs)
        return {**settings, "n_steps": n_steps, "batch_size": batch_size}
