"""A user's Stable-Baselines3 model as a scheduler."""

import inspect
from typing import Any

from gymnasium import spaces

from agents.observations import feature_count, features
from macgym import InputError, Scheduler, Terminal
from macgym.arrays import Floats
from macgym.envs.actions import legal_actions, observe, rates_of_actions


class ModelScheduler(Scheduler):
    """The deterministic policy of a model trained on this terminal's `macgym/Terminal-v0`.

    A maskable model gets its masks. One trained behind `ScaleObservation` is recognised by its
    observation space, and sees scaled observations here too.
    """

    def __init__(self, model: Any, terminal: Terminal) -> None:
        self.model, self.terminal = model, terminal
        self._continuous = isinstance(model.action_space, spaces.Box)
        self._masked = "action_masks" in inspect.signature(model.predict).parameters
        self._scaled = bool((model.observation_space.low == -1).all())
        width = feature_count(terminal) if self._scaled else terminal.deadline + terminal.fades
        fits = model.observation_space.shape == (width,)
        if not (fits and (self._continuous or model.action_space.n == terminal.max_units + 1)):
            raise InputError(f"the model's spaces are not those of {terminal}")

    def rates(self, buffers: Floats, gains: Floats) -> Floats:
        terminal = self.terminal
        observations = observe(terminal, buffers, gains)
        if self._scaled:
            observations = features(terminal, observations)
        masks = {"action_masks": legal_actions(terminal, buffers)} if self._masked else {}
        actions, _ = self.model.predict(observations, deterministic=True, **masks)
        return rates_of_actions(terminal, buffers, actions, self._continuous)
