"""One terminal of the scheme that is being certified."""

import math
from dataclasses import dataclass

import numpy as np

from agents.foresight.draws import Played
from macgym import InputError, Scheduler, Terminal
from macgym.errors import checked_bound
from macgym.law import CostCurve, Tariff
from macgym.scheduling.buffer import late_bits
from macgym.scoring.figures import TerminalFigures, queue_along
from macgym.solver.real.path_bound import Seer, slot_costs
from macgym.sources.paths import draw_path, new_key
from macgym.support.arrays import Floats

#: The share of a cost by which rates that are legal but for rounding may move it.
_ROUNDING = 1e-6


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

    @property
    def lacks_multipliers(self) -> bool:
        """Whether it has a limit that its tariff puts no price on."""
        radio = self.terminal.radio
        if radio.max_loss or (radio.max_loss == 0 and radio.max_power < math.inf):
            return self.tariff.loss_price == math.inf
        return radio.mean_delay is not None and not self.tariff.delay_price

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
        """What each slot cost it at the bound's tariff, with its weight."""
        slots = self.own.play(played.rates, played.path.gains)
        return self.terminal.weight * slot_costs(
            self.tariff, slots.power, slots.lost, played.carried
        )

    def charged(self, played: Played, seer: Seer) -> Floats:
        """What each slot cost it on the seer's terms."""
        slots = self.own.play(played.rates, played.path.gains)
        return seer.charged(slots.power, slots.lost, played.carried)

    def gaps(self, played: Played, seer: Seer) -> Floats:
        """A series whose mean is the most that any scheduler saves under the same curve."""
        plan = seer.plan(self.own.curve)
        least = seer.costs(self.own.curve, plan.rates, plan.carried)
        proved, charged = seer.least(self.own.curve, plan).mean(), self.charged(played, seer)
        reached = charged.mean() + _ROUNDING * np.abs(charged).mean()
        checked_bound(proved, reached, "a terminal's bound along a path")
        # The plan's costs follow the scheduler's slot by slot, but its prices give the proof.
        return np.asarray(charged - least + (least.mean() - proved))

    def limit_charges(self, figures: TerminalFigures) -> tuple[float, float, float]:
        """What the multipliers charge it, what its limits allow, and the charge's interval."""
        radio, tariff, arriving = self.terminal.radio, self.tariff, self.terminal.arrivals.mean
        charge = width = 0.0
        for limit, price, used, error in (
            (radio.max_loss, tariff.loss_price, figures.loss, figures.loss_ci95),
            (radio.mean_delay, tariff.delay_price, figures.delay or 0.0, figures.delay_ci95),
        ):
            if limit is not None and 0 < price < math.inf:
                charge, width = charge + price * used, width + price * error
        return charge * arriving, radio.allowance(tariff, arriving), width * arriving
