"""What the Stable-Baselines3 agents share: settings, pausing, export and checkpoints."""

import inspect
import io
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, ClassVar

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat
from stable_baselines3.common.utils import LinearSchedule, set_random_seed

from agents.deep.shaped_env import ShapedVecEnv
from agents.features.network import ACTIVATIONS, Network, NetworkScheduler
from agents.learner import Task
from agents.store.archive import pack, unpack
from macgym import InputError, Law, Usage
from macgym.errors import require_count, unknown

_SET_HERE = {"self", "policy", "env", "seed", "tensorboard_log", "_init_setup_model"}
_REPLAY_ARRAYS = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")


class _Pause(Exception):
    pass


class _PauseAt(BaseCallback):
    """Stops between rollouts. SB3's own way to stop would throw away the rollout under way."""

    def __init__(self, until: int, budget: int, rollout: int) -> None:
        super().__init__()
        self._last_start = min(until - 1, max(budget - rollout, 0))

    def _on_rollout_start(self) -> None:
        if self.model.num_timesteps > self._last_start:
            raise _Pause

    def _on_step(self) -> bool:
        return True


@contextmanager
def _lean_torch() -> Iterator[None]:
    """These networks are too small to gain from threads, and one thread makes runs repeat."""
    threads, validates = torch.get_num_threads(), torch.distributions.Distribution._validate_args
    torch.set_num_threads(1)
    torch.distributions.Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        torch.distributions.Distribution.set_default_validate_args(validates)


class DeepLearner(ABC):
    """One SB3 model on the shaped vector environment.

    Its hyperparameters are the algorithm's own arguments, and `n_envs`, `net_arch`, `activation`,
    `reward_scale` and `final_learning_rate` (a share of the first, reached linearly).
    """

    algorithm: ClassVar[Any]
    continuous: ClassVar[bool] = False
    defaults: ClassVar[dict[str, Any]]

    def __init__(self, task: Task) -> None:
        self._task = task
        known = {*inspect.signature(self.algorithm.__init__).parameters, *self.defaults} - _SET_HERE
        for name in task.hyperparameters.keys() - known:
            raise unknown("hyperparameter", name, sorted(known))
        settings = {"device": "cpu", **self.defaults, **task.hyperparameters}
        require_count("n_envs", settings["n_envs"])
        self._activation = settings.pop("activation")
        if self._activation not in ACTIVATIONS:
            raise unknown("activation", self._activation, ACTIVATIONS)
        with _lean_torch(), self._blaming_hyperparameters():
            copies, scale = (
                min(settings.pop("n_envs"), task.steps),
                float(settings.pop("reward_scale")),
            )
            self.env = ShapedVecEnv(task, copies, self.continuous, scale)
            rate = float(settings["learning_rate"])
            settings["learning_rate"] = LinearSchedule(
                rate, rate * settings.pop("final_learning_rate"), 1
            )
            settings["policy_kwargs"] = {
                "net_arch": settings.pop("net_arch"),
                "activation_fn": getattr(torch.nn, self._activation),
                "optimizer_kwargs": {"fused": True},
                **settings.get("policy_kwargs", {}),
            }
            self.model = self.algorithm(
                "MlpPolicy", self.env, seed=task.seed, **self.adapt(settings)
            )
        if replay := getattr(self.model, "replay_buffer", None):
            self.env.defer_scaling_to(replay)

    def adapt(self, settings: dict[str, Any]) -> dict[str, Any]:
        """The settings, fitted to the task's budget."""
        return settings

    def tensors(self) -> dict[str, torch.Tensor]:
        """What the model learns outside its networks, which `set_parameters` does not restore."""
        return {}

    @abstractmethod
    def layers(self) -> list[torch.nn.Module]:
        """The modules that lead from an observation to the action."""

    @property
    def steps_done(self) -> int:
        return int(self.model.num_timesteps)

    def set_law(self, law: Law) -> None:
        self.env.set_law(law)

    def learn(self, until: int, seed: int) -> Usage | None:
        model, task = self.model, self._task
        set_random_seed(seed)
        model.action_space.seed(seed)
        self.env.seed(seed)
        self.env.set_options({"start": self.steps_done // self.env.num_envs})
        model._last_obs = None  # Makes SB3 reset the environment.
        slots = model.train_freq.frequency if hasattr(model, "train_freq") else model.n_steps
        pause = _PauseAt(until, task.steps, slots * self.env.num_envs)
        if not hasattr(model, "_logger"):  # Only now, so that building a learner writes nothing.
            formats = [TensorBoardOutputFormat(str(task.tensorboard))] if task.tensorboard else []
            model.set_logger(Logger(None, list(formats)))
        with _lean_torch(), self._blaming_hyperparameters(), suppress(_Pause):
            model.learn(task.steps - self.steps_done, pause, reset_num_timesteps=False)
        model.logger.dump(self.steps_done)
        if until >= task.steps:
            model.logger.close()
        return self.env.take_usage()

    def scheduler(self) -> NetworkScheduler:
        linear = [layer for layer in self.layers() if isinstance(layer, torch.nn.Linear)]
        widths = np.array([linear[0].in_features, *(layer.out_features for layer in linear)])
        parts = [
            part.detach().flatten() for layer in linear for part in (layer.weight.T, layer.bias)
        ]
        weights = torch.cat(parts).cpu().double().numpy()
        network = Network(widths, weights, ACTIVATIONS.index(self._activation), self.continuous)
        return NetworkScheduler(network, self.env.terminal, self._task.index, self.env.vector.law)

    def save(self) -> dict[str, bytes]:
        stream = io.BytesIO()
        self.model.save(stream)
        state = {name: getattr(self.model, name) for name in self._counters()}
        state.update(self.env.shaper.memory)
        state.update({name: value.detach().cpu() for name, value in self.tensors().items()})
        if replay := getattr(self.model, "replay_buffer", None):
            state.update({name: getattr(replay, name)[: replay.size()] for name in _REPLAY_ARRAYS})
            state.update(position=replay.pos)
        return {"model.zip": stream.getvalue(), "state.npz": pack(state)}

    def load(self, files: Mapping[str, bytes]) -> None:
        # Unlike `load`, this reads tensors alone and unpickles nothing.
        self.model.set_parameters(io.BytesIO(files["model.zip"]), device=self.model.device)
        state = unpack(files["state.npz"])
        for name in self._counters():
            setattr(self.model, name, state[name].item())
        for name, value in self.tensors().items():
            value.data.copy_(torch.from_numpy(state[name]))
        self.env.shaper.memory = {name: state[name] for name in self.env.shaper.memory}
        if replay := getattr(self.model, "replay_buffer", None):
            for name in _REPLAY_ARRAYS:
                getattr(replay, name)[: len(state[name])] = state[name]
            replay.pos, replay.full = (
                int(state["position"]),
                len(state["actions"]) == replay.buffer_size,
            )

    def _counters(self) -> list[str]:
        names = ("num_timesteps", "_n_updates", "_n_calls", "exploration_rate")
        return [name for name in names if hasattr(self.model, name)]

    @contextmanager
    def _blaming_hyperparameters(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (TypeError, ValueError, AssertionError, ArithmeticError, RuntimeError) as error:
            if not self._task.hyperparameters:
                raise
            given = dict(self._task.hyperparameters)
            raise InputError(f"training fails with the hyperparameters {given}: {error}") from None
