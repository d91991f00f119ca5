"""macgym train"""

from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from agents import Run, Settings, load_run, train
from agents.loops.training import ROUNDS, completed
from agents.store.records import Result
from agents.store.runs import RunFolder
from macgym import InputError, Scenario, solve
from macgym.support.storage import to_json, write_atomically
from macgym_lab.commands.inputs import load_scenario, parse_overrides, seed_range
from macgym_lab.console import emit, progress_bar, say, show
from macgym_lab.describe import OFF_GRID_NOTE, optimum_caveat
from macgym_lab.folders import new_folder
from macgym_lab.plots import png
from macgym_lab.plots.learning import learning_figure
from macgym_lab.seeds import Summary, in_parallel
from macgym_lab.tables import Table, percent, power_text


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
    if resume and out is None:
        raise InputError("--resume needs --out, the folder of the run")
    saved = load_run(out) if out and resume and RunFolder(out).holds_run else None
    if name is not None:
        scenario = load_scenario(name, step, as_json)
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
    out = out or new_folder(scenario.name, settings.agent, f"seed{settings.seed}")
    try:
        runs = _train(scenario, settings, seed_range(settings.seed, seeds), out, resume, force)
    except KeyboardInterrupt:
        say(f"Interrupted. To go on, repeat the command with: --out {out} --resume", as_json=True)
        raise
    results = [each.result for each in runs if each.result]
    summary = _summary(runs, results, out)
    if seeds > 1:
        write_atomically(out / "summary.json", to_json(summary))
    write_atomically(out / "curve.png", png(learning_figure(runs)))
    if as_json:
        emit(summary)
    else:
        show(_table(runs, results, out))


def _train(
    scenario: Scenario, settings: Settings, seeds: range, out: Path, resume: bool, force: bool
) -> list[Run]:
    job = partial(train, scenario, resume=resume, force=force)
    with progress_bar(f"training {settings.agent}") as update:
        if len(seeds) == 1:
            update(0, ROUNDS, "starting")

            def report(run: Run) -> None:
                update(
                    len(run.curve),
                    ROUNDS,
                    f"{run.curve[-1].steps:,} steps, gap {percent(run.curve[-1].gap)}",
                )

            return [job(settings, out, progress=report)]
        if RunFolder(out).holds_run:
            raise InputError(f"{out} holds a single run; several seeds need a folder of their own")
        if not (resume or force):
            RunFolder(out).check_free(force=False)
        return in_parallel(
            [partial(job, replace(settings, seed=seed), out / f"seed-{seed}") for seed in seeds],
            update,
        )


def _summary(runs: list[Run], results: list[Result], out: Path) -> dict[str, Any]:
    about = {"scenario": runs[0].scenario.name, "agent": runs[0].settings.agent, "out": str(out)}
    each = [
        {"seed": run.settings.seed, **asdict(result)}
        for run, result in zip(runs, results, strict=True)
    ]
    if len(runs) == 1:
        return {**about, **each[0]}
    return {
        **about,
        "power": Summary.of([result.power for result in results]).median,
        "optimum": results[0].optimum,
        **Summary.of([result.gap for result in results]).as_gap(),
        "seeds": each,
    }


def _table(runs: list[Run], results: list[Result], out: Path) -> Table:
    rows = [
        [
            str(run.settings.seed),
            f"{result.steps:,}",
            power_text(result.power, result.ci95),
            power_text(result.optimum),
            percent(result.gap),
            "exact" if result.exact else "simulated",
            str(result.outages),
            f"{result.late:g}",
            f"{result.seconds:.0f} s",
        ]
        for run, result in zip(runs, results, strict=True)
    ]
    notes = optimum_caveat(solve(runs[0].scenario))
    if len(runs) > 1:
        notes.append(f"Over {len(runs)} seeds: {Summary.of([result.gap for result in results])}.")
    if any(result.gap < 0 and not result.exact for result in results):
        notes.append(OFF_GRID_NOTE)
    headings = ["seed", "steps", "power", "optimum", "gap", "method", "outages", "late", "time"]
    title = f"{runs[0].scenario.name}: {runs[0].settings.agent}"
    return Table(title, headings, rows, ("method",), [*notes, f"Saved in {out}"])
