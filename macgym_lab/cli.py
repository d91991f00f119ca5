"""The command's arguments. Everything heavy is imported late, so that --help is instant."""

import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

app = typer.Typer(
    help="Deadline scheduling on a shared radio channel: solve it, learn it, and compare.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

_SCENARIO_HELP = "A built-in name, a TOML file or a saved run's folder."
ScenarioName = Annotated[str, Argument(metavar="SCENARIO", help=_SCENARIO_HELP)]
Json = Annotated[
    bool, Option("--json", help="Print one JSON object; progress goes to standard error.")
]
Step = Annotated[str | None, Option(help="Use this rate grid, such as 0.25 or 1/3.")]
TimeLimit = Annotated[
    float | None,
    Option(metavar="SECONDS", help="Search this long, instead of a fixed amount of work."),
]
Seed = Annotated[int, Option(help="The seed, or the first of several.")]
Seeds = Annotated[int, Option(help="Run this many seeds in parallel, and report their median.")]
Replay = Annotated[bool, Option("--replay", help="Feed the scenario's traces in order.")]
Force = Annotated[
    bool, Option("--force", help="Replace the results that are already in the folder.")
]
Steps = Annotated[
    int | None, Option(help="Steps for each terminal; by default the agent's budget.")
]
Refit = Annotated[
    bool, Option("--refit", help="Start from the deadline-1 law and learn the law too.")
]
Overrides = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="Override a hyperparameter; repeatable."),
]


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


@app.command()
def scenarios(
    name: Annotated[str | None, Argument(help="Print this one as a file to start from.")] = None,
    json: Json = False,
) -> None:
    """List the built-in scenarios, or print one."""
    from macgym_lab.commands.scenarios import run

    run(name, json)


@app.command()
def solve(
    scenario: ScenarioName,
    method: Annotated[str, Option(help="optimal or iteropt.")] = "optimal",
    step: Step = None,
    time_limit: TimeLimit = None,
    discount: Annotated[
        float | None, Option(help="Use discounted VIA; scores stay averages.")
    ] = None,
    rows: Annotated[int, Option(min=0, help="Show at most this many rows of each scheduler.")] = 16,
    json: Json = False,
) -> None:
    """Compute the best law and schedulers. Ctrl-C gives the best so far."""
    from macgym_lab.commands.solve import run

    run(scenario, method, step, time_limit, discount, rows, json)


@app.command()
def compare(
    scenario: ScenarioName,
    run: Annotated[
        list[Path] | None, Option(metavar="DIR", help="Add a saved run; repeatable.")
    ] = None,
    scheme: Annotated[list[str] | None, Option(help="Score only this scheme; repeatable.")] = None,
    replay: Replay = False,
    slots: Annotated[int | None, Option(help="The length of the simulation.")] = None,
    seed: Annotated[int, Option(help="The seed of the simulation.")] = 0,
    beta: Annotated[float | None, Option(help="DD's beta; by default the best of a sweep.")] = None,
    step: Step = None,
    time_limit: TimeLimit = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Write CSV, JSON, a plot and a report.")
    ] = None,
    json: Json = False,
) -> None:
    """Score every scheme, and any saved runs, against the optimum."""
    from macgym_lab.commands import compare as command

    command.run(
        scenario,
        step,
        out,
        json,
        schemes=scheme,
        runs=run or [],
        replay=replay,
        slots=slots,
        seed=seed,
        beta=beta,
        time_limit=time_limit,
    )


