"""The last step of training: the sorted law for the learned schedulers."""

from collections.abc import Sequence

import numpy as np

from macgym import Law, Usage
from macgym.law import shared_for_samples
from macgym.scoring.intervals import mean_interval
from macgym.support.arrays import Floats

#: In a sort of more layers than this, as for dozens of terminals, the top ones rest on chance.
_MOST_LAYERS = 5000


def finished_law(learned: Law, weights: Sequence[float], rates: Floats, gains: Floats) -> Law:
    """The sort of some sampled slots, if it clearly beats the learned law on others.

    For given schedulers the sort is the best law. Gradients leave the shares softer than that,
    most of all in the low layers, whose small costs drown in the noise of the high ones.

    Args:
        learned: The law that gradients gave.
        weights: Each terminal's weight.
        rates: What the schedulers sent, by terminal, slot and window.
        gains: The gains that went with them.

    Returns:
        The better law.
    """
    half = rates.shape[2] // 2
    usages = list(map(Usage.of_samples, rates[..., :half], gains[..., :half]))
    stacked, saved = shared_for_samples(weights, usages), 0.0
    if len(stacked.thicknesses) > _MOST_LAYERS:
        return learned
    for index, (weight, own) in enumerate(zip(weights, rates[..., half:], strict=True)):
        difference = learned.received(index, own) - stacked.received(index, own)
        saved += weight * difference / gains[index, :, half:]
    return stacked if np.mean(saved) > mean_interval(np.transpose(saved)) else learned
