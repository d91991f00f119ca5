"""What training asks of an agent."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from macgym import Law, Scenario, Scheduler, Usage


@dataclass(frozen=True)
class Task:
    """One terminal's learning problem. A learner uses the scenario only to play it."""

    scenario: Scenario
    index: int
    law: Law
    steps: int
    seed: int
    hyperparameters: Mapping[str, Any] = field(default_factory=dict)
    replay: bool = False
    tensorboard: Path | None = None


class Learner(Protocol):
    """An agent for one terminal, built from a `Task`."""

    @property
    def steps_done(self) -> int: ...

    def learn(self, until: int, seed: int) -> Usage | None:
        """Play on fresh draws until about `until` steps are done, and say what was sent lately."""

    def set_law(self, law: Law) -> None: ...

    def scheduler(self) -> Scheduler:
        """What has been learned so far, without exploration."""

    def save(self) -> dict[str, bytes]:
        """Files from which `load` resumes, by name."""

    def load(self, files: Mapping[str, bytes]) -> None: ...
