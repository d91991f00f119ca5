"""Every reference scheme behind one interface: a name in, schedulers and a law out."""

import math
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from baselines import tdma, tuning
from baselines.centralized import Centralized
from baselines.fixed_shares import best_fixed_shares
from baselines.simple import Immediate, Robust, Spread
from macgym import (
    Law,
    LimitError,
    Scenario,
    Scheduler,
    Solution,
    TdmaLaw,
    Usage,
    evaluate,
    limits,
    solve,
    tdma_law,
)
from macgym.errors import unknown
from macgym.law import Pricing, best_stack
from macgym.scenario import ScenarioLike
from macgym.scheduling.dd import check_beta
from macgym.scheduling.offline import Offline
from macgym.scoring.yardstick import KnownScheme
from macgym.solver import RealSolution, real_reachable, real_response
from macgym.solver.real.rules import listed
from macgym.solver.real.search import QUICK_STATES, first_states
from macgym.solver.real.simulated import Tuned, tune

#: Gives schedulers that were learned under a fixed law, and that law with their prices.
Learner = Callable[[Law], KnownScheme]

#: The rows at real rates that stand for the grid's, where readings or radios leave no grid.
REAL_FORMS = {name: f"real-{name}" for name in ("tdma-equal", "tdma-best", "centralized")}

LEARNED = "best found: learned, not proved optimal"

_SHARE_TOLERANCE = 2e-3
#: A law fitted to readings flatters itself on them, so it must win by this much.
_CLEAR_GAIN = 0.01


@dataclass(frozen=True)
class Scheme:
    """A scheduler for each terminal and the law that prices them.

    Args:
        schedulers: One for each terminal.
        law: What prices their rates.
        bound: Whether it uses knowledge that no real terminal has.
        note: What was tuned.
        predicted: For a scheme that comes from a model, its power under that model.
    """

    schedulers: Sequence[Scheduler]
    law: Pricing
    bound: bool = False
    note: str = ""
    predicted: float | None = None


@dataclass(frozen=True)
class _Request:
    scenario: Scenario
    beta: float | None
    seed: int
    solution: Solution | None
    raw: bool
    reference: KnownScheme | None
    learn: Learner | None

    def on_grid(self) -> Scenario:
        if self.raw:
            raise LimitError("its tables are for the grid, and raw readings lie off it")
        limits.check_solvable(self.scenario)
        return self.scenario

    def optimum(self) -> Solution:
        return self.solution or solve(self.on_grid(), interruptible=False)

    def real_optimum(self) -> RealSolution:
        if not real_reachable(self.scenario):
            raise LimitError("there are too many states or terminals for the real-rate solver")
        return solve(self.scenario, rates="real", interruptible=False)

    def best_known(self) -> tuple[KnownScheme | RealSolution | Tuned, str]:
        """The best scheme at real rates that is to be had, and its row."""
        if self.reference or real_reachable(self.scenario):
            return self.reference or self.real_optimum(), "real-optimal"
        return self.tuned("dd"), "dd"

    def tuned(self, rule: str | Sequence[Scheduler], law: Law | None = None) -> Tuned:
        slots, beta = tuning.TUNING_SLOTS, self.beta
        return tune(
            self.scenario, rule, law=law, beta=beta, seed=self.seed, raw=self.raw, slots=slots
        )

    def tdma(self, shares: Sequence[float] | None = None) -> TdmaLaw:
        """It prices the sizes of both views, and with `raw` any reading at all."""
        terminals = self.scenario.terminals
        tops = [math.inf if self.raw else max(t.max_rate, t.stated.max_rate) for t in terminals]
        law = TdmaLaw(shares or [1 / len(tops)] * len(tops), tops).on(self.scenario)
        for index, terminal in enumerate(terminals):
            law.check_finite(self.scenario, index, terminal.stated.arrivals.largest)
        return law

    @property
    def answerable(self) -> bool:
        """Whether the solver finds each terminal's best answer to a law in its stride."""
        return first_states(self.scenario.stated.terminals) <= QUICK_STATES


def _solved(solution: Solution | RealSolution) -> Scheme:
    return Scheme(solution.schedulers, solution.law, predicted=solution.power)


