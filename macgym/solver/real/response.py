"""One terminal's best scheduler at real rates, under a given law."""

from dataclasses import dataclass

from macgym.errors import InputError
from macgym.law import Law
from macgym.scenario import Scenario, ScenarioLike
from macgym.solver.real.process import LatticeProcess
from macgym.solver.real.scheduler import RealScheduler
from macgym.solver.real.search import MAX_STATES, check_states


@dataclass(frozen=True, eq=False)
class RealResponse:
    """A terminal's best answer to a law at real rates, in unweighted transmit power.

    Args:
        scheduler: It takes any real buffer and gain.
        power: Its exact average power.
        lower_bound: No scheduler spends less under this law.
    """

    scheduler: RealScheduler
    power: float
    lower_bound: float


def real_response(
    scenario: ScenarioLike, terminal: int, law: Law, tolerance: float = 5e-4
) -> RealResponse:
    """The best scheduler at real rates for one terminal under a law.

    Args:
        scenario: A `Scenario`, a built-in name or a path.
        terminal: Which terminal, counted from 0.
        law: Any law for the scenario.
        tolerance: The lattice is made finer until `power / lower_bound - 1` is this small, or
            until it would be too large.

    Returns:
        The scheduler, its power and the lower bound.

    Raises:
        InputError: The law or the terminal does not fit the scenario.
        LimitError: The terminal has too many states, or its powers overflow.
    """
    scenario = Scenario.load(scenario)
    own = scenario.terminal(terminal)
    if not tolerance > 0:
        raise InputError(f"the tolerance must be positive, not {tolerance!r}")
    law.check(scenario)
    law.check_finite(scenario, terminal, own.arrivals.largest)
    check_states([own], f"{scenario.source}: terminal {terminal}")
    process, curve = LatticeProcess(own, MAX_STATES), law.curves[terminal]
    precision, bound = min(tolerance / 100, 1e-5), 0.0
    best = answer = process.answer(curve, precision)
    while True:
        best = min(best, answer, key=lambda each: each.power)
        bound = max(bound, answer.floor(curve))
        if best.power > bound * (1 + tolerance):
            bound = max(bound, process.answer_rounded(curve, precision).floor(curve))
        if best.power <= bound * (1 + tolerance) or not process.refine():
            return RealResponse(RealScheduler(own, curve, best), best.power, min(bound, best.power))
        answer = process.answer(curve, precision)
