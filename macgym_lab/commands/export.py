"""macgym export"""

import json
from collections.abc import Sequence
from pathlib import Path

import agents
from agents.export import export_files
from agents.export.files import require_onnx
from agents.store.runs import RunFolder
from macgym import InputError, Law, LimitError, Scenario, Scheduler, solve
from macgym.errors import unknown
from macgym_lab.commands.inputs import load_scenario
from macgym_lab.output.console import Update, emit, progress_bar, say
from macgym_lab.output.folders import OutFolder, new_folder


def run(name: str, rates: str | None, step: str | None, out: Path | None, as_json: bool) -> None:
    """Export the run in the folder `name`, or else the solution of that scenario."""
    if rates not in (None, "grid", "real"):
        raise unknown("rates", rates, ["grid", "real"])
    saved = agents.load_run(name) if RunFolder(name).holds_run else None
    if saved and (rates or step):
        raise InputError(f"{name} is a run, and --rates and --step are for solving a scenario")
    if saved and not saved.schedulers:
        raise InputError(f"{name} has no checkpoint yet; go on training it with --resume")
    scenario = saved.scenario if saved else load_scenario(name, step, as_json)
    own = [f"terminal_{at}.{kind}" for at in range(len(scenario)) for kind in ("onnx", "csv")]
    out = out or new_folder(scenario.name, "export")
    folder = OutFolder(out, ["README.md", "export.json", "law.csv", *own])
    with progress_bar("exporting") as update:
        scheme = (saved.schedulers, saved.law) if saved else _solved(scenario, rates, update)
        update(0, None, "writing and checking the schedulers")
        files = export_files(scenario, *scheme)
    folder.remove(r"terminal_\d+\.(onnx|csv)")  # An earlier export's would pass for this one's.
    for file, content in files.items():
        folder.write(file, content)
    if saved and not saved.result:
        say(
            f"The run is unfinished; this is its checkpoint at {saved.curve[-1].steps:,} steps.",
            True,
        )
    if as_json:
        emit({**json.loads(files["export.json"]), "files": list(files), "out": str(out)})
    else:
        say(f"Wrote {', '.join(files)} to {out}. README.md says how to use them.")


def _solved(
    scenario: Scenario, rates: str | None, update: Update
) -> tuple[Sequence[Scheduler], Law]:
    if rates == "grid" or not (rates or scenario.has_radios):
        try:
            solution = solve(scenario, interruptible=False)
        except LimitError as error:
            raise LimitError(f"{error} Or use --rates real, which takes any size.") from None
        return solution.schedulers, solution.law
    yardstick = agents.yardstick(scenario, progress=lambda at: update(0, None, at), grid=False)
    if yardstick.past_solver:
        require_onnx()
    assert yardstick.reference
    return yardstick.reference
