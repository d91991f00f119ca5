"""The compiled vector environment behind Stable-Baselines3's `VecEnv` interface."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from macgym import InputError, TerminalVectorEnv


class TerminalVecEnv(VecEnv):
    """`num_envs` copies of `macgym/Terminal-v0`, with its arguments, for any SB3 algorithm.

    MaskablePPO finds the masks by itself. With `infos=False` each step's `info` holds only what
    SB3 needs at an episode's end, which is faster.
    """

    def __init__(self, num_envs: int = 1, *, infos: bool = True, **arguments: Any) -> None:
        self.vector = TerminalVectorEnv(
            num_envs, autoreset_mode=AutoresetMode.SAME_STEP, **arguments
        )
        self._infos = infos
        self._actions: Any = None
        super().__init__(
            num_envs, self.vector.single_observation_space, self.vector.single_action_space
        )

    def reset(self) -> Any:
        observations, _ = self.vector.reset(seed=self._seeds[0], options=self._options[0])
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, _, truncated, info = self.vector.step(self._actions)
        #: The slot just played, as arrays, whether or not it ended an episode.
        self.last_info: dict[str, Any] = info.get("final_info", info)
        keys = [key for key in self.last_info if self._infos and not key.startswith("_")]
        infos = [{key: self.last_info[key][env] for key in keys} for env in range(self.num_envs)]
        for own, final in zip(infos, info.get("final_obs", ()), strict=False):
            own.update({"terminal_observation": final, "TimeLimit.truncated": True})
        return observations, rewards, truncated, infos

    def action_masks(self) -> Any:
        return self.vector.action_masks()

    def env_method(
        self, method_name: str, *arguments: Any, indices: VecEnvIndices = None, **keywords: Any
    ) -> list[Any]:
        chosen = list(self._get_indices(indices))
        if method_name == "action_masks":
            return list(self.action_masks()[chosen])
        if method_name == "render":
            return [(self.vector.render() or [None] * self.num_envs)[env] for env in chosen]
        self._require_all(chosen)
        return [getattr(self.vector, method_name)(*arguments, **keywords)] * len(chosen)

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self.vector, attr_name)] * len(list(self._get_indices(indices)))

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        self._require_all(list(self._get_indices(indices)))
        setattr(self.vector, attr_name, value)

    def get_images(self) -> list[Any]:
        return self.env_method("render")

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def close(self) -> None:
        self.vector.close()

    def _require_all(self, chosen: list[int]) -> None:
        if len(np.unique(chosen)) != self.num_envs:
            raise InputError("the copies share their law and settings, so change them all at once")
