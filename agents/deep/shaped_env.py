"""The vector environment as the deep agents see it: scaled, shaped, and without hopeless rates."""

from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from agents.features.observations import feature_count, features, states_of
from agents.features.prices import price_range, rate_ceilings, rates_for_prices
from agents.features.shaping import RewardShaper
from agents.learner import Task
from agents.vec_env import TerminalVecEnv
from macgym import Law, Usage
from macgym.envs.actions import split_observations
from macgym.support.arrays import Floats


class ShapedVecEnv(TerminalVecEnv):
    """Masks also rule out rates above the ceiling, and a continuous action is a price.

    One price holds over a whole jump between layers, where the best rate tends to sit.
    """

    def __init__(self, task: Task, num_envs: int, continuous: bool, reward_scale: float) -> None:
        super().__init__(
            num_envs,
            infos=False,
            scenario=task.scenario,
            terminal=task.index,
            law=task.law,
            continuous=continuous,
            replay=task.replay,
            regret=False,
        )
        self.terminal, self._index, self._reward_scale = (
            self.vector.terminal,
            task.index,
            reward_scale,
        )
        self.observation_space = spaces.Box(-1, 1, (feature_count(self.terminal),), np.float32)
        self.shaper = RewardShaper(self.terminal, task.index, task.law)
        self._played: list[tuple[Floats, Floats]] = []
        self._deferred = False
        self.set_law(task.law)

    def set_law(self, law: Law) -> None:
        self.vector.set_law(law)
        self.shaper.set_law(law)
        self._curve = law.curves[self._index]
        self._prices = price_range(self.terminal, self._curve)
        self._ceilings = rate_ceilings(self.terminal, self._index, law)

    def reset(self) -> Any:
        return self._see(super().reset())

    def action_masks(self) -> Any:
        return self._masks(self._buffers, self._gains)

    def masks_of(self, encoded: Any) -> Any:
        """The masks that went with some features."""
        return self._masks(*states_of(self.terminal, encoded))

    def step_async(self, actions: Any) -> None:
        if self.vector.problem.continuous:
            rates = rates_for_prices(
                self._curve, self._prices, actions[:, 0].astype(float), self._gains
            )
            optional = np.maximum(self._buffers[:, 1:].sum(axis=1), 1e-300)
            actions = 2 * np.clip(rates - self._buffers[:, 0], 0, optional) / optional - 1
        super().step_async(actions)

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, infos = super().step_wait()
        self._played.append((self.last_info["rate"], self._gains))
        after = observations
        if ended[0]:
            after = np.array([info["terminal_observation"] for info in infos])
            for info, final in zip(infos, features(self.terminal, after), strict=True):
                info["terminal_observation"] = final
        costs = self.shaper.costs(self._observations, -rewards, after)
        shaped = -costs if self._deferred else self._rewards(costs)
        return self._see(observations), shaped, ended, infos

    def defer_scaling_to(self, replay: Any) -> None:
        """Store costs in a replay buffer, and turn them into rewards only when they are sampled.

        The scale shrinks as the agent improves, so stored rewards would flatter its early moves.
        """
        self._deferred = True
        replay.rewards = replay.rewards.astype(float)
        replay._normalize_reward = lambda stored, env=None: self._rewards(-stored)

    def _rewards(self, costs: Floats) -> Any:
        return (self._reward_scale * self.shaper.rewards(costs)).astype(np.float32)

    def take_usage(self) -> Usage | None:
        """The slots played since the last call."""
        played, self._played = self._played, []
        return Usage.of_samples(*np.transpose(played, (1, 0, 2))) if played else None

    def _masks(self, buffers: Floats, gains: Floats) -> Any:
        highest = np.minimum(
            buffers.sum(axis=1), self._ceilings[self.terminal.gain.index_of(gains)]
        )
        rates, slack = self.terminal.grid_rates, self.terminal.step / 2
        return (rates > buffers[:, :1] - slack) & (rates < highest[:, None] + slack)

    def _see(self, observations: Any) -> Any:
        self._observations = observations
        self._buffers, self._gains = split_observations(self.terminal, observations)
        return features(self.terminal, observations)
