"""A bound: powers chosen with every terminal's rate and gain in view."""

from collections.abc import Sequence

import numpy as np

from macgym import InputError, Scenario, Usage
from macgym.law import Pricing
from macgym.law.curve import LN4
from macgym.support.arrays import Floats


class Centralized(Pricing):
    """Each slot, stack terminals in falling order of weight / gain; on a tie, later is lower.

    Args:
        scenario: It gives the weights.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._weights = np.array([terminal.weight for terminal in scenario.terminals])

    def check(self, scenario: Scenario) -> None:
        if len(scenario) != len(self._weights):
            raise InputError(f"this is for {len(self._weights)} terminals, not {len(scenario)}")

    def slot_received(self, rates: Floats, gains: Floats) -> Floats:
        order = np.argsort(self._weights[:, None] / gains, axis=0, kind="stable")[::-1]
        stacked = np.take_along_axis(rates, order, axis=0)
        received = np.empty_like(rates)
        costs = np.exp(LN4 * (stacked.cumsum(axis=0) - stacked)) * np.expm1(LN4 * stacked)
        np.put_along_axis(received, order, costs, axis=0)
        return received

    def mean_powers(self, usages: Sequence[Usage]) -> Floats:
        """Terminals are independent, so the mean of 4 ** (the rates below) is a product."""
        powers = np.zeros(len(usages))
        for index, usage in enumerate(usages):
            costs = np.expm1(LN4 * usage.rates) / usage.gains
            gains, gain_index = np.unique(usage.gains, return_inverse=True)
            own = self._weights[index] / gains[:, None]
            for other_index, other in enumerate(usages):
                if other_index != index:
                    theirs = self._weights[other_index] / other.gains
                    lower = theirs >= own if other_index > index else theirs > own
                    costs *= (4.0 ** (lower * other.rates) @ other.probabilities)[gain_index]
            powers[index] = usage.probabilities @ costs
        return powers
