"""Translating between an environment's observations and actions, and buffers and rates."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from macgym.scenario import Terminal
from macgym.support.arrays import Bools, Floats
from macgym.support.grid import GRID_TOLERANCE, snapped


def observe(terminal: Terminal, buffers: Floats, gains: Floats) -> NDArray[np.float32]:
    """The observation for each row of buffers."""
    return np.column_stack([buffers, gains] if terminal.fades else [buffers]).astype(np.float32)


def split_observations(terminal: Terminal, observations: ArrayLike) -> tuple[Floats, Floats]:
    """The buffers and gains in rows of observations, with float32's rounding of the gain undone."""
    entries = np.asarray(observations, dtype=float)
    gains = terminal.gain.values[terminal.gain.index_of(entries[:, -1])]
    return entries[:, : terminal.deadline].copy(), gains


def read_observation(terminal: Terminal, observation: ArrayLike) -> tuple[Floats, float]:
    """The buffer and gain in one observation, with float32's rounding undone on the grid."""
    buffers, gains = split_observations(terminal, np.asarray(observation)[None])
    return snapped(buffers[0], terminal.step), float(gains[0])


def legal_actions(terminal: Terminal, buffers: Floats) -> Bools:
    """The action mask for each row of buffers."""
    units = np.arange(terminal.max_units + 1)
    due, total = (bits[:, None] / terminal.step for bits in (buffers[:, 0], buffers.sum(axis=1)))
    return np.asarray((units >= due - GRID_TOLERANCE) & (units <= total + GRID_TOLERANCE))


def rates_of_actions(terminal: Terminal, buffers: Floats, actions: Any, continuous: bool) -> Floats:
    """The rate that each action asks for."""
    actions = np.asarray(actions, dtype=float).reshape(len(buffers))
    if not continuous:
        return np.asarray(actions * terminal.step)
    return np.asarray(buffers[:, 0] + (actions + 1) / 2 * buffers[:, 1:].sum(axis=1))


def action_of_rate(terminal: Terminal, buffer: Floats, rate: float, continuous: bool) -> Any:
    """The action that asks for `rate`, or for the nearest rate that an action can ask for."""
    if not continuous:
        return min(max(round(rate / terminal.step), 0), terminal.max_units)
    optional = buffer[1:].sum()
    share = (rate - buffer[0]) / optional if optional > 0 else 0.0
    return np.array([np.clip(2 * share - 1, -1, 1)], dtype=np.float32)
