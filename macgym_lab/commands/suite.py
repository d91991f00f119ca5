"""macgym suite"""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from macgym import InputError
from macgym_lab.commands.inputs import parse_overrides, seed_range
from macgym_lab.output.console import emit, progress_bar, results_only, show
from macgym_lab.output.folders import new_folder
from macgym_lab.output.tables import Table


def list_tasks(names: Sequence[str] | None, as_json: bool, suite: str | None = None) -> None:
    """Print the tasks with these names, or all of a suite."""
    from macgym_lab.suite.running import chosen_tasks

    rows = [
        {"name": task.name, "id": task.id, "terminals": task.terminals, "tests": task.tests}
        for task in chosen_tasks(suite, names or None)
    ]
    if as_json:
        emit({"tasks": rows})
        return
    cells = [[str(value) for value in row.values()] for row in rows]
    hint = "An id works in gym.make, and as the SCENARIO of any command."
    show(Table("The suite's tasks", list(rows[0]), cells, ("name", "id", "tests"), [hint]))


def run(
    agent: str,
    seed: int,
    seeds: int,
    overrides: list[str],
    out: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Run the suite and print its table. `options` are those of `run_suite`."""
    out = out or new_folder("suite", agent)
    options |= {"hyperparameters": parse_overrides(overrides)}
    try:
        # What a user's agent prints must not end up in the JSON.
        with results_only(), progress_bar("suite") as update:
            from macgym_lab.suite import run_suite

            result = run_suite(agent, seed_range(seed, seeds), out, progress=update, **options)
    except KeyboardInterrupt:
        print(f"Interrupted. To go on, repeat the command with: --out {out}", file=sys.stderr)
        raise
    if as_json:
        emit({**result.to_dict(), "out": str(out)})
    else:
        tables = result.tables()
        reused = f"{result.reused} scores were reused. " if result.reused else ""
        tables[-1].notes.append(f"{reused}Saved in {out}, with suite.png and report.html.")
        for table in tables:
            show(table)
    if result.failures:
        job, error = next(iter(result.failures.items()))
        raise InputError(
            f"{len(result.failures)} jobs failed, and a second call with --out {out} retries them. "
            f"{job}: {error}"
        )
