"""The flags of `macgym online`."""

from typing import Annotated

from macgym_lab.clashes import require_own
from macgym_lab.cli.options import (
    CHANGE,
    LEARNING,
    PROBLEM,
    Force,
    Json,
    Replay,
    RunOut,
    ScenarioName,
    Seed,
    Seeds,
    Step,
    option,
)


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
