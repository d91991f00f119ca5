"""A tabular agent as a `Learner`, for training by rounds."""

from collections.abc import Mapping

import numpy as np

from agents.learner import Task
from agents.store.archive import pack, unpack
from agents.tabular.base import TabularAgent
from macgym import Law, Scheduler, Usage
from macgym.sources.paths import draw_path, new_key


class TabularLearner:
    def __init__(self, kind: type[TabularAgent], task: Task) -> None:
        self._terminal, self._replay = task.scenario.terminals[task.index], task.replay
        self._agent = kind(self._terminal, task.index, task.law, **task.hyperparameters)

    @property
    def steps_done(self) -> int:
        return self._agent.slots

    def learn(self, until: int, seed: int) -> Usage | None:
        if until <= self.steps_done:
            return None
        generator, done = np.random.default_rng(seed), self.steps_done
        path = draw_path(self._terminal, new_key(generator), until - done, self._replay, done)
        return Usage.of_samples(self._agent.play(path, generator), path.gains)

    def set_law(self, law: Law) -> None:
        self._agent.set_law(law)

    def scheduler(self) -> Scheduler:
        return self._agent.scheduler()

    def save(self) -> dict[str, bytes]:
        return {"state.npz": pack(self._agent.state())}

    def load(self, files: Mapping[str, bytes]) -> None:
        self._agent.restore(unpack(files["state.npz"]))
