"""Holding an environment's wrappers still, and recording what its terminal really sends."""

import gc
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from macgym.envs import TerminalEnv, TerminalVectorEnv
from macgym.envs.problem import TerminalProblem
from macgym.support.arrays import Floats, Ints

#: Under this name a probe is sent to an environment in another process.
PROBE = "macgym_probe"

_ABSENT = object()
#: Where Gymnasium, Stable-Baselines3 and `TerminalVecEnv` keep what they wrap.
_INNER = ("env", "venv", "vector")


class Played(NamedTuple):
    """A row for each copy and a column for each slot. `ages` counts the slots since a reset."""

    arrivals: Floats
    gains: Floats
    rates: Floats
    powers: Floats
    regrets: Floats
    ages: Ints
    rows: Ints


class Found(NamedTuple):
    """What is inside a stack of wrappers. `problem` is None if that is no terminal."""

    problem: TerminalProblem | None
    layer_names: list[str]
    #: Whether a wrapper normalises observations by statistics that it has never gathered.
    unfitted: bool


def layers(env: Any) -> list[Any]:
    """An environment's wrappers, outermost first, and last what they wrap."""
    found = [env]
    while keys := [key for key in _INNER if key in vars(found[-1])]:
        found.append(vars(found[-1])[keys[0]])
    return found


@contextmanager
def _set(owner: Any, name: str, value: Any) -> Iterator[None]:
    is_property = isinstance(getattr(type(owner), name, None), property)
    before = getattr(owner, name) if is_property else vars(owner).get(name, _ABSENT)
    setattr(owner, name, value)
    try:
        yield
    finally:
        delattr(owner, name) if before is _ABSENT else setattr(owner, name, before)


@contextmanager
def frozen(stack: list[Any]) -> Iterator[None]:
    """Keep these wrappers' running statistics as they are."""
    with ExitStack() as undo:
        for layer in stack:
            if hasattr(type(layer), "update_running_mean") or "update_running_mean" in vars(layer):
                undo.enter_context(_set(layer, "update_running_mean", False))
            if "ret_rms" in vars(layer):  # VecNormalize
                undo.enter_context(_set(layer, "training", False))
        yield


class Probe:
    """While open, it freezes statistics and lifts time limits in one stack, and taps its terminal.

    Args:
        stack: The `layers` of an environment. A probe sent to another process finds its own.
    """

    def __init__(self, stack: list[Any] | None = None) -> None:
        self._stack = stack or []
        self._undo = ExitStack()
        self._slots: list[tuple[Any, ...]] = []
        #: For each reset, the slots played before it and the row of the traces after it.
        self._resets: list[tuple[int, Any]] = []

    def __call__(self, command: str) -> Any:
        """Vector environments can only call an attribute of a copy, so this is the one door."""
        self._stack = self._stack or self._holder()
        return getattr(self, command)()

    def open(self) -> Found:
        """Take hold. It never raises for a wrong environment: that would end a worker process."""
        hold, core, unfitted = self._undo.enter_context, self._stack[-1], False
        hold(frozen(self._stack))
        for layer in self._stack:
            own = vars(layer)
            if "_max_episode_steps" in own:
                hold(_set(layer, "_max_episode_steps", sys.maxsize))
            if "allow_early_resets" in own:  # Monitor
                hold(_set(layer, "allow_early_resets", True))
            unfitted |= own.get("norm_obs", True) and getattr(own.get("obs_rms"), "count", 1) < 1
        names = [type(layer).__name__ for layer in self._stack]
        if not isinstance(core, TerminalEnv | TerminalVectorEnv):
            return Found(None, names, unfitted)
        hold(_set(core, "max_episode_steps", -1))
        self._tap(core)
        return Found(core.problem, names, unfitted)

    def drop_infos(self) -> None:
        """Hand on no `info`: copying it is most of the work in a vector of single environments."""
        outer, step = self._stack[0], self._stack[0].step
        if isinstance(outer, gym.Env):
            self._undo.enter_context(_set(outer, "step", lambda action: (*step(action)[:4], {})))

    def played(self) -> Played:
        """Everything since it was opened."""
        count = len(self._slots)
        columns = np.array(self._slots, dtype=float).reshape(count, 5, -1).transpose(1, 2, 0)
        starts = np.array([start for start, _ in self._resets])
        episode = np.searchsorted(starts, np.arange(count), side="right") - 1
        ages = np.arange(count) - starts[episode]
        rows = np.array([np.atleast_1d(row) for _, row in self._resets])[episode].T + ages
        arrivals, gains, rates, powers, regrets = columns
        return Played(arrivals, gains, rates, powers, regrets, ages + 0 * rows, rows)

    def close(self) -> None:
        """Put back all that was changed."""
        self._undo.close()
        for layer in self._stack:
            vars(layer).pop(PROBE, None)

    def _tap(self, core: TerminalEnv | TerminalVectorEnv) -> None:
        step, reset, record = core.step, core.reset, self._slots.append
        newest, single = core.terminal.deadline - 1, isinstance(core, TerminalEnv)
        drawn: tuple[Any, Any] = (0.0, 1.0)

        def look(observation: Any) -> None:
            nonlocal drawn
            if single:
                drawn = observation[newest], core.gain
            else:  # Wrappers may change these arrays in place.
                drawn = observation[:, newest].copy(), np.array(core.gain)

        def tapped_reset(*, seed: Any = None, options: Any = None) -> Any:
            outcome = reset(seed=seed, options=options)
            self._resets.append((len(self._slots), np.array(core.row)))
            look(outcome[0])
            return outcome

        def tapped_step(action: Any) -> Any:
            outcome = step(action)
            info = outcome[4]
            figures = info["rate"], info["power"], info.get("regret", info["power"])
            record((*drawn, *(figures if single else np.array(figures))))
            look(outcome[0])
            return outcome

        self._undo.enter_context(_set(core, "step", tapped_step))
        self._undo.enter_context(_set(core, "reset", tapped_reset))

    def _holder(self) -> list[Any]:
        """An attribute is not told whose it is, so look for the environment that has this one."""
        envs = (each for each in gc.get_objects() if issubclass(type(each), gym.Env))
        return layers(next(each for each in envs if vars(each).get(PROBE) is self))
