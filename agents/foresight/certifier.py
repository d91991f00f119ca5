"""The stages of a certificate: measure the scheme, learn refunds, and bound a fresh path."""

import itertools
import math
import time
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from agents.foresight.clock import Clock
from agents.foresight.contender import Contender
from agents.foresight.draws import Played
from agents.foresight.lessons import Refunds, learn_refunds, no_refunds
from macgym import Bracket, Law, Scenario, Scheduler, evaluate
from macgym.law import CostCurve
from macgym.law.alone import OwnLaw, alone
from macgym.scoring.evaluation import Evaluation, fastest_forms, weights_of
from macgym.scoring.figures import TerminalFigures
from macgym.scoring.intervals import mean_interval
from macgym.scoring.rare import is_wide, refined
from macgym.scoring.uncertainty import memory_slots, path_interval
from macgym.solver.real.path_bound import PathBound, Seer, path_bound
from macgym.support.arrays import Floats

_TRIAL_SLOTS = 20_000
#: The cost is measured on this many times the slots of the bound, and a limit on so many.
LONGER, _LONGER_FOR_LIMITS, _LONGEST = 4, 12, 6_000_000
_TOLERANCE, _ROUGHLY, _FEWEST_ROUNDS = 3e-4, 5e-3, 8
#: A law is poor if the seers save this share under another.
_POOR_LAW = 0.04
#: Rare slots carry a power whose interval is this wide after so many slots of all terminals.
_RARE, _LONG_ENOUGH = 0.1, 1_000_000
_SAMPLE_SET = 7
#: The share of the time by which each stage ends.
_MEASURED, _LEARNED, _RELEARNED, _REFUNDED = 0.15, 0.55, 0.7, 0.85


