"""One evaluator for every scheduler: exact where it can be, simulated where it cannot."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from macgym import limits
from macgym.errors import InputError, LimitError, located, unknown
from macgym.law import Law, Pricing, SharedLaw, Usage, count_outages
from macgym.scenario import Scenario, ScenarioLike, Terminal
from macgym.scheduling.buffer import late_bits
from macgym.scheduling.scheduler import (
    Scheduler,
    SchedulerLike,
    TableScheduler,
    answers_slots,
    as_scheduler,
    tabulate,
)
from macgym.scheduling.states import StateSpace
from macgym.scoring.chain import long_run_usage
from macgym.scoring.figures import TerminalFigures, exact_figures, figures_along, queue_along
from macgym.scoring.foresight import check_causal, check_unprophetic, may_see_ahead
from macgym.scoring.intervals import mean_interval
from macgym.scoring.uncertainty import path_interval, unmet_power, widened
from macgym.sources.paths import SamplePath, sample_paths
from macgym.support.arrays import Floats

DEFAULT_SLOTS = 200_000
#: Past this many states, a scheduler that is not already a table is simulated.
MAX_TABULATED_STATES = 2_000_000

Schedulers = Sequence[SchedulerLike] | SchedulerLike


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
        terminals: Each terminal's power, loss and delay.
        charges: What the terminals' own prices add to `power`, to make the `cost`.
        charged_ci95: The interval of `cost`, if there are such prices.
        foresees: Whether a scheduler saw ahead, so that this is a bound and no scheme.
    """

    power: float
    terminal_powers: tuple[float, ...]
    exact: bool
    ci95: float = 0.0
    slots: int = 0
    outages: int = 0
    late: float = 0.0
    terminals: tuple[TerminalFigures, ...] = ()
    charges: float = 0.0
    charged_ci95: float | None = None
    foresees: bool = False

    @property
    def cost(self) -> float:
        """The objective, to which bounds and gaps refer."""
        return self.power + self.charges

    @property
    def cost_ci95(self) -> float:
        """The interval of `cost`."""
        return self.ci95 if self.charged_ci95 is None else self.charged_ci95

    @property
    def meets_limits(self) -> bool:
        """Whether every terminal keeps to its limits."""
        return all(each.meets_limits for each in self.terminals)

    @property
    def rank(self) -> tuple[bool, float]:
        """A key that sorts schemes by cost, but those that miss a limit or a deadline last."""
        return bool(self.late or self.outages or not self.meets_limits), self.cost


class Spending(NamedTuple):
    """What became of some rates: a row for each terminal, without its weight.

    `costs` are the `powers`, plus what the terminal's own prices add.
    """

    sent: Floats
    received: Floats
    powers: Floats
    costs: Floats


