"""The least cost along given paths, over all laws, for terminals that know their whole future.

Terminals may be paid refunds for the bits that they carry. Without any this is the clairvoyant
bound, and with refunds that average 0 for a terminal without foresight it is the foresight bound.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from macgym.errors import LimitError, checked_bound
from macgym.law import SharedLaw
from macgym.law.curve import LN4, Curve, height_at_each
from macgym.law.slot import CostCurve, Tariff, slot_cost
from macgym.scenario import Terminal
from macgym.scheduling.offline import Plan, plan_offline
from macgym.solver.real.cuts import Axis, Cut, average
from macgym.solver.real.multipliers import CEILINGS, Multipliers
from macgym.solver.real.shares import ShareSearch
from macgym.sources.distribution import Distribution
from macgym.sources.paths import SamplePath
from macgym.support.arrays import Floats, compiled

_MAX_ROUNDS = 60
#: A long path starts from the shares of a part this many times shorter.
_SHORTER, _SHORTEST = 6, 3000


@dataclass(frozen=True, eq=False)
class Seer:
    """A terminal that knows the whole of one path.

    Its cost in a slot is `weight * (the slot rule's cost - refund * carried - allowance)`, where
    the allowance gives back what the multipliers charge a terminal that just meets its limits.

    Args:
        terminal: Its deadline, weight and radio.
        path: Its arrivals and gains.
        tariff: Its power limit and prices, with the multipliers of any limits.
        refunds: As for `plan_offline`.
        credit: Added to every slot's cost, and so to the bound.
    """

    terminal: Terminal
    path: SamplePath
    tariff: Tariff
    refunds: Floats | None = None
    credit: float = 0.0

    def first(self, slots: int) -> "Seer":
        """The same terminal on the start of its path."""
        if self.refunds is None:
            return replace(self, path=self.path[:slots])
        return replace(self, path=self.path[:slots], refunds=self.refunds[:slots])

    def plan(self, curve: Curve) -> Plan:
        """Its best schedule under a curve."""
        return plan_offline(curve, self.path, self.terminal.deadline, self.tariff, self.refunds)

    def multipliers(self, curve: Curve) -> Tariff:
        """The tariff at which it just meets its limits along the path, if it can."""
        return _multipliers(self, curve).meet(partial(Reply.of, self, curve), 1e-3).seer.tariff

    def costs(self, curve: Curve, rates: Floats, carried: Floats) -> Floats:
        """The cost of each slot of any schedule."""
        slots = CostCurve(curve, self.tariff).play(rates, self.path.gains)
        return self.charged(slots.power, slots.lost, carried)

    def charged(self, powers: Floats, lost: Floats, carried: Floats) -> Floats:
        """The same for slots that were played under any tariff."""
        costs = slot_costs(self.tariff, powers, lost, carried)
        return self._net(costs if self.refunds is None else costs - self.refunds * carried)

    def least(self, curve: Curve, plan: Plan) -> Floats:
        """A series whose mean no schedule goes below under this curve, whatever the prices.

        It is the bill, less the most that each slot could earn by selling bits at its price.
        """
        own, gains = CostCurve(curve, self.tariff), self.path.gains
        sold = own.rate(np.minimum(plan.prices, np.nextafter(self.tariff.loss_price, 0)), gains)
        return self._net(plan.bills - plan.prices * sold + own.cost(sold, gains))

    def cut(self, axis: Axis, curve: Curve, plan: Plan) -> Cut:
        """What the plan's prices prove under every law.

        Where the power limit binds, power counts as `dear` times its price, and the bill falls by
        `max_power * (dear - 1)`. That is the limit's multiplier, so any `dear >= 1` is valid.
        """
        gains, cap, weight = self.path.gains, self.tariff.max_power, self.terminal.weight
        prices, dear, rent = plan.prices * gains, np.ones(len(gains)), 0.0
        if cap < math.inf:
            most = CostCurve(curve, Tariff(cap)).most_sent(gains)
            dear = np.maximum(prices / (LN4 * 4.0 ** height_at_each(curve, most)), 1)
            rent = weight * cap * float(dear.mean() - 1)
        bill = float(self._net(plan.bills).mean()) - rent
        return axis.cut(bill, prices / dear, weight * dear / gains / len(gains))._replace(rent=rent)

    def _net(self, costs: Floats) -> Floats:
        for_each_bit = self.terminal.radio.allowance(self.tariff, float(self.path.arrivals.any()))
        net = costs + self.credit - for_each_bit * self.path.arrivals
        return np.asarray(self.terminal.weight * net)


@compiled
def slot_costs(tariff: Tariff, powers: Floats, lost: Floats, carried: Floats) -> Floats:
    """`slot_cost` for each slot."""
    costs = np.empty(len(powers))
    for at in range(len(powers)):
        costs[at] = slot_cost(tariff, powers[at], lost[at], carried[at])
    return costs


class Reply(NamedTuple):
    """A seer at some multipliers, its plan, and the means by which `Multipliers` judges that."""

    seer: Seer
    plan: Plan
    cost: float
    lost: float
    carried: float

    @classmethod
    def of(cls, seer: Seer, curve: Curve, tariff: Tariff) -> "Reply":
        """Plan under a curve and a tariff."""
        seer = replace(seer, tariff=tariff)
        plan = seer.plan(curve)
        slots = CostCurve(curve, tariff).play(plan.rates, seer.path.gains)
        lost, carried = float(slots.lost.mean()), float(plan.carried.mean())
        cost = float(slots.power.mean()) + seer.terminal.radio.charges(lost, carried)
        return cls(seer, plan, cost, lost, carried)


def _multipliers(seer: Seer, curve: Curve) -> Multipliers:
    """A search for the prices at which a seer meets its limits along its path."""
    sources = map(Distribution.of, (seer.path.arrivals, seer.path.gains))
    return Multipliers(seer.terminal.with_sources(*sources), CostCurve(curve, seer.tariff))


class PathBound(NamedTuple):
    """What `path_bound` found.

    Args:
        bound: No law and schedules have a lower mean cost along the paths.
        law: The law under which the seers did best, with their multipliers.
        costs: Each seer's cost in each slot under it.
        missed: The plans of those that missed a limit which was to be met.
    """

    bound: float
    law: SharedLaw
    costs: Floats
    missed: dict[int, Reply]


def path_bound(
    seers: Sequence[Seer],
    tolerance: float,
    *,
    meet_limits: bool = False,
    groups: Sequence[Sequence[int]] | None = None,
    go_on: Callable[[], bool] = lambda: True,
) -> PathBound:
    """Bound the seers' mean cost under every law that is free of outage.

    For any prices `p` of a bit, one for each slot and at most the loss price,

        bound = sum of the bills - integral over x of the highest bid(x),
        bill = weight * mean(arrival * the least that one of its bits can pay
                             - max_power * (dear - 1) - allowance),
        bid(x) = weight * mean(max(p - dear * ln 4 * 4**x / gain, 0)).

    It holds because a schedule pays at least its bill if it buys its rates at those prices, and
    selling them earns at most the bids for the layers that it holds. Each round plans under one
    law, whose prices give `ShareSearch` a cut for each seer. It stops when the best plans are
    within `tolerance` of the bound, or after 60 rounds; the bound holds after every round.

    Args:
        seers: One for each terminal, on paths of one length.
        tolerance: A share of the cost.
        meet_limits: Also search for the multipliers at which the limits hold along these paths.
        groups: Terminals that are to hold equal shares. The cost is convex, so for like terminals
            on drawn paths that leaves the optimum as it is, and pools their samples.
        go_on: Asked after each round. False ends the search.

    Returns:
        The bound, and the best that was reached.

    Raises:
        LimitError: The powers overflow.
    """
    members = np.eye(len(seers))
    if groups:
        members = np.array([members[list(group)].sum(axis=0) for group in groups])
    return _Search(seers, tolerance, meet_limits, members, go_on).run()


class _Search:
    """`members` has a row for each group, which holds its shares as one terminal would."""

    def __init__(
        self,
        seers: Sequence[Seer],
        tolerance: float,
        meet_limits: bool,
        members: Floats,
        go_on: Callable[[], bool],
    ) -> None:
        self.tolerance, self.members, self.go_on = tolerance, members, go_on
        slots, start = len(seers[0].path), None
        if slots >= _SHORTER * _SHORTEST and (len(members) > 1 or meet_limits):
            short = [seer.first(slots // _SHORTER) for seer in seers]
            trial = _Search(short, 5 * tolerance, meet_limits, members, go_on)
            law = trial.run().law
            start = SharedLaw(law.shares @ members.T, law.thicknesses)
            seers = [replace(s, tariff=own) for s, own in zip(seers, law.tariffs, strict=True)]
        self.seers = seers
        means, peaks = np.transpose(
            [(s.path.arrivals.mean(), s.path.arrivals.max()) for s in seers]
        )
        if not peaks.any():  # With nothing to send, any law will do.
            means = peaks = np.ones(len(seers))
        deadlines = np.array([seer.terminal.deadline for seer in seers])
        # A long deadline smooths the bursts out, so that rates stay near the mean.
        usual = means + (peaks - means) / deadlines
        axis = Axis(means, usual, np.minimum(deadlines, 4) * peaks)
        self.shares = ShareSearch(axis, members @ usual, start, tolerance / 20 * meet_limits)
        self.prices = {
            index: _multipliers(seer, curve)
            for index, (seer, curve) in enumerate(zip(seers, self._law().curves, strict=True))
            if meet_limits and seer.terminal.radio.has_limits
        }

    def run(self) -> PathBound:
        """`nearest` is the cheapest trial with a penalty for missed limits, `best` without any."""
        nearest = best = None
        ceilings = 0
        for _ in range(_MAX_ROUNDS):
            trial = self._trial()
            nearest = trial if nearest is None or trial.bound < nearest.bound else nearest
            if not trial.missed and (best is None or trial.bound < best.bound):
                best = trial
            if not np.isfinite(nearest.bound):
                raise LimitError("the powers along these paths overflow; scale `arrivals` down")
            if nearest.bound <= 0:
                return nearest._replace(bound=0.0)
            self.shares.advance(nearest.bound)
            reach = self.shares.lower_bound * (1 + self.tolerance)
            if (best and (best.bound <= reach or len(self.members) == 1)) or not self.go_on():
                break
            if nearest.missed and nearest.bound <= reach * (1 + 10 * self.tolerance * (not best)):
                if (ceilings := ceilings + 1) > CEILINGS:
                    break
                for index in nearest.missed:
                    self.prices[index].raise_ceiling()
                nearest = best
        reached = best.bound if best else math.inf
        bound = checked_bound(self.shares.lower_bound, reached, "the bound along a path")
        return (best or nearest or trial)._replace(bound=bound)

    def _law(self) -> SharedLaw:
        joint, sizes = self.shares.law(), self.members.sum(axis=1)
        return SharedLaw(joint.shares / sizes @ self.members, joint.thicknesses)

    def _trial(self) -> PathBound:
        """Plan under the next law. In place of a bound, the result holds what the plans cost."""
        law, costs, cuts, tariffs, missed = self._law(), [], [], [], dict[int, Reply]()
        for index, (seer, curve) in enumerate(zip(self.seers, law.curves, strict=True)):
            if prices := self.prices.get(index):
                reply = prices.meet(partial(Reply.of, seer, curve), self.tolerance / 2)
                seer, plan = reply.seer, reply.plan
                own = seer.costs(curve, plan.rates, plan.carried)
                # What it leaves of the allowance is not paid out.
                own += seer.terminal.weight * (reply.cost + prices.penalty(reply)) - own.mean()
                missed |= {} if prices.meets(reply) else {index: reply}
            else:
                plan = seer.plan(curve)
                own = seer.costs(curve, plan.rates, plan.carried)
            costs.append(own)
            cuts.append(seer.cut(self.shares.axis, curve, plan))
            tariffs.append(seer.tariff)
        for index, row in enumerate(self.members):
            pooled, size = average([cuts[at] for at in row.nonzero()[0]], row[row > 0]), row.sum()
            self.shares.add(
                index, pooled._replace(bill=pooled.bill * size, rent=pooled.rent * size)
            )
        table = np.array(costs)
        return PathBound(float(table.sum(axis=0).mean()), law.with_tariffs(tariffs), table, missed)