class Certifier:
    """The stages of `certify`. All that is chosen is chosen on trial paths, before the last one."""

    def __init__(
        self,
        scenario: Scenario,
        schedulers: Sequence[Scheduler],
        law: Law,
        seed: int,
        clock: Clock,
    ) -> None:
        self.scenario, self.law, self.seed, self.clock = scenario, law, seed, clock
        self.generator = np.random.default_rng([seed, _SAMPLE_SET])
        each = enumerate(zip(scenario.terminals, fastest_forms(scenario, schedulers), strict=True))
        self.contenders = [Contender(*own, law.cost_curve(at), law.tariffs[at]) for at, own in each]
        self.groups = _like(self.contenders)

    def bracket(self, slots: int, effort: float, any_law: bool) -> Bracket:
        self.clock.tell(0, "measuring the scheme")
        if self.clock.limit < math.inf:
            slots = min(slots, max(_affordable_slots(self.contenders, self.clock.limit), 1000))
        short = min(slots, _TRIAL_SLOTS)
        trials = [each.play(self.generator, short) for each in self.contenders]
        self._find_multipliers(trials, any_law)
        measured, figures, rare = self._measure(slots)
        pace = self.clock.stage(_MEASURED, _LEARNED, "learning what foresight is worth")
        own = shared = learn_refunds(
            self.contenders, self.groups, trials, effort, self.generator, pace
        )
        if any_law and effort and len(self.contenders) > 1:
            shared = self._for_better_laws(own, trials, effort)

        pace = self.clock.stage(_RELEARNED, _REFUNDED, "playing a fresh path")
        limited = np.array(list(map(Contender.limit_charges, self.contenders, figures)))
        seers, bounds, (costs, charged, gaps) = [], [], np.zeros((3, slots))
        for at, each in enumerate(self.contenders):
            pace(at / len(self.contenders))
            played = each.play(self.generator, slots)
            seer = each.seer(played, own[at](played))
            own_costs, own_gaps = each.costs(played), each.gaps(played, seer)
            cost = figures[at].cost
            cost = min(cost, own_costs.mean() / each.terminal.weight) if rare else cost
            bounds.append(_bound(cost, 0, own_costs, own_gaps, limited[at], [each]))
            seers.append(seer if shared is own else each.seer(played, shared[at](played)))
            costs, gaps = costs + own_costs, gaps + own_gaps
            charged += each.charged(played, seers[-1])
        if any_law:
            found = self._over_laws(seers, _TOLERANCE, _REFUNDED, 1, "bounding every law")
            least = found.costs.sum(axis=0)
            gaps = charged - least + (least.mean() - found.bound)
        weights = weights_of(self.scenario)
        together = [*(weights @ limited[:, :2]), float(np.linalg.norm(weights * limited[:, 2]))]
        # A path says nothing of rare slots that it missed, so all their cost counts as gap.
        cost = min(measured.cost, costs.mean()) if rare else measured.cost
        bound, width = _bound(cost, measured.cost_ci95, costs, gaps, together, self.contenders)
        width = math.hypot(width, bound * measured.cost_ci95 / measured.cost) if rare else width
        kind = "foresight" if effort else "clairvoyant"
        if bound - width < measured.cost / 2 and any_law:
            plain, error = self._without_refunds(seers)
            if plain - error > bound - width or bound <= 0:
                bound, kind = plain, "clairvoyant"
                width = math.hypot(error, plain * measured.cost_ci95 / measured.cost)
        gap = (math.inf, math.inf) if measured.cost else (0.0, 0.0)
        if bound > 0:
            gap = measured.cost / bound - 1, measured.cost * width / bound**2
        self.clock.tell(1, "done")
        return Bracket(
            self.law,
            measured.power,
            measured.cost,
            measured.ci95,
            measured.cost_ci95,
            *gap,
            tuple(figures),
            tuple(max(bound, 0.0) for bound, _ in bounds),
            tuple(width for _, width in bounds),
            slots,
            kind,
        )

    def _find_multipliers(self, trials: Sequence[Played], any_law: bool) -> None:
        """Where the law has no prices for limits, take those at which seers just meet them."""
        if not any(each.lacks_multipliers for each in self.contenders):
            return
        seers = list(map(Contender.seer, self.contenders, trials))
        if any_law:
            tariffs = path_bound(seers, _ROUGHLY, meet_limits=True).law.tariffs
        else:
            tariffs = tuple(map(Seer.multipliers, seers, self.law.curves))
        self.contenders = [
            replace(each, tariff=tariff) if each.lacks_multipliers else each
            for each, tariff in zip(self.contenders, tariffs, strict=True)
        ]

    def _measure(self, slots: int) -> tuple[Evaluation, list[TerminalFigures], bool]:
        """The cost, the figures, and whether rare slots carry the cost.

        Where the errors of loss and delay would blur the gap, they come from longer paths.
        """
        scenario, count = self.scenario, len(self.contenders)
        schedulers = [each.scheduler for each in self.contenders]
        measured = evaluate(
            scenario, schedulers, self.law, slots=LONGER * slots, seed=self.seed, rates="real"
        )
        rare = measured.slots * count >= _LONG_ENOUGH and measured.ci95 > _RARE * measured.power > 0
        if rare and is_wide(scenario, measured) and self.clock.used < _MEASURED / 4:
            measured = refined(scenario, schedulers, self.law, measured, self.seed)
        figures = list(measured.terminals)
        widths = np.array(list(map(Contender.limit_charges, self.contenders, figures)))[:, 2]
        widths = np.minimum(widths * weights_of(scenario), measured.cost)
        for at in np.flatnonzero(widths > _TOLERANCE * measured.cost).tolist():
            longer = min(
                int(_LONGER_FOR_LIMITS * slots * count * widths[at] / widths.sum()), _LONGEST
            )
            if longer > LONGER * slots:
                single, law = alone(scenario.terminals[at]), OwnLaw(self.law.cost_curve(at))
                seed = self.seed * count + at + 1
                found = evaluate(single, schedulers[at], law, slots=longer, seed=seed, rates="real")
                kept = figures[at]
                figures[at] = replace(found.terminals[0], power=kept.power, cost=kept.cost)
        return measured, figures, rare

    def _for_better_laws(
        self, refunds: list[Refunds], trials: Sequence[Played], effort: float
    ) -> list[Refunds]:
        """Refunds that suit a poor law are loose under the best, so learn some for that."""
        name, middle = "trying other laws", (_LEARNED + _RELEARNED) / 2

        def seers(tried: Sequence[Refunds]) -> list[Seer]:
            each = zip(self.contenders, trials, tried, strict=True)
            return [one.seer(on, own(on)) for one, on, own in each]

        def judged(tried: list[Refunds]) -> tuple[PathBound, list[Refunds]]:
            return self._over_laws(seers(tried), _ROUGHLY, _RELEARNED, _RELEARNED, name), tried

        first = seers(refunds)
        best = self._over_laws(first, _ROUGHLY, _LEARNED, _LEARNED, name), refunds
        under_own = sum(
            one.charged(on, seer).mean() - one.gaps(on, seer).mean()
            for one, on, seer in zip(self.contenders, trials, first, strict=True)
        )
        if under_own <= best[0].bound * (1 + _POOR_LAW):
            return refunds
        best = max(best, judged([no_refunds] * len(refunds)), key=lambda each: each[0].bound)
        for start, end in ((_LEARNED, middle), (middle, _RELEARNED)):
            moved = [
                replace(one, own=CostCurve(curve, one.tariff))
                for one, curve in zip(self.contenders, best[0].law.curves, strict=True)
            ]
            pace = self.clock.stage(start, end, name)
            trial = judged(
                learn_refunds(moved, self.groups, trials, effort / 2, self.generator, pace)
            )
            gained = trial[0].bound > best[0].bound * (1 + _POOR_LAW)
            best = max(best, trial, key=lambda each: each[0].bound)
            if not gained:
                break
        return best[1]

    def _without_refunds(self, seers: Sequence[Seer]) -> tuple[float, float]:
        """The clairvoyant bound and its interval, which rare slots disturb far less."""
        plain = [replace(seer, refunds=None, credit=0.0) for seer in seers]
        found = self._over_laws(plain, _ROUGHLY, 1, 1, "bounding every law")
        paths = [seer.path for seer in seers]
        return found.bound, path_interval(self.scenario, paths, found.costs.sum(axis=0))

    def _over_laws(
        self, seers: Sequence[Seer], tolerance: float, start: float, end: float, name: str
    ) -> PathBound:
        rounds = itertools.count(1)

        def go_on() -> bool:
            self.clock.tell(end - (end - start) * 0.9 ** (done := next(rounds)), name)
            return self.clock.used < max(end, _REFUNDED) or done < _FEWEST_ROUNDS

        return path_bound(seers, tolerance, groups=self.groups, go_on=go_on)


