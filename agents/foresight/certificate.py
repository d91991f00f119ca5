"""`certify`: the most by which a scheme can exceed the optimum."""

import copy
import math
import time
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

import numpy as np

from agents.foresight.contender import Contender
from agents.foresight.lessons import learn_guesses
from macgym import Bracket, InputError, Law, Scenario, Scheduler, evaluate, limits
from macgym.errors import checked_bound, require_count
from macgym.scenario import ScenarioLike
from macgym.scoring.evaluation import Evaluation, Schedulers, fastest_forms, prepared, weights_of
from macgym.scoring.figures import TerminalFigures
from macgym.scoring.intervals import mean_interval
from macgym.scoring.uncertainty import memory_slots
from macgym.solver.real.path_bound import path_bound
from macgym.support.arrays import Floats
from macgym.support.generators import kept_generators

#: Called with the steps done, their total, and what is being worked on.
Progress = Callable[[int, int, str], None]

_TERMINAL_SLOTS, _FEWEST_SLOTS = 800_000, 20_000
_TRIAL_SLOTS = 20_000
#: The cost is measured on this many times the slots of the bound, and a limit on so many.
_LONGER, _LONGER_FOR_LIMITS, _LONGEST = 4, 12, 6_000_000
_TOLERANCE = 3e-4
_SAMPLE_SET = 7
#: The share of the time by which each stage ends.
_MEASURED, _LEARNED, _REFUNDED = 0.15, 0.7, 0.8


