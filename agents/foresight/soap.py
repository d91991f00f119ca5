"""SOAP (Vyas and others, 2024): Adam, in the eigenbases of each matrix's gradients.

The errors of a guess add up along a deadline, so its loss is badly conditioned, and plain Adam
needs several times as many steps. Neither torch nor NumPy has this optimiser.
"""

import numpy as np

from macgym.support.arrays import Floats

_MOMENTUM, _MEMORY = 0.9, 0.99
_REFRESH = 20


class Soap:
    """Changes one matrix of `weights` in place."""

    def __init__(self, weights: Floats) -> None:
        self._weights, self._steps = weights, 0
        self._mean, self._squares = np.zeros_like(weights), np.zeros_like(weights)
        self._spreads = [np.zeros((size, size)) for size in weights.shape]
        self._bases: list[Floats] = []

    def step(self, gradient: Floats, rate: float) -> None:
        """Move against a gradient."""
        for spread, side in zip(self._spreads, (gradient, gradient.T), strict=True):
            spread *= _MEMORY
            spread += side @ side.T
        if self._steps % (_REFRESH if self._steps > _REFRESH else 4) == 0:
            self._bases = [np.linalg.eigh(each)[1].astype(np.float32) for each in self._spreads]
        self._steps += 1
        left, right = self._bases
        self._mean += (1 - _MOMENTUM) * (gradient - self._mean)
        self._squares += (1 - _MEMORY) * ((left.T @ gradient @ right) ** 2 - self._squares)
        sizes = np.sqrt(self._squares / (1 - _MEMORY**self._steps))
        turned = left.T @ self._mean @ right / (sizes + 1e-4 * sizes.mean() + 1e-20)
        self._weights -= rate * (left @ turned @ right.T)
