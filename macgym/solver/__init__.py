"""The solvers: the best scheduler for a law and the best law, on a grid and at real rates."""

from typing import TYPE_CHECKING

from macgym.solver.entry import forget_solutions, real_law, solve
from macgym.solver.grid.search import METHODS
from macgym.solver.real.clairvoyant import ClairvoyantBound, clairvoyant_bound
from macgym.solver.real.response import RealResponse, real_response
from macgym.solver.real.search import real_reachable
from macgym.solver.solution import RealSolution, Solution
from macgym.solver.via import DecisionProcess, Response, best_response
from macgym.support.aliases import moved_attributes

if not TYPE_CHECKING:
    __getattr__ = moved_attributes(__name__)

__all__ = [
    "METHODS",
    "ClairvoyantBound",
    "DecisionProcess",
    "RealResponse",
    "RealSolution",
    "Response",
    "Solution",
    "best_response",
    "clairvoyant_bound",
    "forget_solutions",
    "real_law",
    "real_reachable",
    "real_response",
    "solve",
]
