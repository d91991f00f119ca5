"""The flags of `macgym train`."""

from typing import Annotated

from typer import Argument

from macgym_lab.clashes import require_own
from macgym_lab.cli.options import (
    AGENT_LIST,
    LEARNING,
    OUTPUT,
    SCENARIO_HELP,
    SEEDS,
    Bound,
    Force,
    Json,
    Overrides,
    Rates,
    Raw,
    Refit,
    Replay,
    RunOut,
    Seeds,
    Step,
    Steps,
    flag,
    given,
    option,
)


def train(
    scenario: Annotated[str | None, Argument(metavar="SCENARIO", help=SCENARIO_HELP)] = None,
    rates: Rates = None,
    step: Step = None,
    replay: Replay = False,
    raw: Raw = False,
    agent: Annotated[
        str | None, option(LEARNING, "NAME", f"One of {AGENT_LIST}. Default: ppo.")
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
    bound: Bound = "foresight",
) -> None:
    """Train each terminal's scheduler, and measure its distance from the optimum."""
    require_own("agents", "baselines")
    from macgym_lab.commands.train import run

    chosen = given(agent=agent, seed=seed, steps=steps, rates=rates)
    chosen |= given(refit=refit, replay=replay, raw=raw, tensorboard=tensorboard)
    run(scenario, step, chosen, overrides or [], seeds, out, resume, force, json, bound)
