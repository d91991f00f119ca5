"""Traces as they are: a model of their first halves, and their second halves to score on."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from macgym.errors import InputError, located
from macgym.scenario.entries import Entry, Kind
from macgym.scenario.steps import stated_values, step_fitting
from macgym.scenario.terminal import Terminal
from macgym.sources import fitting
from macgym.sources.distribution import Distribution
from macgym.support.arrays import Floats

if TYPE_CHECKING:
    from macgym.scenario.scenario import Scenario
    from macgym.sources.paths import SamplePath

#: The fitted grid has at least this many steps in each trace's mean arrival.
_STEPS_PER_MEAN = 1024
_KINDS: tuple[Kind, Kind] = ("arrivals", "gain")


class RawSplit(NamedTuple):
    """What to fit, tune and train on, and what to score on.

    Args:
        fitted: The scenario with each trace cut to its first half and fitted as a chain. Its
            grid is too fine to matter, and too fine to solve on: use real rates.
        held_out: A path for each terminal, with the second halves as recorded.
    """

    fitted: "Scenario"
    held_out: "list[SamplePath]"


def fit_first_halves(scenario: "Scenario") -> "Scenario":
    """The `fitted` part of a `RawSplit`.

    Args:
        scenario: One with traces.

    Returns:
        The model of their first halves.

    Raises:
        InputError: If it has no trace, or one that is too short to cut.
    """
    sources = [getattr(terminal, kind) for terminal in scenario.terminals for kind in _KINDS]
    if all(source.readings is None for source in sources):
        raise InputError(f"{scenario.source}: `raw=True` plays traces, and there are none")
    step = _fine_step(scenario)
    terminals = []
    for index, terminal in enumerate(scenario.terminals):
        with located(f"{scenario.source}: terminal {index}"):
            fits = {kind: _fitted(terminal, kind, step) for kind in _KINDS}
            terminals.append(terminal.replace(**fits).on_grid)
    fitted = type(scenario)(terminals, step, scenario.name)
    fitted.source = scenario.source
    return fitted.stated


def second_halves(scenario: "Scenario", seed: int) -> "list[SamplePath]":
    """The `held_out` part of a `RawSplit`.

    Args:
        scenario: One with traces.
        seed: For the sources that are not traces, which are drawn.

    Returns:
        A path for each terminal. A half that runs out starts again, until the longest ends.
    """
    from macgym.sources.paths import SamplePath, sample_paths  # It imports this package.

    halves = [
        [_half(getattr(terminal, kind), second=True) for kind in _KINDS]
        for terminal in scenario.terminals
    ]
    slots = max(len(half) for pair in halves for half in pair if half is not None)
    return [
        SamplePath(
            drawn.arrivals if arrivals is None else np.resize(arrivals, slots),
            drawn.gains if gains is None else np.resize(gains, slots),
        )
        for drawn, (arrivals, gains) in zip(
            sample_paths(scenario.stated, slots, seed), halves, strict=True
        )
    ]


def _half(source: Distribution, second: bool = False) -> Floats | None:
    if source.readings is None:
        return None
    middle = len(source.readings) // 2
    return source.readings[middle:] if second else source.readings[:middle]


def _fine_step(scenario: "Scenario") -> float:
    stated, at_most = [], scenario.step
    for terminal in scenario.terminals:
        if (half := _half(terminal.arrivals)) is None:
            stated += stated_values(_kept(terminal, "arrivals"))
        elif half.any():
            wanted = max(half.mean() / _STEPS_PER_MEAN, 1e-9 * scenario.step)
            at_most = min(at_most, 2.0 ** math.floor(math.log2(wanted)))
    return float(step_fitting(stated, scenario.link, at_most))


def _kept(terminal: Terminal, kind: Kind) -> Entry:
    source: Distribution = getattr(terminal, kind)
    return source if terminal.view == "rounded" else terminal.entries[kind]


def _fitted(terminal: Terminal, kind: Kind, step: float) -> Entry:
    source: Distribution = getattr(terminal, kind)
    if (half := _half(source)) is None:
        return _kept(terminal, kind)
    if not len(half):
        raise InputError(f"{kind}: a trace of one reading has no halves")
    trace = terminal.traces.get(kind)
    levels = trace.levels if trace and trace.memory else None
    if kind == "gain":
        return fitting.fit_gains(half, levels or fitting.GAIN_LEVELS)
    return fitting.fit_arrivals(half, levels or fitting.ARRIVAL_LEVELS, step)
