"""One evaluator for every scheduler: exact where it can be, simulated where it cannot."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from macgym import limits
from macgym.errors import InputError, LimitError, located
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
from macgym.scoring.intervals import mean_interval
from macgym.scoring.uncertainty import path_interval, unmet_power, widened
from macgym.sources.paths import SamplePath, sample_paths
from macgym.support.arrays import Floats

DEFAULT_SLOTS = 200_000
#: Past this many states, a scheduler that is not already a table is simulated.
MAX_TABULATED_STATES = 2_000_000


class Control(Protocol):
    """A control variate, such as a scheduler of `solve(rates="real")`."""

    def control(self, terminal: Terminal, path: SamplePath, rates: Floats) -> Floats:
        """A series of mean 0 that follows the luck of the draws, in unweighted power."""


@dataclass(frozen=True)
class Evaluation:
    """What some schedulers spend under a law.

    Attributes:
        power: The average weighted sum-power.
        terminal_powers: Each terminal's weighted part of it.
        exact: Whether it comes from the Markov chain, and not from a simulation.
        ci95: The half-width of a 95% interval: 0 when exact, and inf where none can be given.
        slots: The slots simulated. An exact result has none.
        outages: How many of them had an outage.
        late: The bits that missed their deadline in them.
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
    paths: Sequence[SamplePath] | None = None,
    control: Sequence[Control] | None = None,
) -> Evaluation:
    """Score schedulers under a law.

    The result comes from the Markov chain, started empty, when every scheduler stays on the grid
    and is known to depend on buffer and gain alone. Otherwise it is simulated.

    Args:
        scenario: A `Scenario`, a built-in name or a path.
        schedulers: One for each terminal, or one for all: a `Scheduler`, or a function
            `(buffer, gain) -> rate`.
        law: What prices the rates.
        exact: True insists on the chain. False insists on asking the schedulers slot by slot.
        slots: How many to simulate: by default 200,000, or all of the longest trace or of `paths`.
        seed: Calls with one seed share their draws.
        replay: Feed the scenario's traces in order.
        paths: A `SamplePath` for each terminal, to play in place of draws.
        control: A control variate for each terminal, such as `solve(rates="real").schedulers`.
            It narrows the interval of a simulation, and is right only for drawn paths.

    Returns:
        The `Evaluation`.

    Raises:
        InputError: If the arguments do not fit each other, a scheduler gives no number, or
            `exact=True` cannot be met.
        LimitError: If a power overflows, or `slots` is past the limit.
    """
    scenario = Scenario.load(scenario)
    limits.check_scales(scenario)
    if not isinstance(law, Pricing):
        raise InputError(f"law must be a Law, such as macgym.solve(scenario).law, not {law!r:.60}")
    law.check(scenario)
    given = schedulers if isinstance(schedulers, Sequence) else [schedulers] * len(scenario)
    for name, each in {"schedulers": given, "paths": paths, "controls": control}.items():
        if each is not None and len(each) != len(scenario):
            raise InputError(f"there are {len(each)} {name} for {len(scenario)} terminals")
    if replay and (paths is not None or control is not None):
        raise InputError("`replay=True` plays the traces, so it takes no `paths` and no `control`")
    pairs = []
    for index, (one, terminal) in enumerate(zip(given, scenario.terminals, strict=True)):
        with located(f"terminal {index}"):
            scheduler = as_scheduler(one)
            as_given = exact is False or paths is not None
            pairs.append((scheduler if as_given else fastest_form(scheduler, terminal), terminal))
    if exact is not False and not replay and paths is None:
        usages = [usage for pair in pairs if (usage := exact_usage(*pair)) is not None]
        if len(usages) == len(scenario):
            powers = _finite(_weights(scenario) * law.mean_powers(usages))
            return Evaluation(float(powers.sum()), tuple(powers.tolist()), exact=True)
    if exact:
        raise InputError(
            "an exact score needs random draws (no replay or paths) and schedulers that stay on "
            "the grid and are known to depend on buffer and gain alone. To vouch for a function "
            "that cannot be inspected, pass FunctionScheduler(function, pure=True)."
        )
    if paths is not None:
        paths = _checked_paths(paths, slots)
    else:
        default = scenario.replay_length() if replay else DEFAULT_SLOTS
        paths = sample_paths(scenario, default if slots is None else slots, seed, replay=replay)
    rates = []
    for index, ((scheduler, terminal), path) in enumerate(zip(pairs, paths, strict=True)):
        with located(f"terminal {index}"):
            rates.append(scheduler.run(terminal, path))
    foreseen = all(scheduler.foresees for scheduler, _ in pairs)
    return score_paths(scenario, paths, np.array(rates), law, control, foreseen)[0]


