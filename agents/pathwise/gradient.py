"""The gradient of the power along recorded windows.

Sending a bit more changes the future through one number: how far ahead the terminal is. So the
buffer needs no graph of its own. Autograd differentiates the networks and the law for all slots
at once, and one backward sweep over the slots joins the two. The result is that of autograd
through `DifferentiableBuffer`, at a cost that does not grow with the length of a window.
"""

from typing import NamedTuple

import numpy as np
import torch

from agents.pathwise.differentiable import DifferentiableLaw
from macgym.support.arrays import Floats, compiled


class Priced(NamedTuple):
    """A total `power`, and its derivative in each rate (`prices`) and in the law's `logits`."""

    power: float
    prices: Floats
    logits: torch.Tensor


def price(law: DifferentiableLaw, rates: Floats, worth: Floats) -> Priced:
    """Differentiate the power of some rates, holding all other rates fixed.

    Args:
        law: What prices them.
        rates: The first axis is the terminal.
        worth: Each rate's weight over its gain.

    Returns:
        The power and its derivatives.
    """
    sent = torch.from_numpy(rates).requires_grad_()
    power = (law(sent) * torch.from_numpy(worth)).sum()
    prices, logits = torch.autograd.grad(power, [sent, law.logits])
    return Priced(power.item(), prices.numpy(), logits)


@compiled
def marginal_costs(prices: Floats, catching_up: Floats, last: Floats) -> Floats:
    """What a bit more in each slot adds to the power of its window, later slots included.

    Args:
        prices: The derivative of each slot's own power, by terminal, slot and window.
        catching_up: How much less each slot sends for a bit more that was sent before it.
        last: What a bit costs that is left at the end, by terminal and window.

    Returns:
        The costs, in the shape of `prices`.
    """
    terminals, slots, windows = prices.shape
    costs, saved = np.empty(prices.shape), last.copy()
    for terminal in range(terminals):
        for slot in range(slots - 1, -1, -1):
            for window in range(windows):
                cost = prices[terminal, slot, window] - saved[terminal, window]
                costs[terminal, slot, window] = cost
                saved[terminal, window] += catching_up[terminal, slot, window] * cost
    return costs
