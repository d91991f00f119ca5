"""Wrappers for one `macgym/Terminal-v0`."""

from typing import Any

import gymnasium as gym
import numpy as np

from agents.features.observations import feature_count, features
from agents.wrappers.parts import (
    Compacts,
    Corrects,
    Shapes,
    figures_in,
    require_unscaled,
    without_regret,
)
from macgym import InputError, TerminalEnv


def _terminal_env(env: gym.Env[Any, Any]) -> TerminalEnv:
    core = getattr(env, "unwrapped", None)
    if not isinstance(core, TerminalEnv):
        raise InputError(
            f"this wrapper is for one macgym/Terminal-v0, not {env}. Vector environments have "
            "theirs in agents.wrappers.vector and agents.wrappers.sb3."
        )
    return core


def _observed(core: TerminalEnv) -> Any:
    """The buffer and gain as one row, whatever wrappers lie between."""
    return np.append(core.buffer, core.gain)[None]


class ScaleObservation(gym.ObservationWrapper[Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Turn each buffer entry into a few ramps, and the gain into its logarithm, all on [-1, 1].

    It suits grids and short deadlines; `CompactObservation` suits any.

    Args:
        env: A `macgym/Terminal-v0` with its own observations.

    Raises:
        InputError: For any other environment.
    """

    audited = True

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        require_unscaled(self, _terminal_env(env).problem)
        self._terminal = _terminal_env(env).terminal
        self.observation_space = gym.spaces.Box(-1, 1, (feature_count(self._terminal),), np.float32)

    def observation(self, observation: Any) -> Any:
        return features(self._terminal, observation[None])[0]


class CompactObservation(
    gym.ObservationWrapper[Any, Any, Any], Compacts, gym.utils.RecordConstructorArgs
):
    """Describe the buffer and gain by at most 17 features on [-1, 1], at any deadline.

    They are the steady rates that meet a few horizons, the robust rate, the last arrival, how
    long the buffer would last, the slots since bits last came, and the logarithm of the gain.

    Args:
        env: A `macgym/Terminal-v0` with its own observations.

    Raises:
        InputError: For any other environment.
    """

    audited = True

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        Compacts.__init__(self, _terminal_env(env).problem, env.observation_space)
        super().__init__(env)
        self.observation_space = self.feature_space

    def observation(self, observation: Any) -> Any:
        return self._encoded(observation[None])[0]


class CorrectRate(gym.ActionWrapper[Any, Any, Any], Corrects, gym.utils.RecordConstructorArgs):
    """Make the action a correction to the robust rate, which no grid or deadline enlarges.

    0 sends the robust rate, -1 only what is due, and 1 the most that can pay at this gain under
    the present law. Steps are finest near 0.

    Args:
        env: A `macgym/Terminal-v0` with `continuous=True` and its own actions.

    Raises:
        InputError: For any other environment.

    Examples:
        >>> import gymnasium as gym, agents, macgym
        >>> plain = gym.make(macgym.ENV_ID, continuous=True, law="tdma-equal")
        >>> env = agents.CompactObservation(agents.ShapeReward(agents.CorrectRate(plain)))
        >>> observation, info = env.reset(seed=0)
        >>> env.step([0.0])[0] in env.observation_space
        True
    """

    audited = True

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        self._core = _terminal_env(env)
        Corrects.__init__(self, self._core.problem, env.action_space)
        super().__init__(env)

    def action(self, action: Any) -> Any:
        return self._plain_actions(_observed(self._core), action)[0]


class ShapeReward(gym.Wrapper[Any, Any, Any, Any], Shapes, gym.utils.RecordConstructorArgs):
    """Give the rewards of `RewardShaper`, following any change of law.

    If a wrapper beneath has changed the reward, that reward is the one shaped, so the same
    policies stay best. `info["power"]` keeps the true power. `info["regret"]` is removed: it is
    not for learners.

    Args:
        env: A `macgym/Terminal-v0`, behind any wrappers that play one slot in each step.

    Raises:
        InputError: For any other environment.
    """

    audited = True

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        self._core = _terminal_env(env)
        Shapes.__init__(self, self._core.problem)
        super().__init__(env)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, without_regret(info)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        before = _observed(self._core)
        observation, reward, terminated, truncated, info = self.env.step(action)
        shaped = self._shaped(before, figures_in(info), _observed(self._core), [reward])
        return observation, float(shaped[0]), terminated, truncated, without_regret(info)
