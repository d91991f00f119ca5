"""What the single and vector environments share: spaces, the law, and its price list."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from macgym import limits
from macgym.errors import InputError, LimitError, located, require_count, unknown
from macgym.law import Law, tdma_law, unit_deadline_law
from macgym.scenario import Scenario, ScenarioLike
from macgym.scheduling.states import StateSpace
from macgym.solver import best_response, solve
from macgym.sources.paths import Source
from macgym.support.arrays import Floats

ENV_ID = "macgym/Terminal-v0"
DEFAULT_SCENARIO = "starter"
EPISODE_SLOTS = 1000
#: Past this many states, the environment does not solve for `info["regret"]`.
MAX_REGRET_STATES = 1_000_000

LawLike = Law | str

_NAMED_LAWS: dict[str, Callable[[Scenario], Law]] = {
    "optimal": lambda scenario: solve(scenario, interruptible=False).law,
    "iteropt": lambda scenario: solve(scenario, "iteropt", interruptible=False).law,
    "deadline-1": unit_deadline_law,
    "tdma-equal": tdma_law,
}


def resolve_law(scenario: Scenario, law: LawLike | None) -> Law:
    """A law, or the one with this name, checked against the scenario. The default is optimal."""
    limits.check_powers(scenario)
    law = "optimal" if law is None else law
    if not isinstance(law, Law):
        if not isinstance(law, str) or law not in _NAMED_LAWS:
            raise unknown("law", law, _NAMED_LAWS)
        try:
            law = _NAMED_LAWS[law](scenario)
        except LimitError as error:
            raise LimitError(
                f'{error} An environment needs no solver with law="deadline-1".'
            ) from None
    law.check(scenario)
    return law


class Regret(NamedTuple):
    """A move's regret is its power, plus the value that it carries, minus its state's value."""

    space: StateSpace
    carried_values: Floats
    state_values: Floats


class TerminalProblem:
    """One terminal of a scenario, as an environment presents it."""

    def __init__(
        self,
        scenario: ScenarioLike,
        index: int,
        law: LawLike | None,
        continuous: bool,
        replay: bool,
        regret: bool,
    ) -> None:
        self.scenario = Scenario.load(scenario)
        self.index = index
        self.terminal = terminal = self.scenario.terminal(index)
        self.continuous = continuous
        limits.check_powers(self.scenario)
        if not continuous:
            with located(f"{self.scenario.source}: terminal {index}"):
                limits.check_grid(terminal)
        self.replay_length = self.scenario.replay_length() if replay else 0
        self.sources = Source.of(terminal.arrivals, replay), Source.of(terminal.gain, replay)
        #: Each arrival in steps. Buffers are kept in steps, where sums of them are exact.
        self.units = terminal.arrival_units.astype(float)
        listable = terminal.max_units <= limits.MAX_GRID_RATES
        self.mask_size = terminal.max_units + 1 if listable else 0
        exact = not continuous and not replay and limits.is_small(terminal, MAX_REGRET_STATES)
        self._wants_regret = regret and exact
        self.set_law(law)

    def set_law(self, law: LawLike | None) -> None:
        law = resolve_law(self.scenario, law)
        law.check_finite(self.scenario, self.index, self.terminal.max_rate)
        regret = None
        if self._wants_regret:
            best = best_response(self.scenario, self.index, law)
            regret = Regret(best.scheduler.space, best.values, best.state_values().ravel())
        grid = np.zeros(1) if self.continuous else self.terminal.grid_rates
        self.law, self.received, self.regret = law, law.received(self.index, grid), regret

    def observation_space(self) -> "spaces.Box[Any]":
        terminal = self.terminal
        high = [max(terminal.peak_units, 1) * terminal.step] * terminal.deadline
        if terminal.fades:
            high.append(terminal.gain.largest)
        if max(high) > 1e38 or (terminal.fades and terminal.gain.smallest < 1e-37):
            raise LimitError(f"terminal {self.index}: gain: does not fit a float32 observation")
        return spaces.Box(np.zeros(len(high), np.float32), np.array(high, np.float32))

    def action_space(self) -> spaces.Space[Any]:
        if self.continuous:
            return spaces.Box(-1.0, 1.0, (1,), np.float32)
        return spaces.Discrete(self.mask_size)


#: The released name.
Setup = TerminalProblem


def start_row(options: dict[str, Any] | None) -> int | None:
    """The row of the traces that `reset` was asked to start from."""
    if options and "reset_mask" in options:
        raise InputError("these environments share one clock, so they reset together")
    row = (options or {}).get("start")
    if row is not None:
        require_count("start", row, least=0)
    return row