@app.command()
def train(
    scenario: Annotated[str | None, Argument(metavar="SCENARIO", help=_SCENARIO_HELP)] = None,
    agent: Annotated[
        str | None,
        Option(help="ppo (the default), dqn, sac, q-learning, post-decision or plug-in."),
    ] = None,
    seed: Annotated[
        int | None, Option(help="The seed (0 by default), or the first of several.")
    ] = None,
    seeds: Seeds = 1,
    steps: Steps = None,
    refit: Refit = False,
    replay: Replay = False,
    overrides: Overrides = None,
    tensorboard: Annotated[bool, Option("--tensorboard", help="Log to DIR/tensorboard.")] = False,
    step: Step = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="By default a new folder in runs/.")
    ] = None,
    resume: Annotated[bool, Option("--resume", help="Go on with the run in --out.")] = False,
    force: Force = False,
    json: Json = False,
) -> None:
    """Train each terminal's scheduler, and measure its distance from the optimum."""
    from macgym_lab.commands.train import run

    given = {"agent": agent, "seed": seed, "steps": steps}
    flags = {"refit": refit, "replay": replay, "tensorboard": tensorboard}
    chosen = {name: value for name, value in given.items() if value is not None}
    chosen.update({name: True for name, flag in flags.items() if flag})
    run(scenario, step, chosen, overrides or [], seeds, out, resume, force, json)


@app.command()
def online(
    scenario: ScenarioName,
    agent: Annotated[
        str, Option(help="post-decision, plug-in, q-learning or dd.")
    ] = "post-decision",
    law: Annotated[str, Option(help="fixed (the optimal law) or learned.")] = "fixed",
    slots: Annotated[int | None, Option(help="20,000 by default, or the longest trace.")] = None,
    seed: Seed = 0,
    seeds: Seeds = 1,
    switch_to: Annotated[
        str | None, Option(metavar="SCENARIO", help="Change to these statistics part-way.")
    ] = None,
    at: Annotated[int | None, Option(help="The slot of the switch.")] = None,
    memory: Annotated[
        int | None,
        Option(help="Forget after about this many slots; 2,000 with a switch, else never."),
    ] = None,
    exchange_every: Annotated[int, Option(help="Slots between updates of a learned law.")] = 500,
    beta: Annotated[float, Option(help="DD's beta.")] = 0.99,
    replay: Replay = False,
    step: Step = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="By default a new folder in runs/.")
    ] = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """Learn in one unbroken run, without knowing the probabilities."""
    from agents import OnlineSettings
    from macgym_lab.commands.online import run

    settings = OnlineSettings(
        agent, law, slots, seed, replay, switch_to, at, memory, exchange_every, beta
    )
    run(scenario, step, settings, seeds, out, force, json)


@app.command()
def study(
    name: Annotated[str | None, Argument(help="One study; by default all of them.")] = None,
    out: Annotated[
        Path, Option(metavar="DIR", help="Where figures, CSV and the report go.")
    ] = Path("studies"),
    list_only: Annotated[bool, Option("--list", help="Only list the studies.")] = False,
    json: Json = False,
) -> None:
    """Redraw the paper's studies as figures, CSV and one HTML report."""
    from macgym_lab.commands.study import run

    run(name, out, list_only, json)


@app.command()
def sweep(
    scenarios: Annotated[
        list[str], Argument(metavar="SCENARIO...", help="Built-in names or files.")
    ],
    out: Annotated[Path, Option(metavar="DIR", help="Results go here; a second call resumes.")],
    agent: Annotated[
        list[str] | None, Option(help="An agent (ppo by default); repeatable.")
    ] = None,
    seed: Seed = 0,
    seeds: Annotated[int, Option(help="The number of seeds.")] = 5,
    steps: Steps = None,
    refit: Refit = False,
    overrides: Overrides = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Use this Dask cluster.")
    ] = None,
    workers: Annotated[
        int | None, Option(min=1, help="Local processes; one a core by default.")
    ] = None,
    json: Json = False,
) -> None:
    """Train scenarios × agents × seeds on Dask."""
    from macgym_lab.commands.sweep import run

    run(
        scenarios,
        agent or ["ppo"],
        seed,
        seeds,
        steps,
        refit,
        overrides or [],
        out,
        scheduler,
        workers,
        json,
    )


def main(arguments: list[str] | None = None) -> None:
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
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError | OSError) else 1)
