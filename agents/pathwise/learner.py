"""The pathwise agent: every terminal's scheduler and the law, learned together."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import torch

from agents.learner import Task
from agents.pathwise.finish import finished_law
from agents.pathwise.gradient import marginal_costs, price
from agents.pathwise.network import Networks
from agents.pathwise.samples import Sampler
from agents.pathwise.scheduler import (
    FIXED_FEATURES,
    ROBUST,
    PathwiseScheduler,
    Rollout,
    Weights,
    roll_out,
)
from agents.pathwise.start import views_and_law
from agents.store.archive import pack, unpack
from macgym import InputError, Law, LimitError, Scheduler
from macgym.errors import require_count, unknown
from macgym.sources.paths import SamplePath
from macgym.support.arrays import Floats

_SCALING_SLOTS = 1 << 16
_FINISHING_SLOTS = 1 << 19
_WARM_UP_UPDATES = 20
#: A gradient is cut to this many times its usual length.
_CLIP = 4.0
#: An output past the legal range has no gradient. This draws it back, so that it can be tried.
_PULL = 0.05
_COUNTS = {"width": 4096, "batch_size": 1 << 20, "layers": 100_000}


class Pathwise:
    """Descends the gradient of the power along sampled windows of slots.

    It sees samples of the arrivals and gains, the deadlines and the weights. It never reads a
    probability, nor the task's `law` or `index`.

    Args:
        task: Its hyperparameters are `width` (units in each of two hidden layers), `batch_size`
            (slots of each terminal in an update), `learning_rate`, `law_learning_rate`, `layers`
            (of the law) and `jitter` (see `Sampler`).

    Raises:
        InputError: A hyperparameter is unknown or out of range.
    """

    defaults: ClassVar[dict[str, Any]] = {
        "width": 32,
        "batch_size": 2048,
        "learning_rate": 0.01,
        "law_learning_rate": 0.15,
        "layers": 128,
        "jitter": 0.1,
    }

    def __init__(self, task: Task) -> None:
        self._task, self._chosen = task, _checked(self.defaults, task.hyperparameters)
        terminals, generator = task.scenario.terminals, np.random.default_rng(task.seed)
        deadline = max(terminal.deadline for terminal in terminals)
        # A window starts empty and ends early, so the slots at its edges teach nothing.
        self._edge, self._slots = 3 * deadline // 2 + 2, max(64, 12 * deadline)
        self._windows = max(2, round(self._chosen["batch_size"] / self._slots))
        sample = self._sampler(generator).windows(self._slots, 1 + _SCALING_SLOTS // self._slots)
        self._views, self._law = views_and_law(task.scenario, *sample, self._chosen["layers"])
        inputs = FIXED_FEATURES + max(len(view.horizons) for view in self._views)
        direct = np.tile(np.eye(inputs)[ROBUST], (len(terminals), 1))
        self._networks = Networks(direct, self._chosen["width"], generator)
        self._parameters = [*self._networks.parameters(), self._law.logits]
        groups = [{"params": self._parameters[:-1]}, {"params": self._parameters[-1:]}]
        self._optimizer = torch.optim.Adam(groups, betas=(0.9, 0.99), eps=1e-12, fused=True)
        self._worth = np.array([terminal.weight for terminal in terminals])[:, None, None]
        shape = (len(terminals), self._slots, self._windows)
        self._rollout = Rollout(np.zeros((*shape, inputs), np.float32), *np.zeros((3, *shape)))
        self._updates = 0
        self._finished: Law | None = None
        #: Running figures for each network and, last, for the law: the logarithm of its prices
        #: or power, and the length of its gradient.
        self._levels, self._lengths = np.zeros((2, len(terminals) + 1))

    @property
    def steps_done(self) -> int:
        """The slots that each terminal has played."""
        return self._updates * self._slots * self._windows

    @property
    def law(self) -> Law:
        """The law that has been learned so far. At the end it may be the sort of fresh samples."""
        if self.steps_done < self._task.steps or not self._chosen["law_learning_rate"]:
            return self._law.export()
        self._finished = self._finished or self._last_law()
        return self._finished

    def schedulers(self) -> list[Scheduler]:
        """What each terminal has learned so far."""
        return [
            PathwiseScheduler(view, Weights(*map(np.copy, self._networks.weights(index))))
            for index, view in enumerate(self._views)
        ]

    def learn(self, until: int, seeds: Sequence[int]) -> None:
        """Update on fresh windows, drawn from `seeds`, until `until` steps are done."""
        sampler = self._sampler(np.random.default_rng(seeds))
        weights = [self._networks.weights(index) for index in range(len(self._views))]
        records = [Rollout(*parts) for parts in zip(*self._rollout, strict=True)]
        with _one_thread(), torch.enable_grad():
            while self.steps_done < until:
                arrivals, gains = sampler.windows(self._slots, self._windows)
                for own in zip(self._views, weights, arrivals, gains, records, strict=True):
                    roll_out(*own)
                self._update(gains)

    def save(self) -> list[dict[str, bytes]]:
        """Each terminal's files for `load`. The first terminal's hold everything."""
        state = {"updates": self._updates, "levels": self._levels, "lengths": self._lengths}
        for place, parameter in enumerate(self._parameters):
            tensors = {"value": parameter.detach(), **self._optimizer.state.get(parameter, {})}
            state.update({f"{name}_{place}": each.numpy() for name, each in tensors.items()})
        return [{"state.npz": pack(state)}, *({} for _ in self._views[1:])]

    def load(self, files: Sequence[Mapping[str, bytes]]) -> None:
        """Go back to what `save` gave."""
        state = unpack(files[0]["state.npz"])
        self._updates, self._finished = int(state["updates"]), None
        self._levels, self._lengths = state["levels"], state["lengths"]
        for place, parameter in enumerate(self._parameters):
            parameter.data.copy_(torch.from_numpy(state[f"value_{place}"]))
            self._optimizer.state[parameter] = {
                name: torch.tensor(state[f"{name}_{place}"])
                for name in ("step", "exp_avg", "exp_avg_sq")
                if self._updates
            }

    def _last_law(self) -> Law:
        sampler = self._sampler(np.random.default_rng([self._task.seed, self._task.steps]))
        count = max(2, min(_FINISHING_SLOTS, self._task.steps // 8) // self._slots)
        arrivals, gains = sampler.windows(self._slots, count)
        terminals, rates = self._task.scenario.terminals, np.empty(arrivals.shape)
        for index, scheduler in enumerate(self.schedulers()):
            for window in range(count):
                path = SamplePath(arrivals[index, :, window], gains[index, :, window])
                rates[index, :, window] = scheduler.run(terminals[index], path)
        weights, edge = self._worth.ravel().tolist(), self._edge
        return finished_law(self._law.export(), weights, rates[:, edge:], gains[:, edge:])

    def _sampler(self, generator: np.random.Generator) -> Sampler:
        return Sampler(self._task, self._chosen["jitter"], generator)

    def _update(self, gains: Floats) -> None:
        edge, (features, sent, excess, catching_up) = self._edge, self._rollout
        priced = price(self._law, sent[:, edge:], self._worth / gains[:, edge:])
        totals = np.append(priced.prices.sum(axis=(1, 2)), priced.power + 1e-300)
        if not np.isfinite(totals).all():
            raise LimitError(
                "the power overflowed in training. Scale the `arrivals` down, or lower "
                "learning_rate in `hyperparameters`."
            )
        # Dividing by the batch's own power would play down the rare and dear slots.
        self._levels += (np.log(totals) - self._levels) * (0.05 if self._updates else 1)
        scales = np.maximum(np.exp(self._levels), totals / 1e6)
        prices = priced.prices / scales[:-1, None, None]
        # The best scheduler catches up by 0 to 1, and within that range the sweep is stable.
        costs = marginal_costs(prices, catching_up[:, edge:].clip(0, 1), prices[:, -1])[:, :-edge]
        excess = excess[:, edge:-edge]
        pull = _PULL * prices[:, :-edge] * np.nan_to_num(excess)
        costs = np.where(excess == 0, costs, pull)
        asked = self._networks(torch.from_numpy(features[:, edge:-edge]).flatten(1, 2))
        signal = torch.from_numpy(costs.astype(np.float32)).flatten(1)
        gradients = torch.autograd.grad(asked, self._parameters[:-1], signal)
        self._step(gradients, priced.logits / scales[-1])

    def _step(self, networks: Sequence[torch.Tensor], law: torch.Tensor) -> None:
        own = torch.cat([part.flatten(1) for part in networks], 1).norm(dim=1)
        lengths = np.append(own.numpy(), law.norm().item()) + 1e-30
        usual = np.where(self._lengths > 1e-20, self._lengths, lengths)
        kept = np.minimum(lengths, _CLIP * usual)
        self._lengths = usual + 0.02 * (kept - usual)
        if (kept < lengths).any():
            factors = torch.from_numpy(kept / lengths)
            law, own = law * factors[-1], factors[:-1].float()
            networks = [part * own.view(-1, *[1] * (part.ndim - 1)) for part in networks]
        for parameter, gradient in zip(self._parameters, (*networks, law), strict=True):
            parameter.grad = gradient.contiguous()
        decay = (1 + math.cos(math.pi * self.steps_done / self._task.steps)) / 2
        self._updates, self._finished = self._updates + 1, None
        pace = decay * min(self._updates / _WARM_UP_UPDATES, 1)
        names = ("learning_rate", "law_learning_rate")
        for group, name in zip(self._optimizer.param_groups, names, strict=True):
            group["lr"] = pace * self._chosen[name]
        self._optimizer.step()


def _checked(defaults: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    for name, value in given.items():
        if name not in defaults:
            raise unknown("hyperparameter", name, sorted(defaults))
        if name in _COUNTS:
            require_count(name, value)
        most = _COUNTS.get(name, 1)
        if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= most:
            raise InputError(f"{name} must be a number from 0 to {most:,}, not {value!r}")
    return {**defaults, **given}


@contextmanager
def _one_thread() -> Iterator[None]:
    """These networks are too small to gain from threads, and one thread makes runs repeat."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
