"""The flags of `macgym solve`."""

from typing import Annotated

from macgym_lab.cli.options import (
    OUTPUT,
    PROBLEM,
    SOLVER,
    Json,
    ScenarioName,
    Step,
    TimeLimit,
    option,
)


def solve(
    scenario: ScenarioName,
    rates: Annotated[
        str, option(PROBLEM, "grid|real", "The optimum on the rate grid, or over all real rates.")
    ] = "grid",
    step: Step = None,
    method: Annotated[
        str, option(SOLVER, "optimal|iteropt", "On the grid: search all laws, or only alternate.")
    ] = "optimal",
    discount: Annotated[
        float | None,
        option(SOLVER, "FACTOR", "On the grid: use discounted VIA; scores stay averages."),
    ] = None,
    tolerance: Annotated[
        float | None,
        option(
            SOLVER,
            "FRACTION",
            "At real rates: stop once the power is this close to the lower bound. Default: 0.001.",
        ),
    ] = None,
    time_limit: TimeLimit = None,
    rows: Annotated[
        int, option(OUTPUT, "N", "Show at most this many rows of each scheduler.", min=0)
    ] = 16,
    json: Json = False,
) -> None:
    """Compute the best law and schedulers. Ctrl-C gives the best so far."""
    from macgym_lab.commands.solve import run

    run(scenario, method, step, time_limit, discount, rows, json, rates, tolerance)
