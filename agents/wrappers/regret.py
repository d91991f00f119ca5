"""The regret of an online run, for agents that speak Gymnasium."""

import itertools
from collections.abc import Hashable
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from agents.pathwise.learner import learn_pathwise
from macgym import InputError, Scenario, Scheduler, TerminalEnv, real_response
from macgym.solver.real.search import QUICK_STATES, first_states
from macgym.solver.solution import relative_gap
from macgym.sources.paths import SamplePath
from macgym.support.arrays import Floats

#: The environment's record is worked through at least this often, which bounds its memory.
_LONGEST_RECORD = 100_000
_REFERENCE_STEPS = 6_000_000


class RecordRegret(gym.Wrapper[Any, Any, Any, Any]):
    """Sets all that an agent spends beside what the best scheduler spends on the same draws.

    It reads the environment's own record, so it may lie inside or outside any other wrappers. It
    changes no observation, reward or `info`, so the agent learns nothing from it.

    The best scheduler is that at real rates under the environment's law, for the statistics of the
    moment. Past the solver it is a `pathwise` network, trained on those. It starts each episode
    with an empty buffer, as the agent does. Costs carry the terminal's weight, so under the
    real-rate law the terminals' regrets add up to that of `run_online`.

    Args:
        env: One terminal's environment.

    Raises:
        InputError: For any other.

    Examples:
        >>> import gymnasium as gym, agents
        >>> env = gym.make("macgym/Terminal-v0", scenario="on-off", law="real", continuous=True)
        >>> env = agents.RecordRegret(env)
        >>> _ = env.reset(seed=0)
        >>> for slot in range(1000):
        ...     _ = env.step([1.0])
        >>> env.excess > 0.1, len(env.regrets)
        (True, 1000)
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        super().__init__(env)
        if not isinstance(core := env.unwrapped, TerminalEnv):
            raise InputError(f"RecordRegret wraps one terminal's environment, not {core}")
        self._core, self._law, self._read = core, core.law, core.steps
        self._references: dict[Hashable, Scheduler] = {}
        self._buffer = np.zeros(core.terminal.deadline)
        #: The agent's cost of each slot, over the reference's.
        self._costs = np.empty((2, 0))
        core.start_recording()

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        """Play one slot."""
        if self._core.law is not self._law or self._core.steps > self._read + _LONGEST_RECORD:
            self._catch_up()
        return self.env.step(action)

    @property
    def regrets(self) -> Floats:
        """After each slot so far, all that has been spent beyond what the best scheduler has."""
        own, best = self._catch_up()
        return np.cumsum(own - best)

    @property
    def real_regret(self) -> float:
        """The last of the `regrets`."""
        return float(self.regrets[-1:].sum())

    @property
    def excess(self) -> float:
        """`real_regret`, over what the best scheduler spent."""
        return relative_gap(*self._catch_up().sum(axis=1).tolist())

    @property
    def final_excess(self) -> float:
        """The same in the latter half of the slots."""
        costs = self._catch_up()
        return relative_gap(*costs[:, costs.shape[1] // 2 :].sum(axis=1).tolist())

    def _catch_up(self) -> Floats:
        core, terminal = self._core, self._core.terminal
        if core.steps > self._read:
            played = type(record := core.stop_recording())(*(row[0] for row in record))
            core.start_recording()
            own = played.powers + terminal.radio.charges(played.lost, played.carried)
            starts = [stage.start for stage in core.timeline.stages] if core.timeline else []
            fresh = np.flatnonzero((played.ages == 0) | np.isin(played.rows, starts))
            best, path = np.empty(len(own)), SamplePath(played.arrivals, played.gains)
            for start, stop in itertools.pairwise(np.unique([0, *fresh, len(own)])):
                self._buffer *= played.ages[start] > 0
                best[start:stop] = self._best_costs(path[start:stop], int(played.rows[start]))
            self._costs = np.hstack([self._costs, terminal.weight * np.array([own, best])])
        self._law, self._read = core.law, core.steps
        return self._costs

    def _best_costs(self, path: SamplePath, row: int) -> Floats:
        core, index = self._core, self._core.problem.index
        key = core.timeline and core.timeline.stage_of(row), self._law.key(index)
        if key not in self._references:
            scenario = core.timeline.at(row) if core.timeline else core.scenario
            self._references[key] = self._best(scenario if core.continuous else scenario.rounded)
        waiting = self._buffer.sum()
        rates = self._references[key].resume(path, self._buffer)
        slots = self._law.cost_curve(index).play(rates, path.gains)
        carried = waiting + np.cumsum(path.arrivals - rates)
        return np.asarray(slots.power + core.terminal.radio.charges(slots.lost, carried))

    def _best(self, scenario: Scenario) -> Scheduler:
        problem, law = self._core.problem, self._law
        model = scenario.raw_split().fitted if problem.raw else scenario
        if first_states([model.terminals[problem.index]]) <= QUICK_STATES:
            return real_response(model, problem.index, law).scheduler
        learned = learn_pathwise(model, _REFERENCE_STEPS, law=law, learn_law=False)
        return learned.schedulers[problem.index]