def _like(contenders: Sequence[Contender]) -> list[list[int]]:
    """The terminals that pose the same problem, in groups."""
    groups: dict[Hashable, list[int]] = {}
    for index, each in enumerate(contenders):
        groups.setdefault(each.terminal.key, []).append(index)
    return list(groups.values())


def _affordable_slots(contenders: Sequence[Contender], seconds: float) -> int:
    """A path whose plans and measurements take about half of the time."""
    first, slots = contenders[0], 2000
    for _ in range(2):  # The first may compile.
        started = time.monotonic()
        played = first.play(np.random.default_rng(0), slots)
        playing = time.monotonic() - started
        first.gaps(played, first.seer(played))
        planning = time.monotonic() - started - playing
    plays = 1 + LONGER + _LONGER_FOR_LIMITS * first.terminal.radio.has_limits
    return int(seconds / 2 * slots / (len(contenders) * (plays * playing + 30 * planning + 1e-9)))


def _bound(
    cost: float,
    cost_ci95: float,
    costs: Floats,
    gaps: Floats,
    limited: Iterable[float],
    contenders: Sequence[Contender],
) -> tuple[float, float]:
    """`(cost + charges) * (1 - share) - allowance`, and its interval beside the long-run `cost`.

    `share` is that of the `gaps` in the `costs` along one path, which takes most of its luck out.
    `limited` is as `Contender.limit_charges` gives it.
    """
    if not costs.any():
        return 0.0, math.inf if cost else 0.0
    (charges, allowance, error), share = limited, gaps.mean() / costs.mean()
    memory = max(memory_slots(each.terminal) for each in contenders)
    rest = charges * (1 - share) - allowance
    width = math.hypot(
        (cost + charges) * mean_interval(gaps - share * costs, memory) / costs.mean(),
        (1 - share) * error,
        rest * min(cost_ci95 / cost, 1) if cost else 0.0,
    )
    return float(cost * (1 - share) + rest), width
