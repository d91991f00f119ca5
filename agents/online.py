"""One unbroken run, in which the terminals learn while they pay for every slot."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from agents.exchange import exchange_slots, law_from_exchange
from agents.players import DD, DdPlayer, OptimalPlayer, Player
from agents.tabular import TABULAR
from agents.tabular.base import without_statistics
from macgym import InputError, Law, Scenario, Solution, StackLaw, evaluate, solve, unit_deadline_law
from macgym.arrays import Floats
from macgym.errors import require_count, unknown
from macgym.evaluation import batch_means_interval, count_late, score_paths
from macgym.grid import fitting_step
from macgym.limits import check_solvable
from macgym.scenario import ScenarioLike
from macgym.traffic import Path, sample_paths

ONLINE_AGENTS = (*TABULAR, DD)
LAWS = ("fixed", "learned")
#: The memory, in slots, of learners in a run with a switch, unless the user sets one.
SWITCH_MEMORY = 2000
MAX_TERMINAL_SLOTS = 100_000_000
_CURVE_SLOTS = 30_000
_FINAL_SLOTS = 1_000_000


@dataclass(frozen=True)
class OnlineSettings:
    """`slots` defaults to 20,000, or with `replay` to the longest trace.

    With `switch_to`, slots from number `switch_at` on follow that scenario's statistics.
    `exchange_every` is the longest wait between updates of a learned law, and `beta` is DD's.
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
    """After `slot` slots: the score of the current schedulers and law, and the regret so far."""

    slot: int
    power: float
    optimum: float
    gap: float
    exact: bool
    ci95: float
    regret: float


