"""The solutions that this process remembers."""

import copy
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, TypeVar

from macgym.scenario import Scenario
from macgym.solver.solution import RealSolution, Solution

_REMEMBERED = 32
_Solved = TypeVar("_Solved", Solution, RealSolution)

_solved: dict[Hashable, Any] = {}


def recall(key: Hashable, scenario: Scenario, search: Callable[[], _Solved]) -> _Solved:
    """What `search` gives, from memory if it has run before. The caller may change the result."""
    solution: _Solved = _solved.get(key) or search()
    if key not in _solved and solution.stopped not in ("time", "interrupt"):
        if len(_solved) >= _REMEMBERED:
            del _solved[next(iter(_solved))]
        _solved[key] = solution
    schedulers = tuple(copy.copy(scheduler) for scheduler in solution.schedulers)
    return replace(solution, scenario=scenario, law=copy.copy(solution.law), schedulers=schedulers)


def forget_solutions() -> None:
    """Drop the solutions that this process remembers."""
    _solved.clear()
