"""The rows that a user adds: saved runs, schedulers and scored policies."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from baselines import Scheme
from macgym import Evaluation, InputError, Law, Scenario, Score, Terminal
from macgym.scheduling.scheduler import SchedulerLike, as_scheduler
from macgym.scoring.policy import total_of
from macgym_lab.clashes import require_own
from macgym_lab.comparison.arena import Arena

if TYPE_CHECKING:
    from agents import Run

#: What a row of the user's can be made from.
OwnRow = Scheme | SchedulerLike | Sequence[SchedulerLike] | Score | Sequence[Score]


def own_row(given: OwnRow, arena: Arena, default_law: Callable[[], Law]) -> Scheme | Evaluation:
    """Make sense of what the user gave for a row.

    Args:
        given: A `Scheme`, one scheduler for all terminals or a list with one each, or what
            `macgym.score` gave for each terminal.
        arena: Where the row will stand.
        default_law: Gives the law for schedulers that bring none.

    Returns:
        A scheme to play, or the total of scores that need no playing.

    Raises:
        InputError: If it is none of those, or does not fit the scenario.
    """
    if isinstance(given, Scheme):
        return replace(given, schedulers=_listed(given.schedulers, arena.model))
    listed: list[Any] = list(given) if isinstance(given, Sequence) else [given]
    if not any(isinstance(each, Score) for each in listed):
        return Scheme(_listed(given, arena.model), default_law())
    total = total_of(arena.scenario, listed)
    if arena.raw or any(each.traces != ("replay" if arena.replay else "") for each in listed):
        raise InputError(
            "these results of macgym.score did not meet the comparison's draws or traces. Give the "
            "policy as agents.ModelScheduler(policy, terminal, env=env) instead."
        )
    return total


def _listed(given: Any, scenario: Scenario) -> list[Any]:
    several = isinstance(given, Sequence) and not isinstance(given, str)
    return [as_scheduler(each) for each in (given if several else [given] * len(scenario))]


def saved_run(folder: str | os.PathLike[str], arena: Arena) -> Scheme:
    """A saved run as a scheme.

    Args:
        folder: Where it is.
        arena: Where it will be played.

    Returns:
        Its latest schedulers and law, with a note on how it was trained.

    Raises:
        InputError: If the run cannot be opened, has no checkpoint, or cannot play here.
    """
    require_own("agents")
    from agents import load_run

    run, scenario = load_run(folder), arena.scenario
    if not run.schedulers:
        raise InputError(f"{folder} has no checkpoint yet; go on training it with `resume=True`")
    real = run.settings.rates == "real"
    if arena.raw and not real:
        raise InputError(
            f"{folder} was trained on the grid, so it cannot play unrounded traces. Train it with "
            "`raw=True`."
        )
    fits = _same_view if real else Terminal.has_states_of
    pairs = zip(run.scenario.terminals, scenario.terminals, strict=False)
    if len(run.scenario) != len(scenario) or not all(fits(*pair) for pair in pairs):
        what = "deadlines or fading" if real else "step, deadlines, arrivals or gains"
        raise InputError(
            f"{folder} was trained on {run.scenario.name}, whose terminals, {what} differ from "
            f"those of {scenario.name}"
        )
    return Scheme(run.schedulers, run.law, note=_run_note(run, arena))


def _same_view(trained: Terminal, played: Terminal) -> bool:
    """A real-rate scheduler takes any bits and gains, so long as it sees the same entries."""
    return (trained.deadline, trained.fades) == (played.deadline, played.fades)


def _run_note(run: "Run", arena: Arena) -> str:
    parts = [run.settings.agent, f"seed {run.settings.seed}"]
    if not run.result:
        parts.append(f"unfinished at {run.curve[-1].steps:,} steps")
    if not run.scenario.resembles(arena.scenario):
        parts.append("trained on other statistics")
    elif arena.raw and not run.settings.raw:
        parts.append("trained on both halves, so not held out")
    elif run.settings.raw and not arena.raw:
        parts.append("trained on raw traces")
    return ", ".join(parts)