def _real_optimal(request: _Request) -> Scheme:
    """The solver's law has its kinks at the model's levels, and raw readings fall between them.

    So on raw readings a law sorted for what was really sent takes its place, if clearly better.
    """
    if request.reference and not real_reachable(request.scenario):
        return Scheme(*request.reference, note=LEARNED)
    solved = _solved(request.real_optimum())
    if not request.raw or request.scenario.has_radios:
        return solved
    scenario, seed = request.scenario, request.seed
    law = tuning.raw_law(scenario, solved.schedulers, seed)
    refitted = _answering(scenario, law, "law refitted to the readings")
    paths = tuning.tuning_paths(scenario, seed, raw=True)
    own, other = (
        evaluate(scenario, each.schedulers, each.law, paths=paths).power
        for each in (solved, refitted)
    )
    return refitted if other < own * (1 - _CLEAR_GAIN) else solved


def _answering(scenario: Scenario, law: Law, note: str) -> Scheme:
    """Each terminal's best scheduler at real rates under a law."""
    answers = [real_response(scenario, index, law) for index in range(len(scenario))]
    weights = [terminal.weight for terminal in scenario.terminals]
    predicted = float(np.dot(weights, [answer.power for answer in answers]))
    law = law.with_tariffs(answer.tariff for answer in answers)
    return Scheme([answer.scheduler for answer in answers], law, False, note, predicted)


def _grid_tdma(scenario: Scenario, law: TdmaLaw) -> Scheme:
    for index, terminal in enumerate(scenario.terminals):
        law.check_finite(scenario, index, terminal.arrivals.largest)
    schedulers = [response.scheduler for response in tdma.responses(scenario, law)]
    return Scheme(schedulers, law, note=f"shares {listed(law.shares, '.4g')}")


def _real_tdma(request: _Request, shares: Sequence[float] | None = None) -> Scheme:
    """Fixed shares with the best schedulers: the solver's, or else the best that are found."""
    law = request.tdma(shares)
    note = f"shares {listed(law.shares, '.1%')}" if shares else "equal shares"
    if request.answerable:
        with suppress(LimitError):  # A row that misses its limits still shows by how much.
            return _answering(request.scenario, law, note)
    elif request.learn:
        return Scheme(*request.learn(law), note=f"best found: learned; {note}")
    rules = {rule: request.tuned(rule, law) for rule in ("dd", "lyapunov")}
    rule = min(rules, key=lambda name: (bool(rules[name].missed), rules[name].cost))
    return Scheme(rules[rule].schedulers, rules[rule].law, note=f"best found: {rule}; {note}")


def _real_tdma_best(request: _Request) -> Scheme:
    terminals = request.scenario.stated.terminals
    alone = [Scenario([terminal]) for terminal in terminals]
    found: dict[Hashable, float] = {}

    def work_out(one: Scenario, share: float) -> float:
        law = TdmaLaw([share], [math.inf])
        with suppress(LimitError):
            if request.answerable:
                return one.terminals[0].weight * real_response(one, 0, law, _SHARE_TOLERANCE).cost
            slots = tuning.TUNING_SLOTS // 3
            tuned = tune(one, law=law, beta=0.999, seed=request.seed, raw=request.raw, slots=slots)
            return math.inf if tuned.missed else tuned.cost
        return math.inf

    def cost(index: int, share: float) -> float:
        if (key := (alone[index].key, share)) not in found:
            found[key] = work_out(alone[index], share)
        return found[key]

    loads = [each.arrivals.mean + each.arrivals.largest / each.deadline for each in terminals]
    return _real_tdma(request, best_fixed_shares(cost, loads).tolist())


def _heuristic(kind: type[Scheduler], request: _Request, under_tdma: bool = False) -> Scheme:
    scenario, seed = request.scenario, request.seed
    schedulers = [kind() for _ in scenario.terminals]
    for scheduler in schedulers:
        scheduler.on_grid = False
    law: Law | None = request.tdma() if under_tdma else None
    if scenario.has_radios:
        law = request.tuned(schedulers, law).law
    elif not law and request.raw:
        law = tuning.raw_law(scenario, schedulers, seed)
    elif not law and kind is Immediate:
        law = best_stack(
            tuning.widest(scenario), list(map(Usage.immediate, scenario.stated.terminals))
        )
    return Scheme(schedulers, law or tuning.fitted_law(scenario, schedulers, seed))


def _tuned(rule: str, request: _Request, under_tdma: bool = False) -> Scheme:
    tuned = request.tuned(rule, request.tdma() if under_tdma else None)
    return Scheme(tuned.schedulers, tuned.law, note=tuned.note)


