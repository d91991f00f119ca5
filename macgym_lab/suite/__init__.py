"""The suite: one agent on ten tasks, scored from 0 at the robust scheduler to 1 at the optimum."""

from macgym.support.clashes import require_own

require_own("baselines")

from macgym.envs.tasks import TASKS, SuiteTask
from macgym_lab.suite.results import SeedScore, SuiteResult, TaskScore
from macgym_lab.suite.running import run_suite

__all__ = ["TASKS", "SeedScore", "SuiteResult", "SuiteTask", "TaskScore", "run_suite"]
