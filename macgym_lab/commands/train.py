"""macgym train"""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from agents import Run, Settings, load_run, train
from agents.loops.training import ROUNDS, completed
from agents.store.records import CurvePoint
from agents.store.runs import RunFolder
from macgym import InputError, Scenario
from macgym.support.storage import to_json
from macgym_lab.commands.inputs import load_scenario, parse_overrides, seed_range
from macgym_lab.describe.training import training_json, training_table
from macgym_lab.jobs.seeds import in_parallel
from macgym_lab.output.console import emit, progress_bar, say, show
from macgym_lab.output.folders import OutFolder, new_folder
from macgym_lab.output.tables import percent
from macgym_lab.plots import png
from macgym_lab.plots.learning import learning_figure


def run(
    name: str | None,
    step: str | None,
    chosen: dict[str, Any],
    overrides: list[str],
    seeds: int,
    out: Path | None,
    resume: bool,
    force: bool,
    as_json: bool,
) -> None:
    """Train, save and show one run for each seed. `chosen` holds the `Settings` that were given."""
    if resume and out is None:
        raise InputError("--resume needs --out, the folder of the run")
    saved = load_run(out) if out and resume and RunFolder(out).holds_run else None
    if name is not None:
        scenario = load_scenario(
            name, step, as_json, chosen.get("raw", bool(saved and saved.settings.raw))
        )
    elif saved:
        scenario = saved.scenario
    else:
        raise InputError(
            f"{out} holds no run; name a scenario"
            if resume
            else "name a scenario; `macgym scenarios` lists some"
        )
    if overrides:
        chosen = {**chosen, "hyperparameters": parse_overrides(overrides)}
    settings = completed(replace(saved.settings if saved else Settings(), **chosen))
    if chosen.get("rates", settings.rates) != settings.rates:
        cause = "--raw" if settings.raw else f"--agent {settings.agent}"
        raise InputError(f"{cause} sends real rates, so it does not go with --rates grid")
    out = out or new_folder(scenario.name, settings.agent, f"seed{settings.seed}")
    folder = OutFolder(out, ["curve.png", *["summary.json"] * (seeds > 1)])
    try:
        runs = _train(scenario, settings, seed_range(settings.seed, seeds), out, resume, force)
    except KeyboardInterrupt:
        say(f"Interrupted. To go on, repeat the command with: --out {out} --resume", as_json=True)
        raise
    summary = training_json(runs, out)
    if seeds > 1:
        folder.write("summary.json", to_json(summary))
    folder.write("curve.png", png(learning_figure(runs)))
    if as_json:
        emit(summary)
    else:
        show(training_table(runs, out))


def _train(
    scenario: Scenario, settings: Settings, seeds: range, out: Path, resume: bool, force: bool
) -> list[Run]:
    job = partial(train, scenario, resume=resume, force=force)
    with progress_bar(f"training {settings.agent}") as update:
        if len(seeds) == 1:
            update(0, ROUNDS, "starting")

            def report(run: Run) -> None:
                update(len(run.curve), ROUNDS, _stage(run.curve[-1], settings))

            return [job(settings, out, progress=report)]
        if RunFolder(out).holds_run:
            raise InputError(f"{out} holds a single run; several seeds need a folder of their own")
        if not (resume or force):
            RunFolder(out).check_free(force=False)
        for each in (RunFolder(out / f"seed-{seed}") for seed in seeds):
            if not (resume and each.holds_run):  # All are checked before any seed trains.
                each.check_free(force)
        return in_parallel(
            [partial(job, replace(settings, seed=seed), out / f"seed-{seed}") for seed in seeds],
            update,
        )


def _stage(point: CurvePoint, settings: Settings) -> str:
    name, gap = ("gap", point.gap) if settings.rates == "grid" else ("real gap", point.real_gap)
    score = f"power {point.power:.4g}" if gap is None else f"{name} {percent(gap)}"
    return f"{point.steps:,} steps, {score}"