def _centralized(request: _Request, on_grid: bool) -> Scheme:
    scenario = request.scenario
    best, whose = (request.optimum(), "optimal") if on_grid else request.best_known()
    note = f"bounds {whose}'s schedulers under any law"
    if all(each.deadline == 1 for each in scenario.terminals) and not scenario.has_radios:
        note = "bounds every scheme" + " on the grid" * on_grid
    return Scheme(best.schedulers, Centralized(scenario, best.law), True, note)


def _offline(request: _Request) -> Scheme:
    law: Law
    try:
        law, whose = request.optimum().law, "optimal"
    except LimitError:
        best, whose = request.best_known()
        law = best.law
    schedulers = [Offline(law, index) for index in range(len(request.scenario))]
    for scheduler in schedulers:
        scheduler.on_grid = whose == "optimal"
    prices = " and prices" * request.scenario.has_limits
    return Scheme(schedulers, law, True, f"bounds schedulers under {whose}'s law{prices}")


_BUILDERS: dict[str, Callable[[_Request], Scheme]] = {
    "real-optimal": _real_optimal,
    "optimal": lambda request: _solved(request.optimum()),
    "iteropt": lambda request: _solved(solve(request.on_grid(), "iteropt", interruptible=False)),
    "tdma-equal": lambda request: _grid_tdma(request.on_grid(), tdma_law(request.scenario)),
    "tdma-best": lambda request: _grid_tdma(request.scenario, tdma.best_shares(request.on_grid())),
    "immediate": lambda request: _heuristic(Immediate, request),
    "spread": lambda request: _heuristic(Spread, request),
    "spread+tdma": lambda request: _heuristic(Spread, request, under_tdma=True),
    "robust": lambda request: _heuristic(Robust, request),
    "robust+tdma": lambda request: _heuristic(Robust, request, under_tdma=True),
    "dd": lambda request: _tuned("dd", request),
    "dd+tdma": lambda request: _tuned("dd", request, under_tdma=True),
    "centralized": lambda request: _centralized(request, on_grid=True),
    "offline": _offline,
    "lyapunov": lambda request: _tuned("lyapunov", request),
    "lyapunov+tdma": lambda request: _tuned("lyapunov", request, under_tdma=True),
    "real-tdma-equal": _real_tdma,
    "real-tdma-best": _real_tdma_best,
    "real-centralized": lambda request: _centralized(request, on_grid=False),
}

SCHEMES = tuple(_BUILDERS)


def build(
    name: str,
    scenario: ScenarioLike,
    *,
    beta: float | None = None,
    seed: int = 0,
    solution: Solution | None = None,
    raw: bool = False,
    reference: KnownScheme | None = None,
    learn: Learner | None = None,
) -> Scheme:
    """The scheme with this name, fitted to a scenario.

    Args:
        name: One of `SCHEMES`.
        scenario: A `Scenario`, a built-in name or a path.
        beta: Fixes DD's beta, which is otherwise tuned.
        seed: Picks the tuning samples, which scoring never uses.
        solution: Stands in for the default solve in the schemes that build on the grid's optimum.
        raw: Tune on the traces' unrounded readings, and accept any others. Pass the `fitted`
            scenario of `raw_split`, so that the second halves stay unseen.
        reference: Past the solver, the schedulers and law that stand in for the optimum's, such as
            a `Yardstick`'s. Without them the bounds build on tuned DD.
        learn: Past the solver, gives the schedulers for a law of fixed shares. Without it they
            are those of DD or drift-plus-penalty, whichever does better.

    Returns:
        Its schedulers and law.

    Raises:
        InputError: The name is unknown, or `beta` is out of range.
        LimitError: The scheme needs a solver that does not reach this scenario.

    Examples:
        >>> import baselines, macgym
        >>> scheme = baselines.build("real-tdma-best", "unit-delay")
        >>> round(macgym.evaluate("unit-delay", scheme.schedulers, scheme.law).power, 2)
        108.41
    """
    if name not in _BUILDERS:
        raise unknown("scheme", name, SCHEMES)
    if beta is not None:
        check_beta(beta)
    scenario = Scenario.load(scenario)
    limits.check_scales(scenario)
    if raw or scenario.has_radios:
        name = REAL_FORMS.get(name, name)
    return _BUILDERS[name](_Request(scenario, beta, seed, solution, raw, reference, learn))
