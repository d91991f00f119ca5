"""macgym sweep"""

from dataclasses import asdict
from itertools import groupby
from pathlib import Path
from typing import Any

from agents import Settings
from macgym import InputError
from macgym.support.storage import to_csv, write_atomically
from macgym_lab.commands.inputs import load_scenario, parse_overrides, seed_range
from macgym_lab.console import emit, progress_bar, show
from macgym_lab.seeds import Summary
from macgym_lab.sweep import Outcome, plan, run_sweep
from macgym_lab.tables import Table, percent


def run(
    names: list[str],
    agents: list[str],
    seed: int,
    seeds: int,
    steps: int | None,
    refit: bool,
    overrides: list[str],
    out: Path,
    address: str | None,
    workers: int | None,
    as_json: bool,
    **problem: Any,
) -> None:
    scenarios = [load_scenario(name, None, as_json) for name in dict.fromkeys(names)]
    base = Settings(steps=steps, refit=refit, hyperparameters=parse_overrides(overrides), **problem)
    jobs = plan(scenarios, agents, seed_range(seed, seeds), base, out)
    out.mkdir(parents=True, exist_ok=True)
    with progress_bar("sweeping") as update:
        outcomes = run_sweep(jobs, address, workers, update)
    rows = [_row(outcome) for outcome in outcomes if outcome.result]
    write_atomically(out / "results.csv", to_csv(rows))
    reused, failed = (
        sum(each.reused for each in outcomes),
        [each for each in outcomes if each.error],
    )
    if as_json:
        emit({"rows": rows, "reused": reused, "failed": [str(each.job.folder) for each in failed]})
    else:
        note = (
            f"{len(rows) - reused} runs trained, {reused} reused. Saved in {out}, with results.csv."
        )
        headings = ["scenario", "agent", "seeds", "median gap", "95% bootstrap interval", "worst"]
        show(Table("Sweep", headings, _medians(rows), ("scenario", "agent"), [note]))
    if failed:
        raise InputError(
            f"{len(failed)} jobs failed, and a second call retries them. {failed[0].job.folder}: "
            f"{failed[0].error}"
        )


def _row(outcome: Outcome) -> dict[str, Any]:
    assert outcome.result
    job = outcome.job
    return {
        "scenario": job.scenario.name,
        "agent": job.settings.agent,
        "seed": job.settings.seed,
        **asdict(outcome.result),
    }


def _medians(rows: list[dict[str, Any]]) -> list[list[str]]:
    cells = []
    for key, group in groupby(rows, lambda row: (row["scenario"], row["agent"])):
        gaps = [row["gap"] for row in group]
        summary = Summary.of(gaps)
        interval = f"{percent(summary.low)} to {percent(summary.high)}"
        cells.append(
            [*key, str(len(gaps)), percent(summary.median), interval, percent(summary.worst)]
        )
    return cells
