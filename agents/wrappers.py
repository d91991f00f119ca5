"""The deep agents' scaling and shaping, as wrappers for your own agents on `macgym/Terminal-v0`."""

from typing import Any

import gymnasium as gym
import numpy as np

from agents.features.observations import feature_count, features
from agents.features.shaping import RewardShaper
from macgym import InputError, TerminalEnv


def _terminal_env(env: gym.Env[Any, Any]) -> TerminalEnv:
    if not isinstance(env.unwrapped, TerminalEnv):
        raise InputError(f"this wrapper is for macgym/Terminal-v0, not {env}")
    return env.unwrapped


class ScaleObservation(gym.ObservationWrapper[Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Turn each buffer entry into a few ramps, and the gain into its logarithm, all on [-1, 1]."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self._terminal = _terminal_env(env).terminal
        self.observation_space = gym.spaces.Box(-1, 1, (feature_count(self._terminal),), np.float32)

    def observation(self, observation: Any) -> Any:
        return features(self._terminal, observation[None])[0]


class ShapeReward(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Give the rewards of `RewardShaper`, following any change of law.

    `info["power"]` keeps the true power. `info["regret"]` is removed: it is not for learners.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self._core = core = _terminal_env(env)
        self._law = core.law
        self._shaper = RewardShaper(core.terminal, core.problem.index, core.law)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if self._core.law is not self._law:
            self._law = self._core.law
            self._shaper.set_law(self._law)
        before = self._observed()
        observation, _, terminated, truncated, info = self.env.step(action)
        reward = self._shaper(before, np.array([info["power"]]), self._observed())
        info.pop("regret", None)
        return observation, float(reward[0]), terminated, truncated, info

    def _observed(self) -> Any:
        """The unscaled observation, whatever wrappers lie between."""
        frame = self._core.frame()
        return np.array([[*frame.buffer, frame.gain]])
