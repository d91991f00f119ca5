"""Every reference scheme behind one interface: a name in, schedulers and a law out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from baselines import tdma, tuning
from baselines.centralized import Centralized
from baselines.simple import Immediate, Robust, Spread
from macgym import Scenario, Scheduler, Solution, TdmaLaw, solve, tdma_law, unit_deadline_law
from macgym.errors import unknown
from macgym.law import Pricing
from macgym.scenario import ScenarioLike
from macgym.scheduling.offline import Offline


@dataclass(frozen=True)
class Scheme:
    """A scheduler for each terminal and the law that prices them.

    A `bound` uses knowledge that no real terminal has. `note` tells what was tuned.
    """

    schedulers: Sequence[Scheduler]
    law: Pricing
    bound: bool = False
    note: str = ""


@dataclass(frozen=True)
class _Request:
    scenario: Scenario
    beta: float | None
    seed: int
    solution: Solution | None

    def optimum(self) -> Solution:
        return self.solution or solve(self.scenario, interruptible=False)


def _solved(solution: Solution) -> Scheme:
    return Scheme(solution.schedulers, solution.law)


def _time_division(scenario: Scenario, law: TdmaLaw) -> Scheme:
    schedulers = [response.scheduler for response in tdma.responses(scenario, law)]
    shares = ", ".join(f"{share:.4g}" for share in law.shares[:4])
    return Scheme(schedulers, law, note=f"shares {shares}{', ...' if len(law.shares) > 4 else ''}")


def _equal_tdma(scenario: Scenario) -> TdmaLaw:
    law = tdma_law(scenario)
    for index, terminal in enumerate(scenario.terminals):
        law.check_finite(scenario, index, terminal.arrivals.largest)
    return law


def _heuristic(kind: type[Scheduler], request: _Request, under_tdma: bool) -> Scheme:
    scenario = request.scenario
    schedulers = [kind() for _ in scenario.terminals]
    if under_tdma:
        return Scheme(schedulers, _equal_tdma(scenario))
    return Scheme(schedulers, tuning.fitted_law(scenario, schedulers, request.seed))


def _dd(request: _Request, under_tdma: bool) -> Scheme:
    fixed = _equal_tdma(request.scenario) if under_tdma else None
    law, beta = tuning.tune_dd(request.scenario, fixed, request.beta, request.seed)
    return Scheme(tuning.dd_schedulers(law, beta), law, note=f"beta {beta:g}")


def _centralized(request: _Request) -> Scheme:
    at_once = all(terminal.deadline == 1 for terminal in request.scenario.terminals)
    note = "bounds every scheme" if at_once else "bounds the optimal schedulers"
    return Scheme(request.optimum().schedulers, Centralized(request.scenario), True, note)


def _offline(request: _Request) -> Scheme:
    law = request.optimum().law
    schedulers = [Offline(law, index) for index in range(len(request.scenario))]
    return Scheme(schedulers, law, True, "bounds the optimal law")


_BUILDERS: dict[str, Callable[[_Request], Scheme]] = {
    "optimal": lambda request: _solved(request.optimum()),
    "iteropt": lambda request: _solved(solve(request.scenario, "iteropt", interruptible=False)),
    "tdma-equal": lambda request: _time_division(request.scenario, _equal_tdma(request.scenario)),
    "tdma-best": lambda request: _time_division(
        request.scenario, tdma.best_shares(request.scenario)
    ),
    "immediate": lambda request: Scheme(
        [Immediate()] * len(request.scenario), unit_deadline_law(request.scenario)
    ),
    "spread": lambda request: _heuristic(Spread, request, under_tdma=False),
    "spread+tdma": lambda request: _heuristic(Spread, request, under_tdma=True),
    "robust": lambda request: _heuristic(Robust, request, under_tdma=False),
    "robust+tdma": lambda request: _heuristic(Robust, request, under_tdma=True),
    "dd": lambda request: _dd(request, under_tdma=False),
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
) -> Scheme:
    """The scheme with this name, fitted to a scenario.

    `beta` fixes DD's, `seed` picks the tuning samples, and `solution` stands in for the default
    solve in the schemes that build on the optimum.
    """
    if name not in _BUILDERS:
        raise unknown("scheme", name, SCHEMES)
    return _BUILDERS[name](_Request(Scenario.load(scenario), beta, seed, solution))
