"""One evaluator for every scheduler: exact where it can be, simulated where it cannot."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from macgym import limits
from macgym.errors import InputError, located
from macgym.law import Pricing, Usage, count_outages
from macgym.scenario import Scenario, ScenarioLike, Terminal
from macgym.scheduling.buffer import late_bits
from macgym.scheduling.scheduler import (
    Scheduler,
    SchedulerLike,
    TableScheduler,
    as_scheduler,
    tabulate,
)
from macgym.scheduling.states import StateSpace
from macgym.scoring.chain import long_run_usage
from macgym.sources.paths import SamplePath, sample_paths
from macgym.support.arrays import Floats

DEFAULT_SLOTS = 200_000
#: Past this many states, a scheduler that is not already a table is simulated.
MAX_TABULATED_STATES = 2_000_000
_BATCHES = 30


@dataclass(frozen=True)
class Evaluation:
    """An average weighted sum-power, and each terminal's weighted part of it.

    `ci95` is the half-width of a 95% interval, and 0 when `exact`. `outages` (slots) and `late`
    (bits) are counted over `slots` simulated slots, of which an exact result has none.
    """

    power: float
    terminal_powers: tuple[float, ...]
    exact: bool
    ci95: float = 0.0
    slots: int = 0
    outages: int = 0
    late: float = 0.0


def evaluate(
    scenario: ScenarioLike,
    schedulers: Sequence[SchedulerLike] | SchedulerLike,
    law: Pricing,
    *,
    exact: bool | None = None,
    slots: int | None = None,
    seed: int = 0,
    replay: bool = False,
) -> Evaluation:
    """Score one scheduler per terminal (or one for all) under a law.

    The result comes from the Markov chain, started empty, when every scheduler is a function of
    buffer and gain that stays on the grid. Otherwise it is simulated for `slots`; calls with one
    `seed` share their random numbers. `exact=True` insists on the chain and `exact=False` on
    simulation. `replay` feeds the scenario's traces in order, by default for the longest one.
    """
    scenario = Scenario.load(scenario)
    limits.check_powers(scenario)
    if not isinstance(law, Pricing):
        raise InputError(f"law must be a Law, such as macgym.solve(scenario).law, not {law!r:.60}")
    law.check(scenario)
    listed = list(schedulers) if isinstance(schedulers, Sequence) else [schedulers] * len(scenario)
    if len(listed) != len(scenario):
        raise InputError(f"there are {len(listed)} schedulers for {len(scenario)} terminals")
    pairs = []
    for index, (given, terminal) in enumerate(zip(listed, scenario.terminals, strict=True)):
        with located(f"terminal {index}"):
            pairs.append((fastest_form(as_scheduler(given), terminal), terminal))
    if exact is not False and not replay:
        usages = [usage for pair in pairs if (usage := exact_usage(*pair)) is not None]
        if len(usages) == len(scenario):
            powers = _weights(scenario) * law.mean_powers(usages)
            return Evaluation(float(powers.sum()), tuple(powers.tolist()), exact=True)
    if exact:
        raise InputError(
            "an exact score needs random draws (no replay) and schedulers that are functions of "
            "buffer and gain on the grid"
        )
    if slots is None:
        slots = scenario.replay_length() if replay else DEFAULT_SLOTS
    paths = sample_paths(scenario, slots, seed, replay=replay)
    rates = [each.run(terminal, path) for (each, terminal), path in zip(pairs, paths, strict=True)]
    return score_paths(scenario, paths, np.array(rates), law)[0]


def exact_usage(scheduler: Scheduler, terminal: Terminal) -> Usage | None:
    """The long-run rates and gains of a table, or of a scheduler that has them in closed form."""
    if isinstance(scheduler, TableScheduler) and scheduler.fits(terminal):
        return long_run_usage(scheduler.space, scheduler.table, terminal)
    return scheduler.known_usage(terminal)


def score_paths(
    scenario: Scenario, paths: Sequence[SamplePath], rates: Floats, law: Pricing
) -> tuple[Evaluation, Floats]:
    """Price and audit the rates sent along some paths. Also gives each slot's sum-power."""
    gains = np.array([path.gains for path in paths])
    received = law.slot_received(rates, gains)
    powers = received / gains * _weights(scenario)[:, None]
    per_slot = powers.sum(axis=0)
    evaluation = Evaluation(
        power=float(per_slot.mean()),
        terminal_powers=tuple(powers.mean(axis=1).tolist()),
        exact=False,
        ci95=batch_means_interval(per_slot),
        slots=len(per_slot),
        outages=count_outages(rates, received),
        late=count_late(scenario, paths, rates),
    )
    return evaluation, per_slot


def count_late(scenario: Scenario, paths: Sequence[SamplePath], rates: Floats) -> float:
    """The late bits of all terminals, worked out from arrivals and rates alone."""
    each = zip(scenario.terminals, paths, rates, strict=True)
    return sum(late_bits(path.arrivals, sent, terminal.deadline) for terminal, path, sent in each)


def batch_means_interval(series: Floats) -> float:
    """The half-width of a 95% interval for the mean of a correlated series.

    Means of long stretches are nearly independent, so Student's interval applies to them.
    """
    scale = np.abs(series).max()
    if len(series) < 2 or not np.isfinite(scale):
        return np.inf
    batches = np.array_split(series / (scale or 1), min(_BATCHES, len(series)))
    spread = np.std([batch.mean() for batch in batches], ddof=1) * scale
    return float(special.stdtrit(len(batches) - 1, 0.975) * spread / np.sqrt(len(batches)))


def fastest_form(scheduler: Scheduler, terminal: Terminal) -> Scheduler:
    """The scheduler as a table if it can be one, or else unchanged."""
    if isinstance(scheduler, TableScheduler) and scheduler.fits(terminal):
        return scheduler
    if scheduler.stationary and limits.is_small(terminal, MAX_TABULATED_STATES):
        return tabulate(scheduler, StateSpace(terminal)) or scheduler
    return scheduler


def _weights(scenario: Scenario) -> Floats:
    return np.array([terminal.weight for terminal in scenario.terminals])
