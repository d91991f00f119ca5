"""The learners. Importing this package does not load torch; the deep agents do, when first used."""

from macgym.support.clashes import require_own

require_own("baselines")

from typing import TYPE_CHECKING

from agents.deep.saved import training_env
from agents.foresight.certificate import certify
from agents.loops.training import train
from agents.model_scheduler import ModelScheduler
from agents.online import Adaptive, OnlineSettings, compare_online, run_online
from agents.reference import Reference, learn_reference
from agents.registry import AGENTS
from agents.store.records import Result, Settings
from agents.store.runs import Run, load_run
from agents.wrappers import (
    CompactObservation,
    CorrectRate,
    RecordRegret,
    ScaleObservation,
    ShapeReward,
    SharedSpaces,
)
from agents.yardsticks import bracket_under, yardstick
from macgym.support.aliases import moved_attributes

if not TYPE_CHECKING:
    __getattr__ = moved_attributes(__name__)

__all__ = [
    "AGENTS",
    "Adaptive",
    "CompactObservation",
    "CorrectRate",
    "ModelScheduler",
    "OnlineSettings",
    "RecordRegret",
    "Reference",
    "Result",
    "Run",
    "ScaleObservation",
    "Settings",
    "ShapeReward",
    "SharedSpaces",
    "bracket_under",
    "certify",
    "compare_online",
    "learn_reference",
    "load_run",
    "run_online",
    "train",
    "training_env",
    "yardstick",
]
