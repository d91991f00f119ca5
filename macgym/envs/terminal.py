"""One terminal's scheduler as a Gymnasium environment."""

import math
import operator
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from macgym.envs.actions import action_of_rate, read_observation
from macgym.envs.problem import DEFAULT_SCENARIO, LawLike, TerminalProblem, start_row
from macgym.envs.rendering import RENDER_MODES, Frame, Renderer
from macgym.errors import InputError
from macgym.law import Law
from macgym.law.curve import received_at_each
from macgym.scenario import ScenarioLike
from macgym.scheduling.buffer import send_legal
from macgym.scheduling.scheduler import SchedulerLike
from macgym.scheduling.states import after_states
from macgym.sources.paths import draw, new_key, next_key
from macgym.support.aliases import renamed_attribute
from macgym.support.arrays import Bools
from macgym.support.grid import GRID_TOLERANCE

Observation = NDArray[np.float32]

_DRAW_BLOCK = 1024
_CACHE_BYTES = 50_000_000


class _Carried:
    """A buffer between slots, and the states that each draw has been seen to make of it."""

    __slots__ = ("buffer", "states")

    def __init__(self, buffer: tuple[float, ...]) -> None:
        self.buffer = buffer
        self.states: dict[int, _State] = {}


class _State:
    """A buffer (in steps) and gain, and the outcome of each action tried there so far."""

    __slots__ = ("buffer", "gain", "mask", "moves", "observation")

    def __init__(self, problem: TerminalProblem, buffer: tuple[float, ...], gain: float) -> None:
        self.buffer, self.gain = buffer, gain
        self.moves: dict[int, _Move] = {}
        terminal = problem.terminal
        bits = [units * terminal.step for units in buffer]
        self.observation = np.array([*bits, gain] if terminal.fades else bits, np.float32)
        self.mask = np.zeros(problem.mask_size, np.int8)
        lowest = math.ceil(buffer[0] - GRID_TOLERANCE)
        self.mask[lowest : math.floor(sum(buffer) + GRID_TOLERANCE) + 1] = 1


#: What a slot carries over, its reward, and its `info` without the mask.
_Move = tuple[_Carried, float, dict[str, Any]]


