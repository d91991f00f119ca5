"""Deadline scheduling on a shared radio channel: environments, and the optimum to judge them by.

Importing this package registers `macgym/Terminal-v0` with Gymnasium.
"""

from macgym.envs import ENV_ID, TerminalEnv, TerminalVectorEnv, parallel_env
from macgym.errors import ConvergenceError, InputError, LimitError, MacgymError
from macgym.evaluation import Evaluation, evaluate
from macgym.law import (
    Law,
    StackLaw,
    TdmaLaw,
    Usage,
    best_stack,
    continuous_law,
    tdma_law,
    unit_deadline_law,
)
from macgym.limits import estimate
from macgym.scenario import Distribution, Scenario, Terminal, builtin_names
from macgym.scheduler import FunctionScheduler, Scheduler, TableScheduler
from macgym.solver import Solution, best_response, solve
from macgym.traces import read_trace

__all__ = [
    "ENV_ID",
    "ConvergenceError",
    "Distribution",
    "Evaluation",
    "FunctionScheduler",
    "InputError",
    "Law",
    "LimitError",
    "MacgymError",
    "Scenario",
    "Scheduler",
    "Solution",
    "StackLaw",
    "TableScheduler",
    "TdmaLaw",
    "Terminal",
    "TerminalEnv",
    "TerminalVectorEnv",
    "Usage",
    "best_response",
    "best_stack",
    "builtin_names",
    "continuous_law",
    "estimate",
    "evaluate",
    "parallel_env",
    "read_trace",
    "solve",
    "tdma_law",
    "unit_deadline_law",
]
