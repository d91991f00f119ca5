"""One terminal of the scheme that is being certified."""

import math
from dataclasses import dataclass, replace

import numpy as np

from agents.foresight.draws import Played
from macgym import InputError, Scheduler, Terminal
from macgym.law import CostCurve, Tariff
from macgym.scheduling.buffer import late_bits
from macgym.scoring.figures import queue_along
from macgym.solver.real.path_bound import Seer
from macgym.sources.paths import draw_path, new_key
from macgym.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Contender:
    """A terminal with its scheduler.

    Args:
        terminal: At its stated sizes.
        scheduler: It is also the reference whose history the guess reads.
        own: The curve and tariff under which it plays.
        tariff: The tariff of the bound, which differs only if `own` lacks multipliers.
    """

    terminal: Terminal
    scheduler: Scheduler
    own: CostCurve
    tariff: Tariff

    @property
    def priced(self) -> CostCurve:
        """Its curve, with the bound's tariff."""
        return CostCurve(self.own.curve, self.tariff)

    def play(self, generator: np.random.Generator, slots: int) -> Played:
        """Play a fresh path, from an empty buffer."""
        path, deadline = draw_path(self.terminal, new_key(generator), slots), self.terminal.deadline
        rates = np.asarray(self.scheduler.run(self.terminal, path), float)
        early = np.cumsum(rates - path.arrivals).max() > 1e-6 * path.arrivals.sum()
        if early or late_bits(path.arrivals, rates, deadline):
            raise InputError(
                "a scheduler's run() sent illegal rates: `macgym.check_scheduler` says which"
            )
        return Played(path, rates, queue_along(path.arrivals, rates, deadline)[0])

    def seer(self, played: Played, refunds: Floats | None = None) -> Seer:
        """Its rival on the same path. Both pay back what the scheduler got in refunds."""
        credit = 0.0 if refunds is None else float(np.mean(refunds * played.carried))
        return Seer(self.terminal, played.path, self.tariff, refunds, credit)

    def costs(self, played: Played) -> Floats:
        """What each slot cost it, at the user's own prices and with its weight."""
        slots = self.own.play(played.rates, played.path.gains)
        charges = self.terminal.radio.charges(slots.lost, played.carried)
        return np.asarray(self.terminal.weight * (slots.power + charges))

    def charged(self, played: Played, seer: Seer) -> Floats:
        """What each slot cost it on the seer's terms."""
        slots = self.own.play(played.rates, played.path.gains)
        return seer.charged(slots.power, slots.lost, played.carried)

    def gaps(self, played: Played, seer: Seer) -> Floats:
        """A series whose mean is the most that any scheduler saves under the same curve."""
        plan = seer.plan(self.own.curve)
        least = seer.costs(self.own.curve, plan.rates, plan.carried)
        # The plan's costs follow the scheduler's slot by slot, but its prices give the proof.
        unproved = least.mean() - seer.least(self.own.curve, plan).mean()
        return np.asarray(self.charged(played, seer) - least + unproved)

    def with_multipliers(self, generator: np.random.Generator, slots: int) -> "Contender":
        """If its law has no price for a limit, take those at which a seer just meets them."""
        radio = self.terminal.radio
        may_lose = radio.max_loss or radio.max_power < math.inf
        if (self.tariff.loss_price == math.inf and may_lose) or (
            radio.has_limits and self.tariff == radio.tariff()
        ):
            seer = self.seer(self.play(generator, slots))
            return replace(self, tariff=seer.meeting_limits(self.own.curve).tariff)
        return self
