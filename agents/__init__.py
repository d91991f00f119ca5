"""The learners. Importing this package does not load torch; the deep agents do, when first used."""

from agents.model_scheduler import ModelScheduler
from agents.online import OnlineSettings, run_online
from agents.records import Settings
from agents.registry import AGENTS
from agents.runs import Run, load_run
from agents.training import train
from agents.wrappers import ScaleObservation, ShapeReward

__all__ = [
    "AGENTS",
    "ModelScheduler",
    "OnlineSettings",
    "Run",
    "ScaleObservation",
    "Settings",
    "ShapeReward",
    "load_run",
    "run_online",
    "train",
]
