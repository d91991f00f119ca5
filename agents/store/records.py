"""The settings and results of training, as they are stored."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Settings:
    """`steps` is for each terminal: by default the agent's budget, doubled with `refit`."""

    agent: str = "ppo"
    seed: int = 0
    steps: int | None = None
    refit: bool = False
    replay: bool = False
    hyperparameters: dict[str, Any] = field(default_factory=dict)
    tensorboard: bool = False


@dataclass(frozen=True)
class CurvePoint:
    """The score of all terminals' schedulers after some steps, and the training time so far."""

    steps: int
    power: float
    gap: float
    exact: bool
    ci95: float
    seconds: float


@dataclass(frozen=True)
class Result:
    """The last point of the curve, against the solver's `optimum`, which may not be `proved`.

    `outages` and `late` come from a simulation of the final schedulers and law.
    """

    power: float
    optimum: float
    gap: float
    exact: bool
    ci95: float
    proved: bool
    iteropt: float
    outages: int
    late: float
    steps: int
    seconds: float