def exact_usage(scheduler: Scheduler, terminal: Terminal) -> Usage | None:
    """The long-run rates and gains of a table, or of a scheduler that has them in closed form."""
    if isinstance(scheduler, TableScheduler) and scheduler.fits(terminal):
        return long_run_usage(scheduler.space, scheduler.table, terminal)
    return scheduler.known_usage(terminal)


def score_paths(
    scenario: Scenario,
    paths: Sequence[SamplePath],
    rates: Floats,
    law: Pricing,
    control: Sequence[Control] | None = None,
    foreseen: bool = False,
) -> tuple[Evaluation, Floats]:
    """Price and audit the rates sent along some paths.

    Args:
        scenario: Whose terminals sent them.
        paths: One for each terminal.
        rates: A row for each terminal.
        law: What prices them.
        control: As for `evaluate`. It is left out where it would add to the noise.
        foreseen: Whether the rates were planned with the whole paths in view.

    Returns:
        The `Evaluation`, and the weighted sum-power of each slot, without the control.

    Raises:
        LimitError: If a power overflows.
    """
    gains, weights = np.array([path.gains for path in paths]), _weights(scenario)
    with np.errstate(over="ignore"):
        received = law.slot_received(rates, gains)
        powers = _finite(received / gains * weights[:, None])
    per_slot = powers.sum(axis=0)
    power, width = float(per_slot.mean()), path_interval(scenario, paths, per_slot)
    played = list(zip(scenario.terminals, paths, rates, strict=True))
    if control is not None:
        luck = [each.control(*own) for each, own in zip(control, played, strict=True)]
        steadied = powers - np.array(luck) * weights[:, None]
        if (narrower := path_interval(scenario, paths, steadied.sum(axis=0))) < width:
            powers, power, width = steadied, float(steadied.sum(axis=0).mean()), narrower
    unmet = sum(
        terminal.weight * unmet_power(terminal, index, law, path, sent, foreseen)
        for index, (terminal, path, sent) in enumerate(played)
        if np.isfinite(width)
    )
    evaluation = Evaluation(
        power=power,
        terminal_powers=tuple(powers.mean(axis=1).tolist()),
        exact=False,
        ci95=widened(power, width, unmet),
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
    """The released name of `mean_interval`."""
    return mean_interval(series)


def fastest_form(scheduler: Scheduler, terminal: Terminal) -> Scheduler:
    """The scheduler as a table if it can be one, or else unchanged."""
    if isinstance(scheduler, TableScheduler) and scheduler.fits(terminal):
        return scheduler
    if scheduler.stationary and limits.is_small(terminal, MAX_TABULATED_STATES):
        return tabulate(scheduler, StateSpace(terminal)) or scheduler
    return scheduler


def _weights(scenario: Scenario) -> Floats:
    return np.array([terminal.weight for terminal in scenario.terminals])


def _finite(powers: Floats) -> Floats:
    for index, own in enumerate(powers):
        if np.max(own) > 10.0 ** (limits.MAX_POWER_DECADES + 10):
            raise LimitError(
                f"terminal {index}: the scheduler sends a rate whose power overflows. Send more "
                "evenly, shorten the `deadline` or scale the `arrivals` down."
            )
    return powers


def _checked_paths(paths: Sequence[SamplePath], slots: int | None) -> list[SamplePath]:
    """The first `slots` of each path. One that runs out starts again."""
    for index, path in enumerate(paths):
        with located(f"`paths`: terminal {index}"):
            if not isinstance(path, SamplePath):
                raise InputError(f"expected a SamplePath(arrivals, gains), not {path!r:.60}")
            arrivals, gains = np.asarray(path.arrivals, float), np.asarray(path.gains, float)
            if arrivals.ndim != 1 or arrivals.shape != gains.shape or not len(arrivals):
                raise InputError("arrivals and gains must be two rows of one length")
            if not np.all(np.isfinite(arrivals + gains) & (arrivals >= 0) & (gains > 0)):
                raise InputError("arrivals must be 0 or more and gains positive, all finite")
    slots = max(map(len, paths)) if slots is None else slots
    limits.check_slots(slots, len(paths))
    return [
        SamplePath(*(np.resize(np.asarray(row, float), slots) for row in (one.arrivals, one.gains)))
        for one in paths
    ]
