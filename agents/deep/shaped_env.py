"""The vector environment as the deep agents see it: scaled, shaped, and without hopeless rates."""

from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from agents.learner import Task
from agents.shaping import RewardShaper, feature_scales, features, rate_ceilings
from agents.vec_env import TerminalVecEnv
from macgym import Law, Usage
from macgym.arrays import Floats


class ShapedVecEnv(TerminalVecEnv):
    """A continuous action spans the rates from 0 to the ceiling, so that it means one rate.

    The rates sent and the gains met are kept for `take_usage`.
    """

    def __init__(self, task: Task, num_envs: int, continuous: bool) -> None:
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
        self.terminal, self._index = self.vector.terminal, task.index
        self._scales = feature_scales(self.terminal)
        self.observation_space = spaces.Box(-1, 1, (self._scales.shape[1],), np.float32)
        self.shaper = RewardShaper(self.terminal, task.index, task.law)
        self._played: list[tuple[Floats, Floats]] = []
        self.set_law(task.law)

    def set_law(self, law: Law) -> None:
        self.vector.set_law(law)
        self.shaper.set_law(law)
        self.ceilings = rate_ceilings(self.terminal, self._index, law)

    def reset(self) -> Any:
        return self._see(super().reset())

    def action_masks(self) -> Any:
        ceilings = self.ceilings[self._gain_indices, None]
        return super().action_masks() & (self.terminal.grid_rates <= ceilings)

    def masks_of(self, scaled: Any) -> Any:
        """The masks that went with some scaled observations."""
        terminal = self.terminal
        entries = scaled / self._scales[1] + self._scales[0]
        gains = terminal.gain.index_of(np.exp(entries[:, -1]))
        highest = np.minimum(entries[:, : terminal.deadline].sum(axis=1), self.ceilings[gains])
        rates, slack = terminal.grid_rates, terminal.step / 2
        return (rates > entries[:, :1] - slack) & (rates < highest[:, None] + slack)

    def step_async(self, actions: Any) -> None:
        if self.vector.setup.continuous:
            rates = (actions[:, 0] + 1) / 2 * self.ceilings[self._gain_indices]
            optional = np.maximum(self._buffers[:, 1:].sum(axis=1), 1e-300)
            actions = 2 * np.clip(rates - self._buffers[:, 0], 0, optional) / optional - 1
        super().step_async(actions)

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, infos = super().step_wait()
        self._played.append((self.last_info["rate"], self.terminal.gain.values[self._gain_indices]))
        after = np.array([info["terminal_observation"] for info in infos]) if ended[0] else observations
        rewards = self.shaper(self._observations, -rewards, after).astype(np.float32)
        for info in infos if ended[0] else ():
            final = info["terminal_observation"]
            info["terminal_observation"] = features(self.terminal, self._scales, final)
        return self._see(observations), rewards, ended, infos

    def take_usage(self) -> Usage | None:
        """The slots played since the last call."""
        played, self._played = self._played, []
        return Usage.of_samples(*np.transpose(played, (1, 0, 2))) if played else None

    def _see(self, observations: Any) -> Any:
        self._observations = observations
        self._buffers = observations[:, : self.terminal.deadline].astype(float)
        self._gain_indices = self.terminal.gain.index_of(observations[:, -1])
        return features(self.terminal, self._scales, observations)
