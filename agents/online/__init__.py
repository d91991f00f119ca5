"""Online learning: one unbroken run, in which the terminals pay for every slot while they learn."""

from agents.online.adaptive import Adaptive
from agents.online.loop import compare_online, run_online
from agents.online.results import OnlinePoint, OnlineResult
from agents.online.settings import LAWS, ONLINE_AGENTS, SWITCH_MEMORY, OnlineSettings

__all__ = [
    "LAWS",
    "ONLINE_AGENTS",
    "SWITCH_MEMORY",
    "Adaptive",
    "OnlinePoint",
    "OnlineResult",
    "OnlineSettings",
    "compare_online",
    "run_online",
]
