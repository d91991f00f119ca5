"""The suite's files."""

import math
import os

from macgym.envs.tasks import SuiteTask
from macgym.support.storage import to_csv, to_json
from macgym_lab.describe import scenario_table
from macgym_lab.output.folders import OutFolder
from macgym_lab.output.tables import Table, percent, power_text
from macgym_lab.suite.gaps import CellResult
from macgym_lab.suite.results import SuiteResult, TaskScore, score_text

SUITE_FILES = ("suite.csv", "suite.json", "suite.png", "report.html")


def save_suite(result: SuiteResult | CellResult, out: str | os.PathLike[str]) -> None:
    """Write suite.csv, suite.json, suite.png and report.html.

    Args:
        result: What `run_suite` returned.
        out: The folder, which is made if need be.

    Raises:
        InputError: If a file of yours has one of those names, or the folder cannot be written.
    """
    from macgym_lab.plots import png
    from macgym_lab.report import Section, render
    from macgym_lab.suite.plot import gap_figure, suite_figure

    folder = OutFolder(out, SUITE_FILES)
    about = "The interquartile mean is the mean of the middle half of all tasks' and seeds' "
    tasks: list[tuple[SuiteTask, Table]]
    if isinstance(result, CellResult):
        title, chart = "The cell suite", png(gap_figure(result))
        sections = [Section("Gaps", f"{about}gaps.", chart, result.tables()[::-1])]
        tasks = [
            (each.task, _gaps_table(result, at)) for at, each in enumerate(result.agents[0].tasks)
        ]
    else:
        title, chart = f"{result.agent} on the suite", png(suite_figure(result))
        sections = [Section("Scores", f"{about}scores.", chart, result.tables())]
        tasks = [(each.task, _scores_table(each)) for each in result.tasks]
    for task, table in tasks:
        about, tables = f"{task.id}: {task.tests}.", [table, scenario_table(task.scenario)]
        sections.append(Section(task.name, about, tables=tables, folded=True))
    if result.failures:
        failures = [list(failure) for failure in result.failures.items()]
        table = Table("Jobs that failed", ["job", "error"], failures, ("job", "error"))
        sections.insert(1, Section("Failures", tables=[table]))
    page = render(title, sections)
    folder.write("suite.csv", to_csv(result.csv_rows()))
    folder.write("suite.json", to_json(result.to_dict()))
    folder.write("suite.png", chart)
    folder.write("report.html", page)


def _scores_table(each: TaskScore) -> Table:
    rows = [
        [
            str(seed.seed),
            score_text(seed.score),
            power_text(seed.power, math.inf if seed.ci95 is None else seed.ci95),
            *(power_text(power, math.inf) for power in (seed.untrained, seed.dd, seed.robust)),
        ]
        for seed in each.seeds
    ]
    return Table("Each seed", ["seed", "score", "power", "untrained", "tuned DD", "robust"], rows)


def _gaps_table(result: CellResult, place: int) -> Table:
    rows = [
        [
            *(own.agent, str(seed.seed), f"{last.steps:,}"),
            percent(last.gap) + (f" ± {100 * last.ci95:.2f}" if last.ci95 else ""),
            *(f"{last.loss:.2%}", f"{last.delay:.2f}", "met" if last.meets_limits else "missed"),
        ]
        for own in result.ranked
        for seed in own.tasks[place].seeds
        for last in seed.curve[-1:]
    ]
    headings = ["agent", "seed", "steps", "gap", "loss", "delay", "limits"]
    return Table("Each seed", headings, rows, ("agent", "limits"))
