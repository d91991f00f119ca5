"""The solutions that this process remembers."""

import copy
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, TypeVar, cast

from macgym.scenario import Scenario
from macgym.solver.solution import RealSolution, Solution

_REMEMBERED = 32
_Result = TypeVar("_Result")
_Solved = TypeVar("_Solved", Solution, RealSolution)

_solved: dict[Hashable, Any] = {}


def remembered(key: Hashable, work: Callable[[], _Result]) -> _Result:
    """What `work` gives, from memory if it has run before under this key."""
    if key not in _solved:
        _keep(key, work())
    return cast(_Result, _solved[key])


def _keep(key: Hashable, result: object) -> None:
    if len(_solved) >= _REMEMBERED:
        del _solved[next(iter(_solved))]
    _solved[key] = result


def recall(key: Hashable, scenario: Scenario, search: Callable[[], _Solved]) -> _Solved:
    """What `search` gives, from memory if it has run before. The caller may change the result."""
    solution: _Solved = _solved.get(key) or search()
    if key not in _solved and solution.stopped not in ("time", "interrupt"):
        _keep(key, solution)
    schedulers = tuple(copy.copy(scheduler) for scheduler in solution.schedulers)
    return replace(solution, scenario=scenario, law=copy.copy(solution.law), schedulers=schedulers)


def forget_solutions() -> None:
    """Drop the solutions that this process remembers."""
    _solved.clear()
