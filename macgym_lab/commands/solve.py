"""macgym solve"""

from dataclasses import asdict
from typing import Any

from macgym import Solution, estimate, solve
from macgym_lab.commands.inputs import load_scenario
from macgym_lab.console import emit, progress_bar, show
from macgym_lab.describe import layers_table, scheduler_table
from macgym_lab.tables import Table, facts

_STOPPED = {
    "work": "The search used up its fixed amount of work; --time-limit searches longer.",
    "time": "The time limit ended the search. This is the best so far.",
    "interrupt": "Interrupted. This is the best so far.",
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
    scenario = load_scenario(name, step, as_json)
    with progress_bar("solving") as update:
        solution = solve(
            scenario,
            method,
            time_limit=time_limit,
            discount=discount,
            progress=lambda stage, power, bound: update(
                0, None, f"{stage}, {bound:.7g} to {power:.7g}"
            ),
        )
    if as_json:
        emit(_as_dict(solution))
        return
    show(_summary(solution))
    show(layers_table(solution.law))
    for index, scheduler in enumerate(solution.schedulers if rows else ()):
        show(scheduler_table(scheduler, index, rows))


def _summary(solution: Solution) -> Table:
    scenario = solution.scenario
    entries = {
        "power": f"{solution.power:.10g}",
        "lower bound": f"{solution.lower_bound:.10g}",
        "proved": f"{'yes' if solution.proved else 'no'}, for the grid of step {scenario.step:g}",
        "IterOpt": " > ".join(f"{power:.7g}" for power in solution.history),
        "states": f"{estimate(scenario).states:,.0f}",
    }
    stopped = None if solution.proved else _STOPPED.get(solution.stopped)
    return facts(f"{scenario.name}: {solution.method}", entries, [stopped] if stopped else [])


def _as_dict(solution: Solution) -> dict[str, Any]:
    scenario = solution.scenario
    return {
        "scenario": scenario.name,
        "method": solution.method,
        "step": scenario.step,
        "power": solution.power,
        "lower_bound": solution.lower_bound,
        "proved": solution.proved,
        "stopped": solution.stopped,
        "history": solution.history,
        "states": int(estimate(scenario).states),
        "layers": [layer._asdict() for layer in solution.law.layers],
        "traces": [
            {"terminal": index, "key": key, **asdict(report)}
            for index, terminal in enumerate(scenario.terminals)
            for key, report in terminal.trace_reports().items()
        ],
        "notes": scenario.notes,
    }