@dataclass(frozen=True)
class OnlineResult:
    """`regret` is the power spent beyond what the optimal scheme spends on the same draws.

    `average_power` and `optimal_average_power` are what the two spent per slot along this run.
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


def run_online(
    scenario: ScenarioLike,
    settings: OnlineSettings | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> OnlineResult:
    """Play one run. The learners know the possible arrivals and gains, but no probability."""
    return _OnlineRun(Scenario.load(scenario), settings or OnlineSettings()).play(progress)


class _OnlineRun:
    def __init__(self, scenario: Scenario, settings: OnlineSettings) -> None:
        self.settings = settings
        default = scenario.replay_length() if settings.replay else 20_000
        self.slots = default if settings.slots is None else settings.slots
        _check(settings, self.slots, len(scenario))
        self.phases = _phases(scenario, settings)
        versions = zip(*(phase.terminals for phase in self.phases), strict=True)
        self.known = Scenario(
            [without_statistics(*each) for each in versions], self.phases[0].step, scenario.name
        )
        check_solvable(self.known)
        self.optima = [solve(phase, interruptible=False) for phase in self.phases]
        self.optimal_laws = [_covering(optimum, self.known) for optimum in self.optima]
        self.switch_at = settings.switch_at or self.slots
        self.memory = settings.memory or (SWITCH_MEMORY if settings.switch_at else None)
        self.law: Law = (
            self.optimal_laws[0] if settings.law == "fixed" else unit_deadline_law(self.known)
        )
        self.players = [self._player(index) for index in range(len(scenario))]
        self.paths = self._paths()

    def _player(self, index: int) -> Player:
        terminal = self.known.terminals[index]
        if self.settings.agent == DD:
            return DdPlayer(terminal, index, self.law, self.settings.beta)
        memory = {"memory": self.memory} if self.memory else {}
        return TABULAR[self.settings.agent](terminal, index, self.law, **memory)

    def _paths(self) -> list[Path]:
        lengths, replay = (self.switch_at, self.slots - self.switch_at), self.settings.replay
        parts = [
            sample_paths(phase, length, self.settings.seed, replay=replay, purpose=2 + number)
            for number, (phase, length) in enumerate(zip(self.phases, lengths, strict=False))
        ]
        return [
            Path(
                np.concatenate([part.arrivals for part in own]),
                np.concatenate([part.gains for part in own]),
            )
            for own in zip(*parts, strict=True)
        ]

    def _optimal_powers(self) -> Floats:
        """What the optimal scheme of each phase spends, slot by slot, on this run's draws."""
        players = [
            OptimalPlayer(terminal, index) for index, terminal in enumerate(self.known.terminals)
        ]
        powers = []
        stretches = (slice(0, self.switch_at), slice(self.switch_at, None))
        for phase, law, stretch in zip(self.phases, self.optimal_laws, stretches, strict=False):
            paths = [path[stretch] for path in self.paths]
            rates = [each.play(phase, law, path) for each, path in zip(players, paths, strict=True)]
            powers.append(score_paths(self.known, paths, np.array(rates), law)[1])
        return np.concatenate(powers)

    def play(self, progress: Callable[[int, int], None] | None) -> OnlineResult:
        settings, slots = self.settings, self.slots
        exchanges = (
            exchange_slots(slots, settings.exchange_every) if settings.law == "learned" else set()
        )
        scored = {
            *np.geomspace(1, slots, 60).astype(int).tolist(),
            *np.linspace(0, slots, 41).astype(int).tolist(),
        }
        scored = (scored | {self.switch_at, min(self.switch_at + 1, slots), slots}) - {0}
        generator = np.random.default_rng([settings.seed, 0, 2])
        rates, spent = np.empty((len(self.players), slots)), np.empty(slots)
        optimal, curve, outages, regret, start = self._optimal_powers(), [], 0, 0.0, 0
        for end in sorted(scored | exchanges):
            paths = [path[start:end] for path in self.paths]
            sent = np.array(
                [each.play(path, generator) for each, path in zip(self.players, paths, strict=True)]
            )
            audit, spent[start:end] = score_paths(self.known, paths, sent, self.law)
            rates[:, start:end], outages = sent, outages + audit.outages
            regret += float(np.sum(spent[start:end] - optimal[start:end]))
            if end in exchanges:
                past = [path[:end] for path in self.paths]
                self._set_law(
                    law_from_exchange(self.known, self.players, past, rates[:, :end], self.memory)
                )
            if end in scored:
                curve.append(self._score(end, regret))
            if end == settings.switch_at and settings.law == "fixed":
                self._set_law(self.optimal_laws[1])
            if progress:
                progress(end, slots)
            start = end
        return OnlineResult(
            curve=curve,
            law=self.law,
            average_power=float(spent.mean()),
            average_ci95=batch_means_interval(spent),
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
        optimum = self.optima[slot > self.switch_at]
        schedulers = [player.scheduler() for player in self.players]
        length = _FINAL_SLOTS if slot == self.slots else _CURVE_SLOTS
        score = evaluate(optimum.scenario, schedulers, self.law, slots=length)
        gap = optimum.gap(score.power)
        return OnlinePoint(slot, score.power, optimum.power, gap, score.exact, score.ci95, regret)


def _check(settings: OnlineSettings, slots: int, terminals: int) -> None:
    if settings.agent not in ONLINE_AGENTS:
        raise unknown("online agent", settings.agent, ONLINE_AGENTS)
    if settings.law not in LAWS:
        raise unknown("law", settings.law, LAWS)
    require_count("slots", slots)
    require_count("exchange-every", settings.exchange_every)
    if slots * terminals > MAX_TERMINAL_SLOTS:
        raise InputError(
            f"slots: the limit for {terminals} terminals is {MAX_TERMINAL_SLOTS // terminals:,}"
        )
    if settings.memory is not None:
        require_count("memory", settings.memory, least=2)
    if (settings.switch_to is None) != (settings.switch_at is None):
        raise InputError("--switch-to and --at go together")
    if settings.switch_at is not None and not 0 < settings.switch_at < slots:
        raise InputError(f"--at must lie inside the run of {slots} slots, not {settings.switch_at}")


def _phases(first: Scenario, settings: OnlineSettings) -> list[Scenario]:
    """The scenario before and after any switch, on a grid that fits both."""
    if settings.switch_to is None:
        return [first]
    second = Scenario.load(settings.switch_to)
    shapes = [
        [(each.deadline, each.weight) for each in phase.terminals] for phase in (first, second)
    ]
    if shapes[0] != shapes[1]:
        raise InputError(
            f"a switch changes only arrivals and gains, but the terminals' (deadline, weight) are "
            f"{shapes[0]} in {first.name} and {shapes[1]} in {second.name}"
        )
    step = float(fitting_step([first.step, second.step], min(first.step, second.step)))
    return [first.with_step(step), second.with_step(step)]


def _covering(optimum: Solution, known: Scenario) -> StackLaw:
    """The optimal law, with layers on top for rates that only the other phase can need."""
    owners, thicknesses = optimum.law.owners.tolist(), optimum.law.thicknesses.tolist()
    for index, (own, widest) in enumerate(
        zip(optimum.scenario.terminals, known.terminals, strict=True)
    ):
        if widest.max_units > own.max_units:
            owners.append(index)
            thicknesses.append(widest.max_rate - own.max_rate)
    return StackLaw(owners, thicknesses, len(known))
