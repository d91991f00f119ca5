"""What the single and vector environments share: spaces, the law, and its price list."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from macgym import limits, solver
from macgym.envs.launchers import load_scenario
from macgym.errors import InputError, LimitError, located, require_count, unknown
from macgym.law import Law, Usage, best_stack, law_from_dict, stack_for_samples, tdma_law
from macgym.scenario import Scenario, ScenarioLike
from macgym.scheduling.states import StateSpace, after_states
from macgym.sources.paths import Source, raw_length
from macgym.support.arrays import Floats, Ints

ENV_ID = "macgym/Terminal-v0"
DEFAULT_SCENARIO = "starter"
EPISODE_SLOTS = 1000
#: Past this many states, the environment does not solve for `info["regret"]`.
MAX_REGRET_STATES = 1_000_000
#: Past this many grid rates, continuous actions without a top to their rates get no mask.
MAX_CONTINUOUS_MASK = 1024

LawLike = Law | str | Mapping[str, Any]

_NAMED_LAWS: dict[str, Callable[[Scenario], Law]] = {
    "optimal": lambda scenario: solver.solve(scenario, interruptible=False).law,
    "real": lambda scenario: solver.real_law(scenario),
    "iteropt": lambda scenario: solver.solve(scenario, "iteropt", interruptible=False).law,
    "deadline-1": lambda scenario: fitted_stack(
        scenario, [*map(Usage.immediate, scenario.terminals)]
    ),
    "tdma-equal": tdma_law,
}


def fitted_stack(scenario: Scenario, usages: Sequence[Usage]) -> Law:
    """`best_stack`, but where one terminal's unused layers would lift another's past all floats.

    There they take turns, so that a rate just above those in use has a finite price.
    """
    return (stack_for_samples if limits.overflows(scenario) else best_stack)(scenario, usages)


def resolve_law(scenario: Scenario, law: LawLike | None) -> Law:
    """The law that an environment's `law` argument stands for.

    Args:
        scenario: What it must price.
        law: A `Law`, its `to_dict()` or a name. `None` is the grid's optimum.

    Returns:
        The law.

    Raises:
        InputError: For an unknown name, or a law that does not fit the scenario.
        LimitError: If the name needs a solver and the scenario is past its limits.
    """
    limits.check_scales(scenario)
    law = "optimal" if law is None else law
    if isinstance(law, Mapping):
        try:
            law = law_from_dict(law)
        except KeyError as error:
            raise InputError(f"a law's `to_dict()` has the key {error}, which is missing") from None
    if not isinstance(law, Law):
        if not isinstance(law, str) or law not in _NAMED_LAWS:
            raise unknown("law", law, _NAMED_LAWS)
        try:
            law = _NAMED_LAWS[law](scenario)
        except LimitError as error:
            raise LimitError(
                f'{error} An environment runs at any size with law="real", and needs no solver '
                'with law="deadline-1".'
            ) from None
    law.check(scenario)
    return law


class Regret(NamedTuple):
    """A move's regret is its power, plus the value that it carries, minus its state's value.

    The fields are a `Response`'s space, `values`, flat `state_values()` and `offsets`.
    """

    space: StateSpace
    carried_values: Floats
    state_values: Floats
    offsets: Ints | None = None

    def of(self, states: Ints, units: Ints, powers: Floats) -> Floats:
        """The regret of sending `units` steps, at these powers, in each flat state."""
        following = after_states(self.space.moves, states, units)
        if self.offsets is not None:
            following = following + self.offsets.ravel()[states // self.space.carried_count]
        return np.maximum(powers + self.carried_values[following] - self.state_values[states], 0.0)


class TerminalProblem:
    """One terminal of a scenario, as an environment presents it. See `TerminalEnv`."""

    def __init__(
        self,
        scenario: ScenarioLike,
        index: int,
        law: LawLike | None,
        continuous: bool,
        replay: bool,
        regret: bool,
        raw: bool = False,
    ) -> None:
        self.scenario = load_scenario(scenario)
        self.index = index
        self.terminal = terminal = self.scenario.terminal(index)
        self.continuous, self.raw = continuous, raw
        if raw and not continuous:
            raise InputError(
                "unrounded readings are off the grid: `raw=True` needs continuous=True"
            )
        limits.check_scales(self.scenario)
        if not continuous:
            self._check_grid()
        #: The slots in the longest trace that is played, or 0 if none is.
        self.replay_length = self.scenario.replay_length() if replay and not raw else 0
        if raw:
            self.replay_length = raw_length(self.scenario)
        arrivals, gains = (Source.of(x, replay, raw) for x in (terminal.arrivals, terminal.gain))
        self.sources = arrivals, gains
        unrounded = raw and terminal.arrivals.readings is not None
        #: Each arrival in steps. Buffers are kept in steps, where sums of whole ones are exact.
        self.units = arrivals.values / terminal.step if unrounded else terminal.arrival_units * 1.0
        self.largest_arrival = float(self.units.max() * terminal.step)
        listable = terminal.max_units <= limits.MAX_GRID_RATES and not raw
        self.mask_size = terminal.max_units + 1 if listable else 0
        exact = not continuous and not replay and limits.is_small(terminal, MAX_REGRET_STATES)
        self._wants_regret = regret and exact
        self.set_law("real" if raw and law is None else law)
        endless = self.law.max_rate(index) == np.inf or limits.overflows(self.scenario)
        long = continuous and terminal.max_units >= MAX_CONTINUOUS_MASK
        #: Whether each `info` holds the mask.
        self.shows_mask = not (raw or (long and endless))

    def _check_grid(self) -> None:
        try:
            limits.check_powers(self.scenario)
            with located(f"{self.scenario.source}: terminal {self.index}"):
                limits.check_grid(self.terminal)
        except LimitError as error:
            raise LimitError(
                f'{error} An environment needs no grid with continuous=True and law="real".'
            ) from None

    def check_law(self, law: Law) -> None:
        """Raise an `InputError` unless the law has a price for every rate that must have one."""
        terminal = self.terminal
        needed = terminal.arrivals.largest if self.continuous else terminal.max_rate
        law.check_finite(self.scenario, self.index, needed)
        if (most := self.largest_arrival * terminal.deadline) > law.max_rate(self.index) * 1.000001:
            raise InputError(
                f"the law prices terminal {self.index} up to rate {law.max_rate(self.index):g}, "
                f'but its unrounded readings allow {most:g}; law="real" prices every rate'
            )

    def set_law(self, law: LawLike | None) -> None:
        """Take on another law, or raise an `InputError` and keep the old one."""
        law = resolve_law(self.scenario, law)
        self.check_law(law)
        regret = None
        if self._wants_regret:
            best = solver.best_response(self.scenario, self.index, law)
            values = best.state_values().ravel()
            regret = Regret(best.scheduler.space, best.values, values, best.offsets)
        grid = np.zeros(1) if self.continuous else self.terminal.grid_rates
        self.law, self.received, self.regret = law, law.received(self.index, grid), regret

    def overflow(self, rate: float) -> LimitError:
        """The error for a continuous action whose power no float can hold."""
        return LimitError(
            f"terminal {self.index}: the power at rate {rate:g} overflows, so nothing was sent. "
            "An action of 1 empties the whole buffer; at long deadlines, act relative to the "
            "robust rate."
        )

    def observation_space(self) -> "spaces.Box[Any]":
        """The buffer's entries in bits, then the gain if the terminal fades."""
        terminal, gains = self.terminal, self.sources[1].values
        high = [max(self.largest_arrival, terminal.step)] * terminal.deadline
        if terminal.fades:
            high.append(gains.max())
        if max(high) > 1e38 or (terminal.fades and gains.min() < 1e-37):
            raise LimitError(f"terminal {self.index}: gain: does not fit a float32 observation")
        return spaces.Box(np.zeros(len(high), np.float32), np.array(high, np.float32))

    def action_space(self) -> spaces.Space[Any]:
        """A position among the legal rates, or a number of steps."""
        if self.continuous:
            return spaces.Box(-1.0, 1.0, (1,), np.float32)
        return spaces.Discrete(self.mask_size)


#: The released name.
Setup = TerminalProblem


def start_row(options: dict[str, Any] | None) -> int | None:
    """The row of the traces that `reset` was asked to start from."""
    row = (options or {}).get("start")
    if row is not None:
        require_count("start", row, least=0)
    return row


def episode_slots(max_episode_steps: int | None) -> int:
    """A checked time limit. As in `gym.make`, `None` is the default and -1 is no limit."""
    if max_episode_steps is None:
        return EPISODE_SLOTS
    if max_episode_steps != -1:
        require_count("max_episode_steps", max_episode_steps)
    return max_episode_steps