class TerminalEnv(gym.Env[Observation, Any]):
    """Send bursts within their deadline, for the least transmit power.

    ## Observation
    A float32 Box: the buffer in bits, most urgent first, and then the power gain if this
    terminal fades. Entry 0 must leave in this slot.

    ## Action
    `Discrete`: action `k` asks for rate `k * step`. An illegal rate moves to the nearest legal
    one, so no bit is ever late; `action_masks()` marks the legal ones. With `continuous=True`,
    a Box on [-1, 1] that spans this slot's legal rates. Anything outside the space raises.

    ## Reward
    Minus the transmit power under the current law, without the terminal's weight.

    ## Info
    `rate` and `power` of the slot just ended, and the `action_mask` of the new observation, as
    the int8 array that `action_space.sample` takes.
    `regret` is the move's advantage over the best one under this law: its long-run average is the
    excess power. It is left out with continuous actions, with replay, and past a million states.

    ## Episodes
    They start with nothing carried over and never terminate. `gym.make` truncates them after
    1,000 slots.

    ## Arguments
    - `scenario`: a `Scenario`, a built-in name or a path.
    - `terminal`: whose scheduler this is, counted from 0.
    - `law`: a `Law`, or "optimal" (the default), "iteropt", "deadline-1" or "tdma-equal".
    - `replay`: feed the traces in order. A seeded reset starts at their first row, any other
      goes on, and `options={"start": row}` chooses.
    - `regret`: `False` leaves `info["regret"]` out, and spares the solving that it needs.
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 4}  # noqa: RUF012
    setup = renamed_attribute("problem")

    def __init__(
        self,
        scenario: ScenarioLike = DEFAULT_SCENARIO,
        terminal: int = 0,
        law: LawLike | None = None,
        continuous: bool = False,
        replay: bool = False,
        regret: bool = True,
        render_mode: str | None = None,
    ) -> None:
        self._renderer = Renderer(render_mode, self.metadata["render_fps"])
        self.render_mode = render_mode
        self.problem = TerminalProblem(scenario, terminal, law, continuous, replay, regret)
        self.scenario, self.terminal = self.problem.scenario, self.problem.terminal
        self.continuous = continuous
        self.observation_space = self.problem.observation_space()
        self.action_space = self.problem.action_space()
        self._cache: dict[tuple[float, ...], _Carried] = {}
        self._cached_bytes = 0
        self._state: _State | None = None
        self._last: dict[str, Any] = {}
        self._draws: list[int] = []
        self._key = self._slot = self._first_row = 0

    @property
    def law(self) -> Law:
        return self.problem.law

    @property
    def gain(self) -> float:
        """The power gain of the slot about to be played."""
        return self._current().gain

    def set_law(self, law: LawLike) -> None:
        """Price the slots from the next one on by another law."""
        self.problem.set_law(law)
        self._forget()

    def action_masks(self) -> Bools:
        """Which grid rates are legal now. Behind wrappers, use `get_wrapper_attr`."""
        return self._current().mask.astype(bool)

    def action_for(self, scheduler: SchedulerLike, observation: Observation) -> Any:
        """The action with which a scheduler answers an observation."""
        buffer, gain = read_observation(self.terminal, observation)
        return action_of_rate(self.terminal, buffer, scheduler(buffer, gain), self.continuous)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        row = start_row(options)
        super().reset(seed=seed)
        if row is None:
            row = self._first_row + self._slot if seed is None else 0
        fresh = seed is not None or self._state is None
        self._key = new_key(self.np_random) if fresh else int(next_key(np.array([self._key]))[0])
        self._slot, self._first_row = 0, row
        self._last = {}
        self._draw_block()
        empty = self._carried((0.0,) * (self.terminal.deadline - 1))
        self._state = state = self._enter(empty, self._draws[0])
        if self.render_mode == "human":
            self.render()
        return state.observation.copy(), {"action_mask": state.mask.copy()}

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        state = self._state or self._current()
        if self.continuous:
            move = self._move(state, self._continuous_units(state, action))
        else:
            if type(action) is not int:
                action = self._whole(action)
            move = state.moves.get(action) or self._discrete_move(state, action)
        carried, reward, self._last = move
        self._slot += 1
        place = self._slot % _DRAW_BLOCK
        if not place:
            self._draw_block()
        drawn = self._draws[place]
        self._state = state = carried.states.get(drawn) or self._enter(carried, drawn)
        info = self._last.copy()
        info["action_mask"] = state.mask.copy()
        if self.render_mode == "human":
            self.render()
        return state.observation.copy(), reward, False, False, info

    def render(self) -> Any:
        return self._renderer.show([self.frame()])

    def frame(self) -> Frame:
        """What rendering shows of this terminal."""
        state, terminal = self._current(), self.terminal
        buffer = [units * terminal.step for units in state.buffer]
        last = self._last.get("rate"), self._last.get("power")
        return Frame(
            self.problem.index, self._slot, buffer, terminal.arrivals.largest, state.gain, *last
        )

    def close(self) -> None:
        self._renderer.close()

    def __getstate__(self) -> dict[str, Any]:
        self._forget()  # The cache is a graph too deep to pickle.
        return vars(self)

    def _current(self) -> _State:
        if self._state is None:
            raise gym.error.ResetNeeded("call reset() first")
        return self._state

    def check_action(self, action: Any) -> None:
        """Raise if the action is outside the space."""
        if self.continuous:
            self._continuous_units(self._current(), action)
        elif not 0 <= self._whole(action) < self.problem.mask_size:
            raise self._outside(action)

    def _outside(self, action: Any) -> InputError:
        return InputError(f"the action {action!r} is outside the action space {self.action_space}")

    def _whole(self, action: Any) -> int:
        try:
            return operator.index(action)
        except TypeError:
            raise self._outside(action) from None

    def _continuous_units(self, state: _State, action: Any) -> float:
        try:
            position = float(np.asarray(action).item())
        except (TypeError, ValueError):
            position = math.nan
        if not -1 <= position <= 1:
            raise self._outside(action)
        return state.buffer[0] + (position + 1) / 2 * sum(state.buffer[1:])

    def _discrete_move(self, state: _State, action: int) -> _Move:
        self.check_action(action)
        self._cached_bytes += 400
        state.moves[action] = move = self._move(state, float(action))
        return move

    def _move(self, state: _State, asked: float) -> _Move:
        problem, step = self.problem, self.terminal.step
        buffer = np.array(state.buffer)
        units = send_legal(buffer, asked)
        if self.continuous:
            received = received_at_each(
                problem.law.curves[problem.index], np.array([units * step])
            )[0]
        else:
            received = problem.received[int(units)]
        power = float(received / state.gain)
        info = {"rate": units * step, "power": power}
        if problem.regret:
            space, carried_values, state_values = problem.regret
            index = space.locate(np.array([state.buffer]) * step, np.array([state.gain]))
            following = after_states(space.moves, index, np.array([units], np.int32))
            excess = power + carried_values[following[0]] - state_values[index[0]]
            info["regret"] = max(float(excess), 0.0)
        return self._carried(tuple(buffer[:-1].tolist())), -power, info

    def _carried(self, buffer: tuple[float, ...]) -> _Carried:
        if self.continuous:
            return _Carried(buffer)
        if self._cached_bytes > _CACHE_BYTES:
            self._forget()
        return self._cache.get(buffer) or self._cache.setdefault(buffer, _Carried(buffer))

    def _enter(self, carried: _Carried, drawn: int) -> _State:
        gain, arrival = divmod(drawn, len(self.problem.units))
        buffer = (*carried.buffer, float(self.problem.units[arrival]))
        state = _State(self.problem, buffer, float(self.terminal.gain.values[gain]))
        self._cached_bytes += 800 + 80 * len(buffer) + self.problem.mask_size
        return carried.states.setdefault(drawn, state)

    def _forget(self) -> None:
        self._cache, self._cached_bytes = {}, 0
        if self._state:
            self._state.moves = {}

    def _draw_block(self) -> None:
        arrivals, gains = (
            draw(source, self._key, stream, self._slot, self._first_row + self._slot, _DRAW_BLOCK)
            for stream, source in enumerate(self.problem.sources)
        )
        self._draws = (gains * len(self.problem.units) + arrivals).tolist()
