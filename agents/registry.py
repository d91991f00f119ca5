"""The agents that can be trained, by name."""

import importlib
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from agents.learner import Learner, Task
from agents.tabular import TABULAR
from agents.tabular.learner import TabularLearner
from macgym.errors import unknown


class Agent(NamedTuple):
    """How to build a learner, and its default budget of steps for each terminal."""

    build: Callable[[Task], Learner]
    steps: int


def _deep(name: str, task: Task) -> Learner:
    """Imported only when needed, because torch takes seconds to load."""
    learner: Learner = getattr(importlib.import_module(f"agents.deep.{name}"), name.title())(task)
    return learner


AGENTS = {
    "ppo": Agent(partial(_deep, "ppo"), 300_000),
    "dqn": Agent(partial(_deep, "dqn"), 200_000),
    "sac": Agent(partial(_deep, "sac"), 30_000),
    "q-learning": Agent(partial(TabularLearner, TABULAR["q-learning"]), 5_000_000),
    "post-decision": Agent(partial(TabularLearner, TABULAR["post-decision"]), 50_000),
    "plug-in": Agent(partial(TabularLearner, TABULAR["plug-in"]), 50_000),
}


def find_agent(name: str) -> Agent:
    if name not in AGENTS:
        raise unknown("agent", name, AGENTS)
    return AGENTS[name]
