"""The suites: agents on tasks that each test one thing, beside the optimum or its bracket."""

from macgym.support.clashes import require_own

require_own("baselines")

from macgym.envs.tasks import CELL_TASKS, TASKS, CellTask, SuiteTask
from macgym_lab.suite.gaps import CellResult
from macgym_lab.suite.results import SeedScore, SuiteResult, TaskScore
from macgym_lab.suite.running import run_suite

__all__ = [
    "CELL_TASKS",
    "TASKS",
    "CellResult",
    "CellTask",
    "SeedScore",
    "SuiteResult",
    "SuiteTask",
    "TaskScore",
    "run_suite",
]
