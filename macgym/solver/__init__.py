"""The exact solver: the best scheduler for a law, and the best law for a scenario."""

from macgym.solver.search import METHODS, forget_solutions, solve
from macgym.solver.solution import Solution
from macgym.solver.via import DecisionProcess, Response, best_response

__all__ = [
    "METHODS",
    "DecisionProcess",
    "Response",
    "Solution",
    "best_response",
    "forget_solutions",
    "solve",
]
