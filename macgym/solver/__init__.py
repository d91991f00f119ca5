"""The exact solver: the best scheduler for a law, and the best law for a scenario."""

from typing import TYPE_CHECKING

from macgym.solver.grid.search import METHODS, forget_solutions, solve
from macgym.solver.solution import Solution
from macgym.solver.via import DecisionProcess, Response, best_response
from macgym.support.aliases import moved_attributes

if not TYPE_CHECKING:
    __getattr__ = moved_attributes(__name__)

__all__ = [
    "METHODS",
    "DecisionProcess",
    "Response",
    "Solution",
    "best_response",
    "forget_solutions",
    "solve",
]
