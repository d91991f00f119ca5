"""The suite's files."""

import os

from macgym.support.storage import to_csv, to_json
from macgym_lab.describe import scenario_table
from macgym_lab.output.folders import OutFolder
from macgym_lab.output.tables import Table, power_text
from macgym_lab.suite.results import SuiteResult, score_text

SUITE_FILES = ("suite.csv", "suite.json", "suite.png", "report.html")


def save_suite(result: SuiteResult, out: str | os.PathLike[str]) -> None:
    """Write suite.csv, suite.json, suite.png and report.html.

    Args:
        result: What `run_suite` returned.
        out: The folder, which is made if need be.

    Raises:
        InputError: If a file of yours has one of those names, or the folder cannot be written.
    """
    from macgym_lab.plots import png
    from macgym_lab.report import Section, render
    from macgym_lab.suite.plot import suite_figure

    folder, chart = OutFolder(out, SUITE_FILES), png(suite_figure(result))
    about = "The interquartile mean is the mean of the middle half of all tasks' and seeds' scores."
    sections = [Section("Scores", about, chart, [result.table()])]
    for each in result.tasks:
        rows = [
            [
                str(seed.seed),
                score_text(seed.score),
                power_text(seed.power, float("inf") if seed.ci95 is None else seed.ci95),
                *(
                    power_text(power, float("inf"))
                    for power in (seed.untrained, seed.dd, seed.robust)
                ),
            ]
            for seed in each.seeds
        ]
        headings = ["seed", "score", "power", "untrained", "tuned DD", "robust"]
        tables = [Table("Each seed", headings, rows), scenario_table(each.task.scenario)]
        about = f"{each.task.id}: {each.task.tests}."
        sections.append(Section(each.task.name, about, tables=tables, folded=True))
    if result.failures:
        failures = [list(failure) for failure in result.failures.items()]
        table = Table("Jobs that failed", ["job", "error"], failures, ("job", "error"))
        sections.insert(1, Section("Failures", tables=[table]))
    page = render(f"{result.agent} on the suite", sections)
    folder.write("suite.csv", to_csv(result.csv_rows()))
    folder.write("suite.json", to_json(result.to_dict()))
    folder.write("suite.png", chart)
    folder.write("report.html", page)