def certify(
    scenario: ScenarioLike,
    schedulers: Schedulers,
    law: Law,
    seed: int = 0,
    *,
    terminal: int | None = None,
    slots: int | None = None,
    effort: float = 1.0,
    time_limit: float | None = None,
    progress: Progress | None = None,
) -> Bracket:
    """The most by which a scheme can exceed the optimum at real rates, at any size.

    This is information relaxation with a linear penalty (Brown, Smith and Sun, 2010). A network
    guesses what one more bit in the buffer costs, from the scheme's history and the next draw. A
    bit that is carried into a slot is refunded `guess - E[guess]`, with the expectation taken
    exactly over that slot's draw. Along a fresh path,

        gap = mean(the scheme's cost - its refunds)
              - min over laws, and schedules that know the path, of mean(cost - refunds).

    A scheduler that cannot see ahead decides what to carry before the draw, so its refunds average
    0. The minimum is therefore below the optimum on average, whatever the guess: a poor one is
    loose, never wrong. The guess is learned on other paths, for a fixed number of steps. Prices
    prove the minimum from below (see `path_bound`), and their search stops within 0.03% of it.
    Under `max_loss` and `mean_delay`, what the scheme leaves unused adds to the gap, at the law's
    multipliers. The result holds at 95%, and is no proof.

    Args:
        scenario: A `Scenario`, a built-in name or a path.
        schedulers: One for each terminal, or one for all. They may remember and draw at random.
        law: The law that they play under.
        seed: Picks the draws. The global generators are left as they were.
        terminal: Certify this terminal alone, without its weight, against its best scheduler
            under this very law.
        slots: The length of the path. By default 800,000 over the number of terminals, and at
            least 20,000, times the root of `effort`. The cost is measured on 4 times as many.
        effort: Scales the work on the guess. With 0 the bound is the clairvoyant one.
        time_limit: About how many seconds it may take. The bound is then looser, and as valid.
        progress: Called now and then with the steps done, their total, and the stage.

    Returns:
        The scheme's cost, `max_gap` and `lower_bound`, with intervals, and each terminal's bound
        under this law. `max_gap` can be below 0 for a scheme that misses a limit.

    Raises:
        InputError: The arguments do not fit each other, or a scheduler sees ahead.
        LimitError: A power overflows, or `slots` is past the limit.

    Example:
        >>> import agents, baselines
        >>> dd = baselines.build("dd", "slow-fades")
        >>> proof = agents.certify("slow-fades", dd.schedulers, dd.law, slots=5000, effort=0.02)
        >>> 0 < proof.lower_bound < proof.power
        True
    """
    _check_arguments(law, seed, slots, effort, time_limit)
    with kept_generators():
        scenario, listed = prepared(Scenario.load(scenario), schedulers, law, "real")
        whole = own = law.on(scenario)
        if terminal is not None:
            (scenario, own), listed = _alone(scenario, whole, terminal), [listed[terminal]]
        if any(each.foresees for each in listed):
            raise InputError("a scheduler that sees ahead is a bound, and cannot be certified")
        usual = max(_TERMINAL_SLOTS // len(scenario), _FEWEST_SLOTS)
        slots = slots or int(usual * math.sqrt(np.clip(effort, 0.01, 4)))
        limits.check_slots(_LONGER * slots, len(scenario))
        clock = _Clock(time_limit, progress)
        bracket = _certify(scenario, listed, own, seed, slots, effort, clock, terminal is None)
    return replace(bracket, law=whole)


def _check_arguments(
    law: Law, seed: int, slots: int | None, effort: float, time_limit: float | None
) -> None:
    if not isinstance(law, Law):
        raise InputError(f"law must be a Law, such as macgym.solve(scenario).law, not {law!r:.60}")
    require_count("seed", seed, least=0)
    if slots is not None:
        require_count("slots", slots, least=100)
    if not (isinstance(effort, int | float) and 0 <= effort < math.inf):
        raise InputError(f"effort must be a number of 0 or more, not {effort!r}")
    if time_limit is not None and not (isinstance(time_limit, int | float) and time_limit > 0):
        raise InputError(f"time_limit must be a positive number of seconds, not {time_limit!r}")


class _Clock:
    """Tells of progress, and of how much of the time limit is used."""

    def __init__(self, limit: float | None, progress: Progress | None) -> None:
        self.limit, self._progress = limit or math.inf, progress
        self._start, self._told = time.monotonic(), (-1, "")

    @property
    def used(self) -> float:
        return (time.monotonic() - self._start) / self.limit

    def tell(self, share: float, stage: str) -> None:
        if self._progress and self._told != (told := (int(100 * share), stage)):
            self._told = told
            self._progress(told[0], 100, stage)


def _certify(
    scenario: Scenario,
    schedulers: Sequence[Scheduler],
    law: Law,
    seed: int,
    slots: int,
    effort: float,
    clock: _Clock,
    any_law: bool,
) -> Bracket:
    generator, trial_slots = np.random.default_rng([seed, _SAMPLE_SET]), min(slots, _TRIAL_SLOTS)
    clock.tell(0, "measuring the scheme")
    schedulers = fastest_forms(scenario, schedulers)
    contenders = [
        Contender(terminal, scheduler, law.cost_curve(index), law.tariffs[index])
        for index, (terminal, scheduler) in enumerate(
            zip(scenario.terminals, schedulers, strict=True)
        )
    ]
    contenders = [each.with_multipliers(generator, trial_slots) for each in contenders]
    groups = _like(contenders)
    trials = [contenders[group[0]].play(generator, trial_slots) for group in groups]
    if clock.limit < math.inf:
        slots = min(slots, max(_affordable_slots(contenders, clock.limit), trial_slots // 4))
    measured = evaluate(scenario, schedulers, law, slots=_LONGER * slots, seed=seed, rates="real")
    figures = _settled(scenario, law, contenders, measured, seed, slots)
    begun = min(clock.used, _LEARNED / 2)

    def pace(done: float) -> float:
        clock.tell(_MEASURED + (_LEARNED - _MEASURED) * done, "learning what foresight is worth")
        return (clock.used - begun) / (_LEARNED - begun)

    members = [[contenders[at] for at in group] for group in groups]
    learned = learn_guesses(members, trials, effort, generator, pace)
    guesses = {at: guess for group, guess in zip(groups, learned, strict=True) for at in group}

    seers, bounds, costs, charged, gaps = [], [], *np.zeros((3, slots))
    unused = np.array(list(map(_unused, contenders, figures)))
    for index, each in enumerate(contenders):
        clock.tell(_LEARNED + (_REFUNDED - _LEARNED) * index / len(contenders), "drawing a path")
        played, guess = each.play(generator, slots), guesses[index]
        seers.append(each.seer(played, guess and guess.refunds(played, each.priced)))
        own_costs, own_gaps = each.costs(played), each.gaps(played, seers[-1])
        own_charged = each.charged(played, seers[-1])
        checked_bound(0.0, own_gaps.mean() + 1e-7 * np.abs(own_charged).mean(), "a path's bound")
        bounds.append(_bound(figures[index].cost, own_costs, own_gaps, unused[index], [each]))
        costs, charged, gaps = costs + own_costs, charged + own_charged, gaps + own_gaps
    if any_law:
        rounds = iter(1 - (1 - _REFUNDED) * 0.9 ** np.arange(1000))

        def go_on() -> bool:
            clock.tell(next(rounds), "bounding every law")
            return clock.used < 1

        found = path_bound(seers, _TOLERANCE, groups=groups, go_on=go_on)
        least = found.costs.sum(axis=0)
        gaps = charged - least + (least.mean() - found.bound)
    weights = weights_of(scenario)
    spare = np.array([weights @ unused[:, 0], np.linalg.norm(weights * unused[:, 1])])
    bound, width = _bound(measured.cost, costs, gaps, spare, contenders)
    max_gap, max_gap_ci95 = (math.inf, math.inf) if measured.cost else (0.0, 0.0)
    if bound > 0:
        max_gap, max_gap_ci95 = measured.cost / bound - 1, measured.cost * width / bound**2
    clock.tell(1, "bounding every law")
    return Bracket(
        law,
        measured.power,
        measured.cost,
        measured.ci95,
        measured.cost_ci95,
        max_gap,
        max_gap_ci95,
        tuple(figures),
        tuple(max(own, 0.0) for own, _ in bounds),
        tuple(own for _, own in bounds),
        slots,
        "foresight" if effort else "clairvoyant",
    )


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
    plays = 1 + _LONGER + _LONGER_FOR_LIMITS * first.terminal.radio.has_limits
    return int(seconds / 2 * slots / (len(contenders) * (plays * playing + 30 * planning + 1e-9)))


def _alone(scenario: Scenario, law: Law, index: int) -> tuple[Scenario, Law]:
    """One terminal without its weight, and its part of the law."""
    curve, own = law.cost_curve(index), copy.copy(law)
    own.curves, own.tariffs = (curve.curve,), (curve.tariff,)
    alone = copy.copy(scenario.terminals[index])
    alone.weight = 1.0
    return Scenario([alone.with_sources(alone.arrivals, alone.gain)]), own


def _settled(
    scenario: Scenario,
    law: Law,
    contenders: Sequence[Contender],
    measured: Evaluation,
    seed: int,
    slots: int,
) -> list[TerminalFigures]:
    """The figures, with loss and delay from longer paths where their error widens the gap's."""
    figures = list(measured.terminals)
    widths = np.array([_unused(*own)[1] for own in zip(contenders, figures, strict=True)])
    widths = np.minimum(widths * weights_of(scenario), measured.cost)
    for index in np.flatnonzero(widths > _TOLERANCE * measured.cost).tolist():
        longer = _LONGER_FOR_LIMITS * slots * len(scenario) * widths[index] / widths.sum()
        if (longer := min(int(longer), _LONGEST)) > _LONGER * slots:
            alone, own = _alone(scenario, law, index)
            scheduler, key = contenders[index].scheduler, seed * len(scenario) + index + 1
            [better] = evaluate(
                alone, scheduler, own, slots=longer, seed=key, rates="real"
            ).terminals
            figures[index] = replace(better, power=figures[index].power, cost=figures[index].cost)
    return figures


def _unused(contender: Contender, figures: TerminalFigures) -> tuple[float, float]:
    """What the part of its limits that a terminal leaves unused is worth, and the interval."""
    radio, tariff, worth, width = contender.terminal.radio, contender.tariff, 0.0, 0.0
    for limit, price, used, error in (
        (radio.max_loss, tariff.loss_price, figures.loss, figures.loss_ci95),
        (radio.mean_delay, tariff.delay_price, figures.delay or 0.0, figures.delay_ci95),
    ):
        if limit is not None and 0 < price < math.inf:
            worth, width = worth + price * (limit - used), width + price * error
    return worth * contender.terminal.arrivals.mean, width * contender.terminal.arrivals.mean


def _bound(
    cost: float, costs: Floats, gaps: Floats, unused: Floats, contenders: Sequence[Contender]
) -> tuple[float, float]:
    """A bound and its interval, given the long-run `cost`.

    The gaps count as a share of the costs on their own path, which takes most of its luck out.
    """
    if not costs.any():
        return 0.0, math.inf if cost else 0.0
    share = gaps.mean() / costs.mean()
    memory = max(memory_slots(each.terminal) for each in contenders)
    width = mean_interval(gaps - share * costs, memory) / costs.mean()
    return float(cost * (1 - share) - unused[0]), math.hypot(cost * width, unused[1])
