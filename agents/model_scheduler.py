"""A user's Stable-Baselines3 model as a scheduler."""

import inspect
import math
from typing import Any

import numpy as np
from gymnasium import spaces

from agents.features.observations import feature_count, features
from macgym import InputError, Scheduler, Terminal
from macgym.envs.actions import legal_actions, observe, rates_of_actions
from macgym.scheduling.buffer import send_each
from macgym.sources.paths import SamplePath
from macgym.support.arrays import Floats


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

    def run(self, terminal: Terminal, path: SamplePath) -> Floats:
        """Play stretches of the path side by side, since a model answers a batch as fast as one.

        Each stretch is replayed from the buffer that the one before it left, until none changes.
        """
        length = max(math.isqrt(len(path)) // 2, 1)
        count = -(-len(path) // length)
        arrivals, gains = (np.resize(each, (count, length)) for each in (path.arrivals, path.gains))
        starts, rates = np.zeros((count, terminal.deadline)), np.empty((count, length))
        stale = np.arange(count)
        while len(stale):
            buffers = starts[stale]
            for slot in range(length):
                buffers[:, -1] = arrivals[stale, slot]
                rates[stale, slot] = send_each(buffers, self.rates(buffers, gains[stale, slot]))
            following, buffers = stale[stale < count - 1] + 1, buffers[stale < count - 1]
            moved = np.abs(buffers - starts[following]).max(axis=1) > 1e-12 * terminal.max_rate
            starts[following], stale = buffers, following[moved]
        return rates.ravel()[: len(path)]
