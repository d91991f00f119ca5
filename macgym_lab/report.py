"""Writing results to a folder, with one self-contained HTML report."""

import base64
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import jinja2

from macgym.support.storage import to_csv, to_json, write_atomically
from macgym_lab.comparison import Comparison
from macgym_lab.console import Update
from macgym_lab.describe import layers_table, scenario_table
from macgym_lab.plots import png
from macgym_lab.plots.comparison import comparison_figure
from macgym_lab.plots.solution import law_figure, schedulers_figure
from macgym_lab.studies.curves import Study
from macgym_lab.tables import Table


@dataclass(frozen=True)
class Section:
    """With `folded`, the tables stay closed until the reader opens them."""

    title: str
    about: str = ""
    image: bytes = b""
    tables: Sequence[Table] = ()
    folded: bool = False


def render(title: str, sections: Sequence[Section]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("macgym_lab", "templates"), autoescape=True, trim_blocks=True
    )
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    return environment.get_template("report.html").render(title=title, sections=sections)


def save_comparison(comparison: Comparison, out: str | os.PathLike[str]) -> None:
    """Write comparison.csv, comparison.json, comparison.png and report.html."""
    solution, chart = comparison.solution, png(comparison_figure(comparison))
    kind = "optimal" if solution.proved else "best found"
    sections = [
        Section(
            "Comparison",
            "A gap is the power above the optimum on the rate grid.",
            chart,
            comparison.tables(),
        ),
        Section("Scenario", tables=[scenario_table(solution.scenario)]),
        Section(
            f"The {kind} law",
            "A terminal sending at rate r pays for the lowest r of its own layers.",
            png(law_figure(solution)),
            [layers_table(solution.law)],
            folded=True,
        ),
        Section(
            f"The {kind} schedulers",
            "Rows are the bits carried over, most urgent first. Darker is a higher rate.",
            png(schedulers_figure(solution.schedulers)),
        ),
    ]
    write_atomically(Path(out, "comparison.csv"), to_csv(comparison.csv_rows()))
    write_atomically(Path(out, "comparison.json"), to_json(comparison.to_dict()))
    write_atomically(Path(out, "comparison.png"), chart)
    write_atomically(Path(out, "report.html"), render(solution.scenario.name, sections))


def save_studies(studies: Mapping[str, Study], out: Path, update: Update) -> None:
    """Run the studies, saving each one's figure and CSV as it ends, and then the report."""
    sections = []
    for done, (name, study) in enumerate(studies.items()):
        update(done, len(studies), name)
        findings = study.run()
        image = png(findings.figure)
        write_atomically(out / f"{name}.png", image)
        write_atomically(out / f"{name}.csv", to_csv(findings.rows))
        sections.append(Section(study.title, study.about, image, findings.tables, folded=True))
    write_atomically(out / "report.html", render("Studies", sections))
