"""macgym solve"""

from dataclasses import asdict
from typing import Any

from macgym import LimitError, Scenario, Solution, estimate, solve
from macgym.solver import RealSolution, real_reachable
from macgym_lab import describe
from macgym_lab.commands.inputs import load_scenario
from macgym_lab.output.console import emit, progress_bar, show
from macgym_lab.output.tables import Table, dbm_text, facts

_STOPPED = {
    "work": "The search used up its fixed amount of work; --time-limit searches longer.",
    "time": "The time limit ended the search. This is the best so far.",
    "interrupt": "Interrupted. This is the best so far.",
    "size": "Closing the gap would take more states than the solver's limit.",
}


def run(
    name: str,
    method: str,
    step: str | None,
    time_limit: float | None,
    discount: float | None,
    rows: int,
    as_json: bool,
    rates: str = "grid",
    tolerance: float | None = None,
) -> None:
    """Solve and print the result. The arguments are the command's options."""
    scenario = load_scenario(name, step, as_json)
    options: dict[str, Any] = {"rates": rates, "tolerance": tolerance, "discount": discount}
    with progress_bar("solving") as update:
        try:
            solution = solve(
                scenario,
                method,
                time_limit=time_limit,
                progress=lambda stage, power, bound: update(
                    0, None, f"{stage}, {bound:.7g} to {power:.7g}"
                ),
                **options,
            )
        except LimitError as error:
            if rates == "grid" and real_reachable(scenario):
                raise LimitError(f"{error} Or use --rates real, which needs no grid.") from None
            raise
    if as_json:
        emit(_as_dict(solution))
        return
    on_grid = isinstance(solution, Solution)
    for table in _grid_tables(solution, rows) if on_grid else _real_tables(solution, rows):
        show(table)


def _watts(scenario: Scenario, power: float) -> float | None:
    return scenario.link.watts(power) if scenario.link else None


def _power_text(scenario: Scenario, power: float, digits: int) -> str:
    watts = _watts(scenario, power)
    return f"{power:.{digits}g}" + (f" ({dbm_text(watts)} dBm, {watts:.4g} W)" if watts else "")


def _why_stopped(solution: Solution | RealSolution) -> list[str]:
    reason = None if solution.proved else _STOPPED.get(solution.stopped)
    return [reason] if reason else []


def _grid_tables(solution: Solution, rows: int) -> list[Table]:
    scenario = solution.scenario
    entries = {
        "power": _power_text(scenario, solution.power, 10),
        "lower bound": f"{solution.lower_bound:.10g}",
        "proved": f"{'yes' if solution.proved else 'no'}, for the grid of step {scenario.step:g}",
        "IterOpt": " > ".join(f"{power:.7g}" for power in solution.history),
        "states": f"{estimate(scenario).states:,.0f}",
    }
    notes = [*_why_stopped(solution), "--rates real finds the optimum over all real rates."]
    return [
        facts(f"{scenario.name}: {solution.method} on the grid", entries, notes),
        describe.layers_table(solution.law),
        *(
            describe.scheduler_table(scheduler, index, rows)
            for index, scheduler in enumerate(solution.schedulers if rows else ())
        ),
    ]


def _real_tables(solution: RealSolution, rows: int) -> list[Table]:
    scenario = solution.scenario
    within = "within" if solution.proved else "short of"
    entries = {
        "power": _power_text(scenario, solution.power, 7),
        "lower bound": _power_text(scenario, solution.lower_bound, 7),
        "max gap": f"{100 * solution.max_gap:.3g}%, {within} the tolerance of "
        f"{100 * solution.tolerance:g}%",
        "rounds": str(solution.rounds),
    }
    notes = [
        "These schedulers and this law spend that power. No scheme, at any rates and under any "
        "law free of outage, spends less than the lower bound.",
        *_why_stopped(solution),
    ]
    samples = describe.sample_play(scenario, solution.schedulers)
    kind = "optimal" if solution.proved else "best found"
    return [
        facts(f"{scenario.name}: {kind} at real rates", entries, notes),
        describe.shares_table(solution.law, describe.height_in_use(solution.law, samples)),
        *(
            describe.sampled_rates_table(sample, index, rows)
            for index, sample in enumerate(samples if rows else ())
        ),
    ]


def _as_dict(solution: Solution | RealSolution) -> dict[str, Any]:
    scenario = solution.scenario
    if isinstance(solution, Solution):
        own: dict[str, Any] = {
            "rates": "grid",
            "method": solution.method,
            "step": scenario.step,
            "history": solution.history,
            "states": int(estimate(scenario).states),
            "layers": [layer._asdict() for layer in solution.law.layers],
        }
    else:
        own = {
            "rates": "real",
            "max_gap": solution.max_gap,
            "tolerance": solution.tolerance,
            "rounds": solution.rounds,
            "law": solution.law.to_dict(),
        }
    return {
        "scenario": scenario.name,
        "power": solution.power,
        "watts": _watts(scenario, solution.power),
        "lower_bound": solution.lower_bound,
        "proved": solution.proved,
        "stopped": solution.stopped,
        **own,
        "traces": [
            {"terminal": index, "key": key, **asdict(report)}
            for index, terminal in enumerate(scenario.terminals)
            for key, report in terminal.trace_reports().items()
        ],
        "notes": scenario.notes,
    }
