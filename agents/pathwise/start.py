"""Scales and a first law, taken from a sample of the draws."""

import math

import numpy as np
import torch

from agents.pathwise.differentiable import DifferentiableLaw
from agents.pathwise.scheduler import View, horizons_for
from baselines import Robust
from macgym import Scenario
from macgym.law.curve import LN4
from macgym.sources.paths import SamplePath
from macgym.support.arrays import Floats

#: The layers stop below the height whose cost overflows.
_HIGHEST = 480.0


def views_and_law(
    scenario: Scenario, arrivals: Floats, gains: Floats, layers: int
) -> tuple[list[View], DifferentiableLaw]:
    """Fit the features and the layers to what the robust scheduler sends on some windows.

    Args:
        scenario: Gives the deadlines, and nothing else.
        arrivals: Indexed by terminal, slot and window.
        gains: The same.
        layers: How many layers the law has.

    Returns:
        A view for each terminal, and a law of time shares in proportion to the peak rates.
    """
    views, peaks, fullest = [], np.zeros(len(scenario)), 0.0
    for index, terminal in enumerate(scenario.terminals):
        path = SamplePath(arrivals[index].T.ravel(), gains[index].T.ravel())
        rates, levels = Robust().run(terminal, path), np.log(path.gains)
        peaks[index] = rates.max()
        fullest += terminal.deadline * path.arrivals.max()
        # Averaged over bits and not over slots, so that long silences do not shrink the unit.
        unit = math.sqrt(np.average(rates**2, weights=rates)) if peaks[index] else 1.0
        spread = max(float(levels.std()), 0.1)
        views.append(View(unit, float(levels.mean()), spread, horizons_for(terminal.deadline)))
    # A good scheduler sends above the robust rate when the gain is high.
    opportunism = np.ptp(np.log(gains), axis=(1, 2)).max() / LN4 / 2
    top = min(1.1 * peaks.sum() + opportunism, fullest, _HIGHEST) or 1.0
    law = DifferentiableLaw(len(scenario), layers, top / layers)
    with torch.no_grad():
        law.logits[:] = torch.from_numpy(np.log(peaks + 1e-3 * top))
    return views, law
