"""Scenarios: terminals with their arrivals, gains, deadlines and weights."""

from typing import TYPE_CHECKING

from macgym.scenario.files import builtin_names
from macgym.scenario.link import Link
from macgym.scenario.radio import Radio
from macgym.scenario.scenario import RawSplit, Scenario, ScenarioLike
from macgym.scenario.terminal import Terminal
from macgym.sources.distribution import Distribution
from macgym.support.aliases import moved_attributes

if not TYPE_CHECKING:
    __getattr__ = moved_attributes(__name__)

__all__ = [
    "Distribution",
    "Link",
    "Radio",
    "RawSplit",
    "Scenario",
    "ScenarioLike",
    "Terminal",
    "builtin_names",
]
