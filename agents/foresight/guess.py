"""A learned guess at what one more bit in the buffer costs, and the refunds that follow from it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from agents.foresight.draws import LEVEL, Draws, Outlook, Played
from agents.pathwise.optimizer import Soap
from macgym.law import CostCurve
from macgym.solver.real.path_bound import Seer
from macgym.support.arrays import Floats

_TRUNK, _WIDTH = 48, 32
_LEARNING_RATE = 0.01
_WARM_UP = 15
#: A gradient is cut to this many times its usual length.
_CLIP = 3.0
#: Slots whose draws are listed at once.
_PART = 4096


class Guess:
    """A small network over the reference's history and the next draw.

    The best scheduler's price lies between those of sending only what is due and of sending all,
    and jumps to them where the buffer is at a kink. So the network gives a free price, and how far
    to move it into that range. It starts close to a constant, which refunds nothing.
    """

    def __init__(self, outlook: Outlook, example: Draws, generator: np.random.Generator) -> None:
        self.outlook = outlook
        past, drawn = example.history.shape[1], example.features.shape[1]
        shapes = [(past, _TRUNK), (_TRUNK + past, _WIDTH), (drawn, _WIDTH), (3, _WIDTH), (3, drawn)]
        scales = [past**-0.5, (_TRUNK + past) ** -0.5, drawn**-0.5, 0.1 * _WIDTH**-0.5, 0.0]
        arrays = [
            generator.uniform(-scale, scale, shape).astype(np.float32)
            for shape, scale in zip(shapes, scales, strict=True)
        ]
        arrays[-1][0, LEVEL] = 0.5
        self._weights = [torch.from_numpy(each).requires_grad_() for each in arrays]
        self._optimisers = [Soap(each[None]) for each in arrays]
        self._steps, self._length = 0, 0.0

    def refunds(self, played: Played, curve: CostCurve, ceiling: float = math.inf) -> Floats:
        """For each slot, the guess after the next draw less its expectation over that draw.

        The last entry charges the expectation instead, so that the path's end is no gift.
        Guesses are cut to `ceiling` times the usual price.
        """
        refunds = np.zeros(len(played.path))
        with _one_thread(), torch.no_grad():
            for draws in self.outlook.along(played, curve, _PART):
                prices = self._prices(draws).numpy().clip(max=ceiling) * self.outlook.price
                refunds[draws.slots] = np.bincount(draws.owner, draws.surprises * prices)
        return refunds

    def learn(self, played: Played, curve: CostCurve, draws: Draws, pace: float) -> None:
        """One step up the bound along a short path, at a `pace` from 0 to 1.

        The bound's gradient in a refund is the reference's backlog less the seer's.
        """
        with _one_thread(), torch.enable_grad():
            prices, refunds = self._prices(draws), np.zeros(len(played.path))
            scaled = prices.detach().numpy() * self.outlook.price
            refunds[draws.slots] = np.bincount(draws.owner, draws.surprises * scaled)
            seer = Seer(self.outlook.terminal, played.path, curve.tariff, refunds)
            excess = (seer.plan(curve.curve).carried - played.carried) / self.outlook.unit
            signal = (excess[draws.slots][draws.owner] * draws.surprises).astype(np.float32)
            found = torch.autograd.grad(prices, self._weights, torch.from_numpy(signal))
        gradients = [each.numpy() for each in found]
        length = math.sqrt(sum(np.square(each, dtype=float).sum() for each in gradients))
        if not 0 < length < math.inf:
            return
        kept = min(length, _CLIP * self._length) if self._steps else length
        self._length += (kept - self._length) * max(0.05, 1 / (self._steps + 1))
        self._steps += 1
        rate = _LEARNING_RATE * pace * min(self._steps / _WARM_UP, 1)
        for optimiser, gradient in zip(self._optimisers, gradients, strict=True):
            optimiser.step(gradient[None] * (kept / length), rate)

    def _prices(self, draws: Draws) -> torch.Tensor:
        trunk, past, drawn, last, direct = self._weights
        history, owner, features, limits = map(
            torch.from_numpy, (draws.history, draws.owner, draws.features, draws.limits)
        )
        known = torch.cat([torch.relu(history @ trunk), history], 1) @ past
        hidden = known.index_select(0, owner).addmm_(features, drawn).relu_()
        free, up, down = torch.addmm(direct @ features.T, last, hidden.T)
        price, (lowest, highest) = free.clamp(-25, 25).exp(), limits.T
        raised = torch.sigmoid(2 * up) * torch.relu(lowest - price)
        lowered = torch.sigmoid(2 * down + 1) * torch.relu(price - highest)
        return torch.sub(price + raised, lowered)


@contextmanager
def _one_thread() -> Iterator[None]:
    """The network is too small to gain from threads, and one thread makes results repeat."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
