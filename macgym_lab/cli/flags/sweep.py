"""The flags of `macgym sweep`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from macgym_lab.clashes import require_own
from macgym_lab.cli.options import (
    AGENT_LIST,
    LEARNING,
    OUTPUT,
    Bound,
    Cluster,
    Json,
    Overrides,
    Rates,
    Raw,
    Refit,
    Seed,
    SeedCount,
    Steps,
    Workers,
    given,
    option,
)


def sweep(
    scenarios: Annotated[
        list[str], Argument(metavar="SCENARIO...", help="Built-in names or files.")
    ],
    *,
    rates: Rates = None,
    raw: Raw = False,
    agent: Annotated[
        list[str] | None,
        option(LEARNING, "NAME", f"One of {AGENT_LIST}; repeatable. Default: ppo."),
    ] = None,
    steps: Steps = None,
    refit: Refit = False,
    overrides: Overrides = None,
    bound: Bound = "foresight",
    seed: Seed = 0,
    seeds: SeedCount = 5,
    scheduler: Cluster = None,
    workers: Workers = None,
    out: Annotated[Path, option(OUTPUT, "DIR", "Results go here; a second call resumes.")],
    json: Json = False,
) -> None:
    """Train scenarios × agents × seeds on Dask."""
    require_own("agents", "baselines")
    from macgym_lab.commands.sweep import run

    learning = (agent or ["ppo"], seed, seeds, steps, refit, overrides or [])
    run(scenarios, *learning, out, scheduler, workers, json, bound, **given(rates=rates, raw=raw))
