"""Training every terminal's scheduler, in rounds that each end with a score and a checkpoint."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace

import numpy as np

from agents.learner import Learner, Task
from agents.registry import find_agent
from agents.store.records import CurvePoint, Result, Settings
from agents.store.runs import Run, RunFolder
from macgym import InputError, Scenario, Solution, evaluate, solve, unit_deadline_law
from macgym.errors import require_count
from macgym.law import stack_for_samples
from macgym.scenario import ScenarioLike
from macgym.support.storage import to_json

ROUNDS = 20
#: With `refit`, the law rests for the last rounds so that the schedulers can settle on it.
SETTLING_ROUNDS = 4
#: The slots that score an off-grid scheduler along a curve, and at its end.
CURVE_SLOTS = 50_000
FINAL_SLOTS = 1_000_000
_AUDIT_SLOTS = 100_000
_TRIAL_STEPS = 1200

Progress = Callable[[Run], None]


def completed(settings: Settings) -> Settings:
    """The settings, checked and with the default budget filled in."""
    default = find_agent(settings.agent).steps * (2 if settings.refit else 1)
    steps = default if settings.steps is None else settings.steps
    require_count("steps", steps)
    require_count("seed", settings.seed, least=0)
    try:
        to_json(settings.hyperparameters)
    except TypeError as error:
        raise InputError(
            f"hyperparameters must be numbers, text, lists or tables: {error}"
        ) from None
    return replace(settings, steps=steps)


def train(
    scenario: ScenarioLike,
    settings: Settings | None = None,
    out: str | os.PathLike[str] | None = None,
    *,
    force: bool = False,
    resume: bool = False,
    progress: Progress | None = None,
) -> Run:
    """Train one learner for each terminal, and return the finished run.

    The law is the optimal one or, with `settings.refit`, starts as the deadline-1 law and is
    refitted to what the learners send. Scores never reach a learner: the result is always that
    of the last round. With `out` every round is saved, and `resume` goes on from the last one.
    """
    scenario, settings = Scenario.load(scenario), completed(settings or Settings())
    if force and resume:
        raise InputError("--force replaces a run and --resume goes on with it; choose one")
    folder = None if out is None else RunFolder(out)
    if folder and resume and folder.holds_run:
        run = folder.load()
        check_same(run, scenario, settings, folder)
        if run.result:
            return run
        learners = _learners(run, folder)
        for index, learner in enumerate(learners if run.curve else ()):
            learner.load(folder.learner_files(index))
    else:
        if folder:
            folder.check_free(force)
        optimum = solve(scenario, interruptible=False)
        run = Run(
            scenario, settings, unit_deadline_law(scenario) if settings.refit else optimum.law
        )
        if settings.hyperparameters:  # A trial, so that a bad one fails before any file changes.
            _learners(run, None)[0].learn(_TRIAL_STEPS, 0)
        learners = _learners(run, folder)
        if folder:
            folder.start(run)
    with _score_log(folder if settings.tensorboard else None) as log:
        while not run.result:
            _train_round(run, learners)
            if folder:
                folder.save(run, [learner.save() for learner in learners])
            log(run.curve[-1])
            if progress:
                progress(run)
    return run


def check_same(run: Run, scenario: Scenario, settings: Settings, folder: RunFolder) -> None:
    """Refuse to take a saved run for one with another scenario or other settings."""
    if not run.scenario.resembles(scenario):
        raise InputError(f"{folder.path} was started on another scenario, {run.scenario.name}")
    for name, saved in asdict(run.settings).items():
        if to_json(saved) != to_json(given := getattr(settings, name)):
            raise InputError(f"{folder.path} was started with {name} = {saved}, not {given}")


def _seed(*parts: int) -> int:
    return int(np.random.SeedSequence(parts).generate_state(1)[0] >> 1)


def _learners(run: Run, folder: RunFolder | None) -> list[Learner]:
    settings, build = run.settings, find_agent(run.settings.agent).build
    assert settings.steps is not None
    if settings.replay:
        run.scenario.replay_length()
    logs = folder.logs if folder and settings.tensorboard else None
    return [
        build(
            Task(
                run.scenario,
                index,
                run.law,
                settings.steps,
                _seed(settings.seed, index),
                settings.hyperparameters,
                settings.replay,
                logs and logs / f"terminal_{index}",
            )
        )
        for index in range(len(run.scenario))
    ]


def _train_round(run: Run, learners: list[Learner]) -> None:
    settings, number, started = run.settings, len(run.curve) + 1, time.perf_counter()
    assert settings.steps is not None
    usages = [
        learner.learn(settings.steps * number // ROUNDS, _seed(settings.seed, index, number))
        for index, learner in enumerate(learners)
    ]
    if settings.refit and number <= ROUNDS - SETTLING_ROUNDS and all(usages):
        run.law = stack_for_samples(run.scenario, [usage for usage in usages if usage])
        for learner in learners:
            learner.set_law(run.law)
    run.schedulers = [learner.scheduler() for learner in learners]
    seconds = time.perf_counter() - started + (run.curve[-1].seconds if run.curve else 0)
    optimum = solve(run.scenario, interruptible=False)
    slots = FINAL_SLOTS if number == ROUNDS else CURVE_SLOTS
    score = evaluate(run.scenario, run.schedulers, run.law, slots=slots)
    gap = optimum.gap(score.power)
    run.curve.append(
        CurvePoint(learners[0].steps_done, score.power, gap, score.exact, score.ci95, seconds)
    )
    if number == ROUNDS:
        run.result = _result(run, optimum)


@contextmanager
def _score_log(folder: RunFolder | None) -> Iterator[Callable[[CurvePoint], None]]:
    """Writes scores for TensorBoard into the folder, if there is one."""
    if folder is None:
        yield lambda point: None
        return
    from torch.utils.tensorboard.writer import SummaryWriter

    def log(point: CurvePoint) -> None:
        writer.add_scalar("power", point.power, point.steps)
        writer.add_scalar("gap", point.gap, point.steps)

    with SummaryWriter(folder.logs / "score", flush_secs=5) as writer:
        yield log


def _result(run: Run, optimum: Solution) -> Result:
    audit = evaluate(run.scenario, run.schedulers, run.law, exact=False, slots=_AUDIT_SLOTS)
    return Result(
        **asdict(run.curve[-1]),
        optimum=optimum.power,
        proved=optimum.proved,
        iteropt=optimum.history[-1],
        outages=audit.outages,
        late=audit.late,
    )