def evaluate(
    scenario: ScenarioLike,
    schedulers: Schedulers,
    law: Pricing,
    *,
    exact: bool | None = None,
    slots: int | None = None,
    seed: int = 0,
    replay: bool = False,
    paths: Sequence[SamplePath] | None = None,
    control: Sequence[Control] | None = None,
    rates: str | None = None,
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
        rates: "grid" plays arrivals as the grid rounds them, and "real" as they were stated. By
            default the schedulers' `on_grid` decides, and else a `SharedLaw` means "real".

    Returns:
        The `Evaluation`.

    Raises:
        InputError: If the arguments do not fit each other, a scheduler gives no number or sees
            ahead without saying so, or `exact=True` cannot be met.
        LimitError: If a power overflows, or `slots` is past the limit.

    Examples:
        >>> import macgym
        >>> law = macgym.unit_deadline_law(macgym.Scenario.load("twins"))
        >>> result = macgym.evaluate("twins", lambda buffer, gain: buffer.sum(), law)
        >>> result.exact, result.terminals[0].delay
        (True, 0.0)
    """
    scenario, listed = prepared(Scenario.load(scenario), schedulers, law, rates)
    for name, each in {"paths": paths, "controls": control}.items():
        _check_count(scenario, name, each)
    if replay and (paths is not None or control is not None):
        raise InputError("`replay=True` plays the traces, so it takes no `paths` and no `control`")
    drawn = not replay and paths is None
    if exact is not False and paths is None:
        listed = fastest_forms(scenario, listed)
        if drawn and (result := exact_evaluation(scenario, listed, law)):
            return result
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
    return simulate(scenario, listed, law, paths, control, drawn)[0]


def prepared(
    scenario: Scenario, schedulers: Schedulers, law: Pricing, rates: str | None = None
) -> tuple[Scenario, list[Scheduler]]:
    """Check a scheme, and give the view of the scenario that it plays, and its schedulers."""
    limits.check_scales(scenario)
    if not isinstance(law, Pricing):
        raise InputError(f"law must be a Law, such as macgym.solve(scenario).law, not {law!r:.60}")
    given = schedulers if isinstance(schedulers, Sequence) else [schedulers] * len(scenario)
    _check_count(scenario, "schedulers", given)
    listed = []
    for index, one in enumerate(given):
        with located(f"terminal {index}"):
            listed.append(as_scheduler(one))
    scenario = _view(scenario, listed, law, rates)
    law.check(scenario)
    for index, (scheduler, terminal) in enumerate(zip(listed, scenario.terminals, strict=True)):
        with located(f"terminal {index}"):
            check_causal(scheduler, terminal)
    return scenario, listed


def _view(
    scenario: Scenario, schedulers: Sequence[Scheduler], law: Pricing, rates: str | None
) -> Scenario:
    if rates not in (None, "grid", "real"):
        raise unknown("rates", rates, ("grid", "real"))
    if rates:
        return scenario.stated if rates == "real" else scenario.on_grid
    made_for = {each.on_grid for each in schedulers}
    if True in made_for:
        return scenario.on_grid
    if False in made_for or isinstance(law, SharedLaw):
        # A law for the grid has no price for a stated size above the grid's largest.
        with suppress(InputError):
            law.check(scenario.stated)
            return scenario.stated
    return scenario


def exact_evaluation(
    scenario: Scenario, schedulers: Sequence[Scheduler], law: Pricing
) -> Evaluation | None:
    """The evaluation from the schedulers' long-run usages, or None if those do not settle it."""
    usages = []
    for scheduler, terminal in zip(schedulers, scenario.terminals, strict=True):
        if scheduler.foresees or (usage := exact_usage(scheduler, terminal)) is None:
            return None
        radio = terminal.radio
        if usage.carried is None and (radio.delay_price or radio.mean_delay is not None):
            return None
        usages.append(usage)
    if isinstance(law, Law):
        curves = map(law.on(scenario).cost_curve, range(len(scenario)))
        with np.errstate(over="ignore", invalid="ignore"):
            figures = tuple(map(exact_figures, scenario.terminals, curves, usages))
    elif scenario.has_radios:
        return None
    else:
        means = law.mean_powers(usages).tolist()
        figures = tuple(TerminalFigures(each, None, 0.0, None, each) for each in means)
    _finite(np.array([each.power for each in figures]))
    return total(scenario, figures, exact=True)


def exact_usage(scheduler: Scheduler, terminal: Terminal) -> Usage | None:
    """The long-run rates and gains of a table, or of a scheduler that has them in closed form."""
    if isinstance(scheduler, TableScheduler) and scheduler.fits(terminal):
        return long_run_usage(scheduler.space, scheduler.table, terminal)
    return scheduler.known_usage(terminal)


def total(scenario: Scenario, figures: Sequence[TerminalFigures], **others: Any) -> Evaluation:
    """The evaluation that weighs some terminals' figures, with its `others` as given."""
    weights = weights_of(scenario)
    powers = weights * [each.power for each in figures]
    return Evaluation(
        float(powers.sum()),
        tuple(powers.tolist()),
        terminals=tuple(figures),
        charges=float(weights @ [each.cost - each.power for each in figures]),
        **others,
    )


def simulate(
    scenario: Scenario,
    schedulers: Sequence[Scheduler],
    law: Pricing,
    paths: Sequence[SamplePath],
    control: Sequence[Control] | None = None,
    drawn: bool = True,
) -> tuple[Evaluation, Floats]:
    """Play `prepared` schedulers along paths, `drawn` or recorded, and give their `score_paths`."""
    rates = np.empty((len(paths), len(paths[0])))
    for index, (scheduler, terminal) in enumerate(zip(schedulers, scenario.terminals, strict=True)):
        path = paths[index]
        with located(f"terminal {index}"):
            sent = np.asarray(scheduler.run(terminal, path), float)
            if sent.shape != (len(path),):
                raise InputError(f"run() gave shape {sent.shape} for {len(path):,} slots")
            rates[index] = sent
            if drawn and may_see_ahead(scheduler):
                carried = queue_along(path.arrivals, rates[index], terminal.deadline)[0]
                check_unprophetic(terminal, path, carried)
    return score_paths(
        scenario, paths, rates, law, control, [s.foresees for s in schedulers], drawn
    )


def spending(
    scenario: Scenario, paths: Sequence[SamplePath], rates: Floats, law: Pricing
) -> Spending:
    """Apply the slot rule to the rates that left the buffers, which started empty."""
    gains = np.array([path.gains for path in paths])
    with np.errstate(over="ignore"):
        if not scenario.has_radios:
            received = law.slot_received(rates, gains)
            powers = _finite(received / gains)
            return Spending(rates, received, powers, powers)
        sent = _sent(scenario, rates, gains, law)
        received = law.slot_received(sent, gains)
    powers = _finite(received / gains)
    costs = powers.copy()
    for index, (terminal, path) in enumerate(zip(scenario.terminals, paths, strict=True)):
        radio = terminal.radio
        # A power at the limit comes back from the curve's inverse with a rounding error.
        powers[index, np.isclose(powers[index], radio.max_power, 1e-9, 0)] = radio.max_power
        carried = queue_along(path.arrivals, rates[index], terminal.deadline)[0]
        costs[index] = powers[index] + radio.charges(rates[index] - sent[index], carried)
    return Spending(sent, received, powers, costs)


def _sent(scenario: Scenario, rates: Floats, gains: Floats, law: Pricing) -> Floats:
    """A pricing that is no law says itself what is sent, or else all is."""
    if not isinstance(law, Law):
        return law.slot_sent(rates, gains) if hasattr(law, "slot_sent") else rates
    curves = map(law.on(scenario).cost_curve, range(len(scenario)))
    return np.array(
        [curve.play(*own).sent for curve, *own in zip(curves, rates, gains, strict=True)]
    )


def score_paths(
    scenario: Scenario,
    paths: Sequence[SamplePath],
    rates: Floats,
    law: Pricing,
    control: Sequence[Control] | None = None,
    foreseen: bool | Sequence[bool] = False,
    drawn: bool = False,
) -> tuple[Evaluation, Floats]:
    """Price and audit the rates that left the buffers along some paths.

    Args:
        scenario: Whose terminals sent them.
        paths: One for each terminal.
        rates: A row for each terminal.
        law: What prices them.
        control: As for `evaluate`. It is left out where it would add to the noise.
        foreseen: For all terminals or for each, whether its rates were planned with the path in
            view. Their luck then has no mean of 0, so they get no control.
        drawn: As for `path_interval`.

    Returns:
        The `Evaluation`, and the weighted cost of each slot, without the control.

    Raises:
        LimitError: If a power overflows.
    """
    sent, received, powers, costs = spending(scenario, paths, rates, law)
    weights, ahead = weights_of(scenario), np.broadcast_to(foreseen, len(paths))
    played = list(zip(scenario.terminals, paths, rates, strict=True))
    per_slot = weights @ costs
    luck: Floats = np.zeros((len(paths), 1))
    interval = partial(path_interval, scenario, paths, drawn=drawn)
    width = interval(per_slot)
    if control is not None and not ahead.any():
        tried = np.array([each.control(*own) for each, own in zip(control, played, strict=True)])
        if (narrower := interval(per_slot - weights @ tried)) < width:
            luck, width = tried, narrower
    means = powers.mean(axis=1) - luck.mean(axis=1)
    figures, unmet = [], 0.0
    for index, (terminal, path, own) in enumerate(played):
        lost, mean = own - sent[index], float(means[index])
        figures.append(figures_along(terminal, path, own, powers[index], lost, mean, drawn))
        if np.isfinite(width):
            unmet += terminal.weight * unmet_power(terminal, index, law, path, own, ahead[index])
    cost = float(weights @ [each.cost for each in figures])
    ci95, charged_ci95 = widened(cost, width, unmet), None
    if cost != (power := float(weights @ means)):
        width = interval(weights @ (powers - luck))
        ci95, charged_ci95 = widened(power, width, unmet), ci95
    evaluation = total(
        scenario,
        figures,
        exact=False,
        ci95=ci95,
        slots=len(per_slot),
        outages=count_outages(sent, received),
        late=count_late(scenario, paths, rates),
        charged_ci95=charged_ci95,
        foresees=bool(ahead.any()),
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
    askable = scheduler.stationary and not scheduler.foresees and answers_slots(scheduler)
    if askable and limits.is_small(terminal, MAX_TABULATED_STATES):
        return tabulate(scheduler, StateSpace(terminal)) or scheduler
    return scheduler


def fastest_forms(scenario: Scenario, schedulers: Sequence[Scheduler]) -> list[Scheduler]:
    """The `fastest_form` of each terminal's scheduler."""
    forms = []
    for index, pair in enumerate(zip(schedulers, scenario.terminals, strict=True)):
        with located(f"terminal {index}"):
            forms.append(fastest_form(*pair))
    return forms


def _check_count(scenario: Scenario, name: str, given: Sequence[object] | None) -> None:
    if given is not None and len(given) != len(scenario):
        raise InputError(f"there are {len(given)} {name} for {len(scenario)} terminals")


def weights_of(scenario: Scenario) -> Floats:
    """Each terminal's weight."""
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
