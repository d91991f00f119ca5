"""The suite's tasks: ten scenarios that each test one thing, registered with Gymnasium."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import gymnasium as gym

from macgym.envs.notice import ready_id
from macgym.envs.problem import EPISODE_SLOTS
from macgym.envs.ready.envs import DEFAULTS, ReadyEnv, ReadyVectorEnv
from macgym.envs.terminal import TerminalEnv
from macgym.envs.vector import TerminalVectorEnv
from macgym.errors import unknown
from macgym.scenario import Scenario

_FOLDER = Path(__file__).parent / "task_files"


@dataclass(frozen=True)
class SuiteTask:
    """One task of the suite.

    `gym.make(task.id)` is its terminal 0, with continuous actions under the real-rate law. It
    takes `terminal` and the other arguments of `macgym/Terminal-v0`.

    Args:
        id: Gymnasium's name for it. A change to its scenario gets a new version.
        name: Its short name, and that of its scenario.
        tests: The one thing that it asks of an agent.
        tuned_on: The built-in agents whose defaults were chosen with this task in view.
        ready_terminal: The terminal of its ready id: the one for which the robust rule is
            furthest from the optimum.
    """

    id: str
    name: str
    tests: str
    tuned_on: tuple[str, ...] = ()
    ready_terminal: int = 0

    @property
    def ready_id(self) -> str:
        """Gymnasium's name for its form that is scaled for default settings."""
        return ready_id(self.id)

    @property
    def scenario(self) -> Scenario:
        """All of its terminals."""
        return _scenario(self.name)

    @property
    def terminals(self) -> int:
        """How many share the channel."""
        return len(self.scenario)

    def make(self, terminal: int = 0, **options: Any) -> gym.Env[Any, Any]:
        """One terminal's environment.

        Args:
            terminal: Counted from 0.
            options: Passed on to `gym.make`.

        Returns:
            What `gym.make` gives.
        """
        return gym.make(self.id, terminal=terminal, **options)


TASKS = (
    SuiteTask("macgym/Bursts-v0", "bursts", "leave room for rare large bursts", ready_terminal=1),
    SuiteTask("macgym/DeepFades-v0", "deep-fades", "send little in a deep fade"),
    SuiteTask(
        "macgym/SlowFading-v0", "slow-fading", "read the next gain from this one", ready_terminal=1
    ),
    SuiteTask("macgym/TalkSpurts-v0", "talk-spurts", "anticipate on-off traffic"),
    SuiteTask("macgym/Packets-v0", "packets", "smooth Poisson traffic under Rician fading"),
    SuiteTask("macgym/XRVideo-v0", "xr-frames", "clear a frame before the next one"),
    SuiteTask(
        "macgym/HeavyLoad-v0", "heavy-load", "learn where powers span decades", ready_terminal=1
    ),
    SuiteTask(
        "macgym/Priorities-v0",
        "priorities",
        "serve unlike deadlines, gains and weights",
        ready_terminal=1,
    ),
    SuiteTask(
        "macgym/ManyTerminals-v0",
        "many-terminals",
        "share one channel among eight",
        ready_terminal=7,
    ),
    SuiteTask(
        "macgym/LongDeadlines-v0",
        "long-deadlines",
        "plan further than a solver can",
        ready_terminal=1,
    ),
)


def find_task(name: str) -> SuiteTask:
    """Look a task up.

    Args:
        name: Its id or its short name.

    Returns:
        The task.

    Raises:
        InputError: If there is none of that name.
    """
    for task in TASKS:
        if name in (task.id, task.ready_id, task.name):
            return task
    raise unknown("task", name, [task.id if "/" in str(name) else task.name for task in TASKS])


@cache
def _scenario(name: str) -> Scenario:
    scenario = Scenario.load(_FOLDER / f"{name}.toml")
    scenario.source = find_task(name).id
    return scenario.rounded


def task_env(task: str, ready: bool = False, **options: Any) -> TerminalEnv:
    """Gymnasium's entry point for a task. `options` are those of `TerminalEnv`."""
    return (ReadyEnv if ready else TerminalEnv)(find_task(task).scenario, **options)


def task_vector_env(
    task: str, num_envs: int = 1, ready: bool = False, **options: Any
) -> TerminalVectorEnv:
    """Gymnasium's vector entry point for a task. `options` are those of `TerminalVectorEnv`."""
    kind = ReadyVectorEnv if ready else TerminalVectorEnv
    return kind(num_envs, find_task(task).scenario, **options)


# `gym.make` reads the render modes from the entry point.
task_env.metadata = TerminalEnv.metadata  # type: ignore[attr-defined]


def register(task: SuiteTask) -> None:
    """Give a task its plain and its ready id, each single and vector."""
    ready = {"ready": True, "terminal": task.ready_terminal}
    for env_id, own in ((task.id, {}), (task.ready_id, ready)):
        gym.register(
            env_id,
            entry_point=f"{__name__}:task_env",
            vector_entry_point=f"{__name__}:task_vector_env",
            max_episode_steps=EPISODE_SLOTS,
            kwargs={"task": task.name, **DEFAULTS, **own},
        )


for _task in TASKS:
    register(_task)
