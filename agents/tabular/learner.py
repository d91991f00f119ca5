"""A tabular agent as a `Learner`, for training by rounds."""

from collections.abc import Mapping

import numpy as np

from agents.learner import Learner, Task
from agents.store.archive import pack, unpack
from agents.tabular.base import TabularAgent
from macgym import InputError, Law, Scheduler, Usage
from macgym.sources.paths import draw_path, new_key


class TabularLearner(Learner):
    """Plays a tabular agent along one unbroken path. The methods are those of `Learner`.

    Args:
        kind: The agent's class.
        task: What to learn.

    Raises:
        InputError: For raw traces, which a table has no entries for.
    """

    def __init__(self, kind: type[TabularAgent], task: Task) -> None:
        if task.raw:
            raise InputError(
                "a tabular agent has entries only for rounded arrivals and gains, so it cannot "
                'play `raw=True`; use `replay=True`, or `agent="pathwise"`'
            )
        self._terminal, self._replay = task.scenario.terminals[task.index], task.replay
        self._agent = kind(self._terminal, task.index, task.law, **task.hyperparameters)

    @property
    def steps_done(self) -> int:
        return self._agent.slots

    def learn(self, until: int, seed: int) -> Usage | None:
        if until <= self.steps_done:
            return None
        generator, done = np.random.default_rng(seed), self.steps_done
        key, after = new_key(generator), tuple(self._agent.previous.tolist())
        path = draw_path(self._terminal, key, until - done, self._replay, done, after=after)
        return Usage.of_samples(self._agent.play(path, generator), path.gains)

    def set_law(self, law: Law) -> None:
        self._agent.set_law(law)

    def scheduler(self) -> Scheduler:
        return self._agent.scheduler()

    def save(self) -> dict[str, bytes]:
        return {"state.npz": pack(self._agent.state())}

    def load(self, files: Mapping[str, bytes]) -> None:
        self._agent.restore(unpack(files["state.npz"]))
