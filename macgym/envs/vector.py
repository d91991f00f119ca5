"""Many copies of one terminal's environment, stepped together in compiled code."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from macgym.envs import kernels
from macgym.envs.problem import DEFAULT_SCENARIO, EPISODE_SLOTS, LawLike, TerminalProblem, start_row
from macgym.envs.rendering import Frame, Renderer
from macgym.envs.terminal import Observation
from macgym.errors import InputError, require_count, unknown
from macgym.law import Law
from macgym.scenario import ScenarioLike
from macgym.sources.paths import new_key, next_key
from macgym.support.aliases import renamed_attribute
from macgym.support.arrays import Bools, Floats, Ints

_AUTORESET_MODES = {"NextStep": AutoresetMode.NEXT_STEP, "SameStep": AutoresetMode.SAME_STEP}


class TerminalVectorEnv(VectorEnv[Any, Any, Any]):
    """What `gym.make_vec("macgym/Terminal-v0")` gives. See `TerminalEnv` for the contract.

    After `reset(seed=s)`, copy `i` plays exactly as a single environment does with seed `s + i`.
    With `replay` the copies start evenly spaced along the traces. All copies share one clock, so
    they are truncated together; `autoreset_mode` is next-step (the default) or same-step.
    """

    metadata = {  # noqa: RUF012
        "render_modes": ["ansi", "rgb_array"],
        "render_fps": 4,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }
    setup = renamed_attribute("problem")

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = DEFAULT_SCENARIO,
        terminal: int = 0,
        law: LawLike | None = None,
        continuous: bool = False,
        replay: bool = False,
        regret: bool = True,
        render_mode: str | None = None,
        max_episode_steps: int = EPISODE_SLOTS,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    ) -> None:
        require_count("num_envs", num_envs)
        if max_episode_steps != -1:
            require_count("max_episode_steps", max_episode_steps)
        mode = getattr(autoreset_mode, "value", autoreset_mode)
        if mode not in _AUTORESET_MODES:
            raise unknown("autoreset mode", mode, _AUTORESET_MODES)
        if render_mode not in (None, *self.metadata["render_modes"]):
            raise unknown("render mode", render_mode, self.metadata["render_modes"])
        self.metadata = {**self.metadata, "autoreset_mode": _AUTORESET_MODES[str(mode)]}
        self.num_envs, self.max_episode_steps = num_envs, max_episode_steps
        self.render_mode = render_mode
        self.problem = TerminalProblem(scenario, terminal, law, continuous, replay, regret)
        self.scenario, self.terminal = self.problem.scenario, self.problem.terminal
        self.single_observation_space = self.problem.observation_space()
        self.single_action_space = self.problem.action_space()
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        deadline = self.terminal.deadline
        self._buffers = np.zeros((deadline, num_envs), np.float64 if continuous else np.float32)
        size = self.problem.mask_size
        self._mask_rates: Any = np.arange(size, dtype=np.int8 if size < 128 else np.int32)
        self._gains = np.ones(num_envs)
        self._arrival_ring = np.zeros((deadline, num_envs), np.int32)
        self._gain_indices = np.zeros(num_envs, np.int32)
        self._carried = np.zeros(num_envs, np.int32)
        self._keys: Ints = np.empty(0, np.int64)
        self._spacing = np.arange(num_envs) * self.problem.replay_length // num_envs
        self._rows = self._spacing.copy()
        self._everyone = np.ones(num_envs, bool)
        self._outcome: Floats | None = None
        self._slot = 0

    @property
    def law(self) -> Law:
        return self.problem.law

    def set_law(self, law: LawLike) -> None:
        """Price every copy's slots from the next one on by another law."""
        self.problem.set_law(law)

    def action_masks(self) -> Bools:
        """The legal grid rates, a row for each copy."""
        self._require_reset()
        masks = np.empty((self.problem.mask_size, self.num_envs), bool)
        kernels.mask(self._buffers, self._mask_rates, masks)
        return masks.T

    def reset(
        self, *, seed: int | Sequence[int] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        row = start_row(options)
        if seed is not None:
            seeds = np.asarray(seed).tolist()
            seeds = seeds if isinstance(seeds, list) else list(range(seeds, seeds + self.num_envs))
            if len(seeds) != self.num_envs:
                raise InputError(f"there are {len(seeds)} seeds for {self.num_envs} environments")
            super().reset(seed=seeds[0])
            self._keys = np.array([new_key(seeding.np_random(each)[0]) for each in seeds])
        elif len(self._keys):
            self._keys = next_key(self._keys)
        else:
            self._keys = np.array([new_key(self.np_random) for _ in range(self.num_envs)])
        if row is None and seed is None:
            self._rows += self._slot
        else:
            self._rows = self._spacing + (row or 0)
        self._slot, self._outcome = 0, None
        self._buffers[:] = self._carried[:] = 0
        return self._begin_slot(), self._with_flags(
            {"action_mask": self.action_masks().view(np.int8)}
        )

    def step(self, actions: Any) -> tuple[Observation, Floats, Bools, Bools, dict[str, Any]]:
        self._require_reset()
        terminated, truncated = np.zeros(self.num_envs, bool), np.zeros(self.num_envs, bool)
        if self._slot == self.max_episode_steps:
            observations, info = self.reset()
            return observations, np.zeros(self.num_envs), terminated, truncated, info
        self._outcome = outcome = self._send(actions)
        self._slot += 1
        observations = self._begin_slot()
        info = {
            "rate": outcome[0],
            "power": outcome[1],
            "action_mask": self.action_masks().view(np.int8),
        }
        if self.problem.regret:
            info["regret"] = outcome[3]
        info = self._with_flags(info)
        if self._slot == self.max_episode_steps:
            truncated[:] = True
            if self.metadata["autoreset_mode"] == AutoresetMode.SAME_STEP:
                final = self._with_flags({"final_obs": observations, "final_info": info})
                observations, info = self.reset()
                info.update(final)
        return observations, outcome[2], terminated, truncated, info

    def render(self) -> tuple[Any, ...] | None:
        if self.render_mode is None:
            return None
        renderer, terminal = Renderer(self.render_mode, 0), self.terminal
        pictures = []
        for env, gain in enumerate(self._gains):
            buffer = [units * terminal.step for units in self._buffers[:, env].tolist()]
            rate, power = (None, None) if self._outcome is None else self._outcome[:2, env]
            frame = Frame(
                self.problem.index, self._slot, buffer, terminal.arrivals.largest, gain, rate, power
            )
            pictures.append(renderer.show([frame]))
        return tuple(pictures)

    def _require_reset(self) -> None:
        if not len(self._keys):
            raise gym.error.ResetNeeded("call reset() first")

    def _with_flags(self, info: dict[str, Any]) -> dict[str, Any]:
        """Add the `_key` arrays with which Gymnasium says which copies have each key."""
        for key in list(info):
            info["_" + key] = self._everyone.copy()
        return info

    def _send(self, actions: Any) -> Floats:
        """Rows of rates, powers, rewards and regrets."""
        problem, step = self.problem, self.terminal.step
        actions, outcome = np.asarray(actions), np.empty((4, self.num_envs))
        kinds = "iuf" if problem.continuous else "iu"
        valid = actions.size == self.num_envs and actions.dtype.kind in kinds
        if valid and problem.continuous:
            curve, flat = problem.law.curves[problem.index], actions.astype(float).ravel()
            valid = kernels.send_continuous(self._buffers, self._gains, flat, curve, step, outcome)
        elif valid:
            flat = actions.astype(np.int64, copy=False).ravel()
            valid = kernels.send_discrete(
                self._buffers, self._gains, flat, problem.received, step, outcome
            )
        if not valid:
            raise InputError(
                f"expected {self.num_envs} actions inside the action space "
                f"{self.single_action_space}, not {actions!r:.120}"
            )
        if problem.regret:
            kernels.regret(
                self._buffers,
                self._arrival_ring,
                self._gain_indices,
                self._slot,
                self._carried,
                problem.regret.carried_values,
                problem.regret.state_values,
                (len(problem.units), int(problem.units[-1])),
                outcome,
            )
        return outcome

    def _begin_slot(self) -> Observation:
        problem, terminal, keys, counter = self.problem, self.terminal, self._keys, 2 * self._slot
        arrivals, gains = problem.sources
        latest = self._arrival_ring[self._slot % terminal.deadline]
        kernels.draw_each(
            *arrivals[:2], problem.units, keys, counter, self._rows, latest, self._buffers[-1]
        )
        kernels.draw_each(
            *gains[:2],
            terminal.gain.values,
            keys,
            counter + 1,
            self._rows,
            self._gain_indices,
            self._gains,
        )
        observations = np.empty(self.observation_space.shape or (), np.float32)
        kernels.observe(self._buffers, self._gains, terminal.step, observations)
        return observations
