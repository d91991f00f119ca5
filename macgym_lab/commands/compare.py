"""macgym compare"""

from pathlib import Path
from typing import Any

from macgym_lab.commands.inputs import load_scenario
from macgym_lab.comparison import compare
from macgym_lab.console import emit, progress_bar, say, show


def run(name: str, step: str | None, out: Path | None, as_json: bool, **options: Any) -> None:
    scenario = load_scenario(name, step, as_json)
    with progress_bar("comparing") as update:
        comparison = compare(scenario, progress=update, **options)
    if as_json:
        emit(comparison.to_dict())
    else:
        for table in comparison.tables():
            show(table)
    if out:
        from macgym_lab.report import save_comparison

        save_comparison(comparison, out)
        say(
            f"Wrote comparison.csv, comparison.json, comparison.png and report.html to {out}",
            as_json,
        )
