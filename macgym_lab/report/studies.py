"""The files and the report of the studies."""

from collections.abc import Mapping
from pathlib import Path

from macgym.support.storage import to_csv
from macgym_lab.output.console import Update
from macgym_lab.output.folders import OutFolder
from macgym_lab.plots import png
from macgym_lab.report.page import Section, render
from macgym_lab.studies.curves import Study


def save_studies(studies: Mapping[str, Study], out: Path, update: Update) -> None:
    """Run studies, saving each one's figure and CSV as it ends, and then the report.

    Args:
        studies: By name.
        out: The folder, which is made if need be.
        update: Told of each study as it starts.

    Raises:
        InputError: Before any work, if a file of yours would be overwritten.
    """
    names = [f"{name}.{kind}" for name in studies for kind in ("png", "csv")]
    folder, sections = OutFolder(out, [*names, "report.html"]), []
    for done, (name, study) in enumerate(studies.items()):
        update(done, len(studies), name)
        findings = study.run()
        image = png(findings.figure)
        folder.write(f"{name}.png", image)
        folder.write(f"{name}.csv", to_csv(findings.rows))
        sections.append(Section(study.title, study.about, image, findings.tables, folded=True))
    folder.write("report.html", render("Studies", sections))
