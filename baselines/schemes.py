"""Every reference scheme behind one interface: a name in, schedulers and a law out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from baselines import tdma, tuning
from baselines.centralized import Centralized
from baselines.simple import Immediate, Robust, Spread
from macgym import (
    Law,
    LimitError,
    Scenario,
    Scheduler,
    SharedLaw,
    Solution,
    TdmaLaw,
    evaluate,
    limits,
    solve,
    tdma_law,
    unit_deadline_law,
)
from macgym.errors import unknown
from macgym.law import Pricing
from macgym.scenario import ScenarioLike
from macgym.scheduling.dd import check_beta
from macgym.scheduling.offline import Offline
from macgym.solver import RealSolution, real_reachable, real_response
from macgym.solver.real.simulated import tune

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

    def on_grid(self) -> Scenario:
        if self.raw:
            raise LimitError("its tables are for the grid, and raw readings lie off it")
        limits.check_solvable(self.scenario)
        return self.scenario

    def at_real_rates(self) -> Scenario:
        if not real_reachable(self.scenario):
            raise LimitError("there are too many states or terminals for the real-rate solver")
        return self.scenario

    def optimum(self) -> Solution:
        return self.solution or solve(self.on_grid(), interruptible=False)

    def real_optimum(self) -> RealSolution:
        return solve(self.at_real_rates(), rates="real", interruptible=False)

    def yardstick(self) -> Solution | RealSolution:
        """What the bounds build on: the grid's optimum, which raw readings do not have."""
        return self.real_optimum() if self.raw else self.optimum()

    def equal_tdma(self) -> Law:
        count = len(self.scenario)
        if self.raw:  # The same law, with a price for readings above any that were seen.
            return SharedLaw([np.full(count, 1 / count)], 1)
        law = tdma_law(self.scenario)
        for index, terminal in enumerate(self.scenario.terminals):
            law.check_finite(self.scenario, index, terminal.arrivals.largest)
        return law


def _solved(solution: Solution | RealSolution) -> Scheme:
    return Scheme(solution.schedulers, solution.law, predicted=solution.power)


def _real_optimal(request: _Request) -> Scheme:
    """The solver's law has its kinks at the model's levels, and raw readings fall between them.

    So on raw readings a law sorted for what was really sent takes its place, if clearly better.
    """
    solved = _solved(request.real_optimum())
    if not request.raw:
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
    return Scheme([answer.scheduler for answer in answers], law, False, note, predicted)


def _time_division(scenario: Scenario, law: TdmaLaw) -> Scheme:
    schedulers = [response.scheduler for response in tdma.responses(scenario, law)]
    shares = ", ".join(f"{share:.4g}" for share in law.shares[:4])
    return Scheme(schedulers, law, note=f"shares {shares}{', ...' if len(law.shares) > 4 else ''}")


def _tdma_equal(request: _Request) -> Scheme:
    law = request.equal_tdma()
    if isinstance(law, TdmaLaw):
        return _time_division(request.on_grid(), law)
    return _answering(request.at_real_rates(), law, "real rates")


def _heuristic(kind: type[Scheduler], request: _Request, under_tdma: bool = False) -> Scheme:
    scenario = request.scenario
    schedulers = [kind() for _ in scenario.terminals]
    if under_tdma:
        return Scheme(schedulers, request.equal_tdma())
    if request.raw:
        return Scheme(schedulers, tuning.raw_law(scenario, schedulers, request.seed))
    if kind is Immediate:
        return Scheme(schedulers, unit_deadline_law(scenario))
    return Scheme(schedulers, tuning.fitted_law(scenario, schedulers, request.seed))


def _dd(request: _Request, under_tdma: bool = False) -> Scheme:
    fixed = request.equal_tdma() if under_tdma else None
    tuned = tune(
        request.scenario,
        law=fixed,
        beta=request.beta,
        seed=request.seed,
        raw=request.raw,
        slots=tuning.TUNING_SLOTS,
    )
    return Scheme(tuned.schedulers, tuned.law, note=tuned.note)


def _centralized(request: _Request) -> Scheme:
    at_once = all(terminal.deadline == 1 for terminal in request.scenario.terminals)
    whose = "real-optimal" if request.raw else "grid's optimal"
    note = "bounds every scheme" if at_once else f"bounds the {whose} schedulers"
    return Scheme(request.yardstick().schedulers, Centralized(request.scenario), True, note)


def _offline(request: _Request) -> Scheme:
    law, whose = request.yardstick().law, "real-optimal" if request.raw else "grid's optimal"
    schedulers = [Offline(law, index) for index in range(len(request.scenario))]
    return Scheme(schedulers, law, True, f"bounds the {whose} law")


_BUILDERS: dict[str, Callable[[_Request], Scheme]] = {
    "real-optimal": _real_optimal,
    "optimal": lambda request: _solved(request.optimum()),
    "iteropt": lambda request: _solved(solve(request.on_grid(), "iteropt", interruptible=False)),
    "tdma-equal": _tdma_equal,
    "tdma-best": lambda request: _time_division(
        request.scenario, tdma.best_shares(request.on_grid())
    ),
    "immediate": lambda request: _heuristic(Immediate, request),
    "spread": lambda request: _heuristic(Spread, request),
    "spread+tdma": lambda request: _heuristic(Spread, request, under_tdma=True),
    "robust": lambda request: _heuristic(Robust, request),
    "robust+tdma": lambda request: _heuristic(Robust, request, under_tdma=True),
    "dd": _dd,
    "dd+tdma": lambda request: _dd(request, under_tdma=True),
    "centralized": _centralized,
    "offline": _offline,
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

    Returns:
        Its schedulers and law.

    Raises:
        InputError: The name is unknown, or `beta` is out of range.
        LimitError: The scheme needs a solver that does not reach this scenario.
    """
    if name not in _BUILDERS:
        raise unknown("scheme", name, SCHEMES)
    if beta is not None:
        check_beta(beta)
    scenario = Scenario.load(scenario)
    limits.check_scales(scenario)
    return _BUILDERS[name](_Request(scenario, beta, seed, solution, raw))
