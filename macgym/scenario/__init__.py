"""Scenarios: terminals with their arrivals, gains, deadlines and weights."""

from macgym.scenario.distribution import Distribution
from macgym.scenario.files import builtin_names
from macgym.scenario.scenario import Scenario, ScenarioLike
from macgym.scenario.terminal import Terminal

__all__ = ["Distribution", "Scenario", "ScenarioLike", "Terminal", "builtin_names"]
