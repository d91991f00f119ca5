"""The command's arguments. Everything heavy is imported late, so that --help is instant."""

import sys
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from macgym_lab.clashes import require_own
from macgym_lab.cli.help import GroupedApp, GroupedCommand
from macgym_lab.cli.options import (
    AGENT_NAMES,
    CHANGE,
    CLUSTER,
    LEARNING,
    OUTPUT,
    PROBLEM,
    ROWS,
    SCENARIO_HELP,
    SEEDS,
    SIMULATION,
    SOLVER,
    Cluster,
    Force,
    Json,
    Overrides,
    Rates,
    Raw,
    Refit,
    Replay,
    RunOut,
    ScenarioName,
    Seed,
    SeedCount,
    Seeds,
    Step,
    Steps,
    TimeLimit,
    Workers,
    flag,
    option,
)
from macgym_lab.cli.wording import with_flags

app = typer.Typer(
    cls=GroupedApp,
    help="Deadline scheduling on a shared radio channel: solve it, learn it, and compare.",
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
_command = partial(app.command, cls=GroupedCommand)
_AGENTS = ", ".join(AGENT_NAMES)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"macgym {version('macgym')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


def _given(**options: Any) -> dict[str, Any]:
    """The options that the user set."""
    return {name: each for name, each in options.items() if each is not None and each is not False}


@_command()
def scenarios(
    name: Annotated[
        str | None, Argument(metavar="NAME", help="Print this one as a file to start from.")
    ] = None,
    json: Json = False,
) -> None:
    """List the built-in scenarios, or print one."""
    from macgym_lab.commands.scenarios import run

    run(name, json)


@_command()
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


@_command()
def compare(
    scenario: ScenarioName,
    step: Step = None,
    replay: Replay = False,
    raw: Raw = False,
    scheme: Annotated[
        list[str] | None,
        option(ROWS, "NAME", "Score only this scheme, such as real-optimal or dd; repeatable."),
    ] = None,
    run: Annotated[list[Path] | None, option(ROWS, "DIR", "Add a saved run; repeatable.")] = None,
    beta: Annotated[
        float | None, option(ROWS, "FRACTION", "DD's beta. Default: the best of a sweep.")
    ] = None,
    slots: Annotated[int | None, option(SIMULATION, "N", "The length of the simulation.")] = None,
    seed: Annotated[int, option(SIMULATION, "N", "The seed of the simulation.")] = 0,
    time_limit: TimeLimit = None,
    out: Annotated[
        Path | None, option(OUTPUT, "DIR", "Write CSV, JSON, a plot and a report.")
    ] = None,
    json: Json = False,
) -> None:
    """Score every scheme, and any saved runs, against the optimum."""
    require_own("baselines")
    from macgym_lab.commands import compare as command

    options = {"slots": slots, "seed": seed, "beta": beta, "time_limit": time_limit}
    modes = _given(replay=replay, raw=raw)
    command.run(scenario, step, out, json, schemes=scheme, runs=run or [], **options, **modes)


@_command()
def train(
    scenario: Annotated[str | None, Argument(metavar="SCENARIO", help=SCENARIO_HELP)] = None,
    rates: Rates = None,
    step: Step = None,
    replay: Replay = False,
    raw: Raw = False,
    agent: Annotated[
        str | None, option(LEARNING, "NAME", f"One of {_AGENTS}. Default: ppo.")
    ] = None,
    steps: Steps = None,
    refit: Refit = False,
    overrides: Overrides = None,
    seed: Annotated[
        int | None, option(SEEDS, "N", "The seed, or the first of several. Default: 0.")
    ] = None,
    seeds: Seeds = 1,
    out: RunOut = None,
    resume: Annotated[bool, flag(OUTPUT, "--resume", "Go on with the run in --out.")] = False,
    force: Force = False,
    tensorboard: Annotated[bool, flag(OUTPUT, "--tensorboard", "Log to DIR/tensorboard.")] = False,
    json: Json = False,
) -> None:
    """Train each terminal's scheduler, and measure its distance from the optimum."""
    require_own("agents", "baselines")
    from macgym_lab.commands.train import run

    chosen = _given(agent=agent, seed=seed, steps=steps, rates=rates)
    chosen |= _given(refit=refit, replay=replay, raw=raw, tensorboard=tensorboard)
    run(scenario, step, chosen, overrides or [], seeds, out, resume, force, json)


@_command()
def online(
    scenario: ScenarioName,
    step: Step = None,
    replay: Replay = False,
    slots: Annotated[
        int | None, option(PROBLEM, "N", "The run's length. Default: 20,000, or the longest trace.")
    ] = None,
    agent: Annotated[
        str, option(LEARNING, "NAME", "One of post-decision, plug-in, q-learning, dd.")
    ] = "post-decision",
    law: Annotated[
        str, option(LEARNING, "fixed|learned", "Keep the grid's optimal law, or learn one.")
    ] = "fixed",
    exchange_every: Annotated[
        int, option(LEARNING, "SLOTS", "The wait between updates of a learned law.")
    ] = 500,
    beta: Annotated[float, option(LEARNING, "FRACTION", "DD's beta.")] = 0.99,
    switch_to: Annotated[
        str | None, option(CHANGE, "SCENARIO", "Change to these statistics part-way.")
    ] = None,
    at: Annotated[int | None, option(CHANGE, "SLOT", "The slot of the switch.")] = None,
    memory: Annotated[
        int | None,
        option(
            CHANGE, "SLOTS", "Forget after about this long. Default: 2,000 with a switch, or never."
        ),
    ] = None,
    seed: Seed = 0,
    seeds: Seeds = 1,
    out: RunOut = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """Learn in one unbroken run, without knowing the probabilities."""
    require_own("agents", "baselines")
    from agents import OnlineSettings
    from macgym_lab.commands.online import run

    settings = OnlineSettings(
        agent, law, slots, seed, replay, switch_to, at, memory, exchange_every, beta
    )
    run(scenario, step, settings, seeds, out, force, json)


@_command()
def study(
    name: Annotated[
        str | None, Argument(metavar="NAME", help="One study. Default: all of them.")
    ] = None,
    out: Annotated[Path, option(OUTPUT, "DIR", "Where figures, CSV and the report go.")] = Path(
        "studies"
    ),
    list_only: Annotated[bool, flag(OUTPUT, "--list", "Only list the studies.")] = False,
    json: Json = False,
) -> None:
    """Redraw the paper's studies as figures, CSV and one HTML report."""
    require_own("baselines")
    from macgym_lab.commands.study import run

    run(name, out, list_only, json)


@_command()
def sweep(
    scenarios: Annotated[
        list[str], Argument(metavar="SCENARIO...", help="Built-in names or files.")
    ],
    *,
    rates: Rates = None,
    raw: Raw = False,
    agent: Annotated[
        list[str] | None, option(LEARNING, "NAME", f"One of {_AGENTS}; repeatable. Default: ppo.")
    ] = None,
    steps: Steps = None,
    refit: Refit = False,
    overrides: Overrides = None,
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
    run(scenarios, *learning, out, scheduler, workers, json, **_given(rates=rates, raw=raw))


@_command()
def suite(
    task: Annotated[
        list[str] | None, option(PROBLEM, "NAME", "Run only this task, by name or id; repeatable.")
    ] = None,
    rates: Annotated[
        str | None,
        option(PROBLEM, "grid|real", "For a built-in agent. Default: real, if it can learn those."),
    ] = None,
    agent: Annotated[
        str, option(LEARNING, "NAME", f"One of {_AGENTS}; or your own, as module:function.")
    ] = "pathwise",
    steps: Steps = None,
    overrides: Overrides = None,
    seed: Seed = 0,
    seeds: SeedCount = 3,
    scheduler: Cluster = None,
    workers: Annotated[
        int | None,
        option(CLUSTER, "N", "Local processes; 0 uses this one. Default: one for each core."),
    ] = None,
    out: Annotated[
        Path | None,
        option(OUTPUT, "DIR", "A second call resumes there. Default: a new folder in runs/."),
    ] = None,
    list_only: Annotated[bool, flag(OUTPUT, "--list", "Only list the tasks.")] = False,
    json: Json = False,
) -> None:
    """Score an agent on ten tasks that each test one thing."""
    from macgym_lab.commands.suite import list_tasks, run

    if list_only:
        list_tasks(task, json)
        return
    require_own("baselines")
    options = _given(tasks=task, steps=steps, rates=rates, address=scheduler, workers=workers)
    run(agent, seed, seeds, overrides or [], out, json, **options)


def main(arguments: list[str] | None = None) -> None:
    """Run the command, and exit.

    Args:
        arguments: What follows `macgym` on the command line; by default the process's own.

    Raises:
        SystemExit: Always: with 0, with 2 for bad input, or with 1 for any other known failure.
    """
    try:
        app(arguments, prog_name="macgym")
    except Exception as error:
        from macgym.errors import InputError, MacgymError

        if isinstance(error, MemoryError):
            error = InputError(
                "out of memory. Shorten the deadline, the run or the trace, or use a coarser step."
            )
        if not isinstance(error, MacgymError | OSError):
            raise
        group: Any = typer.main.get_command(app)
        words = sys.argv[1:] if arguments is None else arguments
        print(f"error: {with_flags(str(error), group.commands, words[0])}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError | OSError) else 1)
