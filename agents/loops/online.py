"""One unbroken run, in which the terminals learn while they pay for every slot."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from agents.loops.exchange import exchange_slots, law_from_exchange
from agents.loops.phases import Phases
from agents.loops.players import DD, DdPlayer, Player
from agents.loops.training import CURVE_SLOTS, FINAL_SLOTS
from agents.tabular import TABULAR
from macgym import InputError, Law, Scenario, evaluate, unit_deadline_law
from macgym.errors import require_count, unknown
from macgym.law import count_outages
from macgym.limits import check_slots
from macgym.scenario import ScenarioLike
from macgym.scoring.evaluation import count_late

ONLINE_AGENTS = (*TABULAR, DD)
LAWS = ("fixed", "learned")
#: The memory, in slots, of learners in a run with a switch, unless the user sets one.
SWITCH_MEMORY = 2000


@dataclass(frozen=True)
class OnlineSettings:
    """How an online run is played.

    Args:
        agent: "post-decision", "plug-in", "q-learning" or "dd".
        law: "fixed" gives the learners the grid's optimal law; with "learned" they agree on one.
        slots: The length: by default 20,000, or with `replay` that of the longest trace.
        seed: Fixes the draws and any exploration.
        replay: Play the traces in order.
        switch_to: A scenario whose statistics hold from slot `switch_at` on.
        switch_at: That slot.
        memory: Learners forget after about this many slots: by default 2,000 with a switch, and
            otherwise never.
        exchange_every: The longest wait between updates of a learned law.
        beta: DD's.
    """

    agent: str = "post-decision"
    law: str = "fixed"
    slots: int | None = None
    seed: int = 0
    replay: bool = False
    switch_to: ScenarioLike | None = None
    switch_at: int | None = None
    memory: int | None = None
    exchange_every: int = 500
    beta: float = 0.99


@dataclass(frozen=True)
class OnlinePoint:
    """The score of the current schedulers and law, and the regret so far.

    Args:
        slot: The slots played.
        power: Their long-run weighted sum-power, under the statistics of the last slot.
        optimum: The least that was found on the grid for those statistics.
        gap: `power / optimum - 1`.
        exact: Whether `power` comes from the Markov chain, and not from a simulation.
        ci95: The half-width of its 95% interval: 0 if exact, and inf if none can be given.
        regret: All that was spent beyond what the optimal scheme spends on the same draws.
        proved: Whether `optimum` is proved to be the grid's.
        lower_bound: What no scheme on the grid is below.
    """

    slot: int
    power: float
    optimum: float
    gap: float
    exact: bool
    ci95: float
    regret: float
    proved: bool = True
    lower_bound: float | None = None


@dataclass(frozen=True)
class OnlineResult:
    """What an online run learned and spent.

    Args:
        curve: The scores over time; the last is the final one.
        law: The law at the end.
        average_power: The weighted sum-power spent per slot along this run.
        average_ci95: The half-width of its 95% interval, or inf if none can be given.
        optimal_average_power: What the grid's optimal scheme spends on the same draws.
        outages: The slots in outage.
        late: The bits that missed their deadline.
        exchanges: How often the terminals agreed on a new law.
        memory: The slots after which the learners forgot, if they did.
    """

    curve: list[OnlinePoint]
    law: Law
    average_power: float
    average_ci95: float
    optimal_average_power: float
    outages: int
    late: float
    exchanges: int
    memory: int | None

    @property
    def proved(self) -> bool:
        """Whether every optimum that the gaps and the regret refer to is proved."""
        return all(point.proved for point in self.curve)


def run_online(
    scenario: ScenarioLike,
    settings: OnlineSettings | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> OnlineResult:
    """Play one run on the grid.

    The learners know the possible arrivals and gains, and which are chains, but no probability.
    A fixed law comes from the solver.

    Args:
        scenario: A `Scenario`, a built-in name or a path.
        settings: Who plays, and for how long.
        progress: Called with the slots played and the slots in all.

    Returns:
        The scores over time, and what was spent.

    Raises:
        InputError: For a setting that cannot be used.
        LimitError: If the scenario is past the grid solver's limits.
    """
    return _OnlineRun(Scenario.load(scenario), settings or OnlineSettings()).play(progress)


class _OnlineRun:
    def __init__(self, scenario: Scenario, settings: OnlineSettings) -> None:
        self.settings = settings
        default = scenario.replay_length() if settings.replay else 20_000
        self.slots = default if settings.slots is None else settings.slots
        _check(settings, self.slots, len(scenario))
        scenarios, ends = [scenario], [self.slots]
        if settings.switch_to is not None and settings.switch_at:
            scenarios, ends = (
                [scenario, Scenario.load(settings.switch_to)],
                [settings.switch_at, self.slots],
            )
        self.phases = Phases(scenarios, ends)
        self.known = self.phases.known
        self.memory = settings.memory or (SWITCH_MEMORY if settings.switch_at else None)
        self.law: Law = (
            self.phases.at(0).law if settings.law == "fixed" else unit_deadline_law(self.known)
        )
        self.players = [self._player(index) for index in range(len(scenario))]
        self.paths = self.phases.draw(settings.seed, settings.replay)

    def _player(self, index: int) -> Player:
        terminal = self.known.terminals[index]
        if self.settings.agent == DD:
            return DdPlayer(terminal, index, self.law, self.settings.beta)
        memory = {"memory": self.memory} if self.memory else {}
        return TABULAR[self.settings.agent](terminal, index, self.law, **memory)

    def _scored_slots(self) -> set[int]:
        """Enough for a smooth curve on a log or a linear axis, and both sides of a switch."""
        spread = [*np.geomspace(1, self.slots, 60), *np.linspace(0, self.slots, 41), self.slots]
        switch = self.settings.switch_at
        return {*map(int, spread), *([switch, switch + 1] if switch else [])} - {0}

    def play(self, progress: Callable[[int, int], None] | None) -> OnlineResult:
        settings, slots = self.settings, self.slots
        exchanges = (
            exchange_slots(slots, settings.exchange_every) if settings.law == "learned" else set()
        )
        scored, optimal = self._scored_slots(), self.phases.optimal_powers(self.paths)
        generator = np.random.default_rng([settings.seed, 0, 2])
        rates, spent = np.empty((len(self.players), slots)), np.empty(slots)
        curve, outages, regret, start = [], 0, 0.0, 0
        for end in sorted(scored | exchanges):
            paths = [path[start:end] for path in self.paths]
            sent = np.array(
                [each.play(path, generator) for each, path in zip(self.players, paths, strict=True)]
            )
            received, spent[start:end] = self.phases.price(paths, sent, self.law)
            rates[:, start:end], outages = sent, outages + count_outages(sent, received)
            regret += float(np.sum(spent[start:end] - optimal[start:end]))
            if end in exchanges:
                past = [path[:end] for path in self.paths]
                self._set_law(
                    law_from_exchange(self.known, self.players, past, rates[:, :end], self.memory)
                )
            if end in scored:
                curve.append(self._score(end, regret))
            if end == settings.switch_at and settings.law == "fixed":
                self._set_law(self.phases.at(end).law)
            if progress:
                progress(end, slots)
            start = end
        return OnlineResult(
            curve=curve,
            law=self.law,
            average_power=float(spent.mean()),
            average_ci95=self.phases.interval(self.paths, spent),
            optimal_average_power=float(optimal.mean()),
            outages=outages,
            late=count_late(self.known, self.paths, rates),
            exchanges=len(exchanges),
            memory=self.memory,
        )

    def _set_law(self, law: Law) -> None:
        self.law = law
        for player in self.players:
            player.set_law(law)

    def _score(self, slot: int, regret: float) -> OnlinePoint:
        optimum = self.phases.at(slot - 1).optimum
        schedulers = [player.scheduler() for player in self.players]
        length = FINAL_SLOTS if slot == self.slots else CURVE_SLOTS
        score = evaluate(optimum.scenario, schedulers, self.law, slots=length)
        return OnlinePoint(
            slot=slot,
            power=score.power,
            optimum=optimum.power,
            gap=optimum.gap(score.power),
            exact=score.exact,
            ci95=score.ci95,
            regret=regret,
            proved=optimum.proved,
            lower_bound=optimum.lower_bound,
        )


def _check(settings: OnlineSettings, slots: int, terminals: int) -> None:
    if settings.agent not in ONLINE_AGENTS:
        raise unknown("online agent", settings.agent, ONLINE_AGENTS)
    if settings.law not in LAWS:
        raise unknown("law", settings.law, LAWS)
    check_slots(slots, terminals)
    require_count("`exchange_every`", settings.exchange_every)
    if settings.memory is not None:
        require_count("memory", settings.memory, least=2)
    if (settings.switch_to is None) != (settings.switch_at is None):
        raise InputError("`switch_to` and `switch_at` go together")
    if settings.switch_at is not None and not 0 < settings.switch_at < slots:
        raise InputError(
            f"`switch_at` must lie inside the run of {slots} slots, not {settings.switch_at}"
        )
