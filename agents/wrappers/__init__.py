"""The deep agents' features, action and reward, as wrappers for your own agents.

These are for a single environment, and `SharedSpaces` is for the parallel one. The modules
`agents.wrappers.vector` and `agents.wrappers.sb3` have the forms for Gymnasium's vector
environment and for Stable-Baselines3's `VecEnv`.
"""

from agents.wrappers.parallel import SharedSpaces
from agents.wrappers.regret import RecordRegret
from agents.wrappers.single import CompactObservation, CorrectRate, ScaleObservation, ShapeReward

__all__ = [
    "CompactObservation",
    "CorrectRate",
    "RecordRegret",
    "ScaleObservation",
    "ShapeReward",
    "SharedSpaces",
]
