"""macgym study"""

from pathlib import Path

from macgym.errors import unknown
from macgym_lab.output.console import emit, progress_bar, show
from macgym_lab.output.tables import Table
from macgym_lab.report import save_studies
from macgym_lab.studies import STUDIES


def run(name: str | None, out: Path, list_only: bool, as_json: bool) -> None:
    """Run or list the study with this name, or all of them."""
    if name is not None and name not in STUDIES:
        raise unknown("study", name, STUDIES)
    chosen = STUDIES if name is None else {name: STUDIES[name]}
    notes = []
    if not list_only:
        with progress_bar("studies") as update:
            save_studies(chosen, out, update)
        notes = [f"Wrote a figure and a CSV file for each, and {out / 'report.html'}"]
    if as_json:
        listed = [{"name": each, "title": study.title} for each, study in chosen.items()]
        emit({"studies": listed, "out": None if list_only else str(out)})
    else:
        rows = [[each, study.title] for each, study in chosen.items()]
        show(Table("Studies", ["name", "title"], rows, ("name", "title"), notes))
