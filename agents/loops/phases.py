"""The truth behind an online run: its statistics before and after any switch, and their optima."""

import math
from dataclasses import dataclass

import numpy as np

from agents.tabular.ignorance import on_states_of, without_statistics
from macgym import InputError, Law, Scenario, Solution, StackLaw, Terminal, solve
from macgym.limits import check_solvable
from macgym.scheduling.states import follow_table
from macgym.scoring.uncertainty import path_interval
from macgym.solver import DecisionProcess
from macgym.sources.draws import NextDraw
from macgym.sources.paths import SamplePath, sample_paths
from macgym.support.arrays import Floats
from macgym.support.grid import fitting_step

_FIRST_SAMPLE_SET = 2


@dataclass(frozen=True)
class Phase:
    """Some slots with one optimum. `law` is its law, extended to the rates of all phases."""

    slots: slice
    optimum: Solution
    law: StackLaw


class Phases:
    """`known` is all that learners may know: the values of every phase, without probabilities.

    Args:
        scenarios: The statistics of each phase.
        ends: The slot before which each ends.

    Raises:
        InputError: If the scenarios differ in more than their arrivals and gains.
        LimitError: If they are past the solver's limits.
    """

    def __init__(self, scenarios: list[Scenario], ends: list[int]) -> None:
        scenarios = _on_one_grid(scenarios)
        versions = zip(*(scenario.terminals for scenario in scenarios), strict=True)
        terminals = [without_statistics(*each) for each in versions]
        self.known = Scenario(terminals, scenarios[0].step, scenarios[0].source)
        check_solvable(self.known)
        self._phases = []
        for scenario, start, end in zip(scenarios, [0, *ends], ends, strict=False):
            optimum = solve(scenario, interruptible=False)
            self._phases.append(Phase(slice(start, end), optimum, _covering(optimum, self.known)))

    def at(self, slot: int) -> Phase:
        """The phase of a slot, counted from 0."""
        return next(phase for phase in self._phases if slot < phase.slots.stop)

    def draw(self, seed: int, replay: bool) -> list[SamplePath]:
        """Each terminal's path through all phases."""
        parts = [
            sample_paths(
                phase.optimum.scenario,
                phase.slots.stop - phase.slots.start,
                seed,
                replay=replay,
                sample_set=sample_set,
            )
            for sample_set, phase in enumerate(self._phases, _FIRST_SAMPLE_SET)
        ]
        return [
            SamplePath(
                np.concatenate([part.arrivals for part in own]),
                np.concatenate([part.gains for part in own]),
            )
            for own in zip(*parts, strict=True)
        ]

    def optimal_powers(self, paths: list[SamplePath]) -> Floats:
        """What the optimal scheme of each phase spends in each slot, carrying its buffers along."""
        powers, carried = [], [0] * len(paths)
        states = [
            (known.arrivals.states_along(path.arrivals), known.gain.states_along(path.gains))
            for known, path in zip(self.known.terminals, paths, strict=True)
        ]
        for phase in self._phases:
            stretches, rates = [path[phase.slots] for path in paths], []
            for index, known in enumerate(self.known.terminals):
                process = _process_on(known, phase.optimum.scenario.terminals[index])
                best = process.solve(phase.law.received(index, known.grid_rates)).scheduler
                arrivals, gains = (each[phase.slots] for each in states[index])
                units, carried[index] = follow_table(
                    best.space.moves, best.table, arrivals, gains, carried[index]
                )
                rates.append(units * known.step)
            powers.append(self.price(stretches, np.array(rates), phase.law)[1])
        return np.concatenate(powers)

    def price(self, paths: list[SamplePath], rates: Floats, law: Law) -> tuple[Floats, Floats]:
        """Each terminal's received power, and the weighted sum-power, in each slot."""
        gains = np.array([path.gains for path in paths])
        weights = np.array([[terminal.weight] for terminal in self.known.terminals])
        received = law.slot_received(rates, gains)
        return received, (received / gains * weights).sum(axis=0)

    def interval(self, paths: list[SamplePath], series: Floats) -> float:
        """The half-width of a 95% interval for the mean of a series along the run, or inf.

        Each phase has its own mean, so the step at a switch is not taken for noise.
        """
        parts = [
            path_interval(phase.optimum.scenario, [path[phase.slots] for path in paths], own)
            * (len(own) / len(series))
            for phase in self._phases
            for own in [series[phase.slots]]
        ]
        return math.hypot(*parts)


def _process_on(known: Terminal, true: Terminal) -> DecisionProcess:
    """The decision process with one phase's probabilities, on the states of all phases."""
    arrivals = on_states_of(known.arrivals, true.arrivals)
    return DecisionProcess(
        known, draw=NextDraw.joined(arrivals, on_states_of(known.gain, true.gain))
    )


def _on_one_grid(scenarios: list[Scenario]) -> list[Scenario]:
    shapes = [[(own.deadline, own.weight) for own in each.terminals] for each in scenarios]
    if shapes[0] != shapes[-1]:
        raise InputError(
            "a switch changes only arrivals and gains, but the terminals' (deadline, weight) are "
            f"{shapes[0]} in {scenarios[0].source} and {shapes[-1]} in {scenarios[-1].source}"
        )
    steps = [scenario.step for scenario in scenarios]
    return [scenario.with_step(float(fitting_step(steps, min(steps)))) for scenario in scenarios]


def _covering(optimum: Solution, known: Scenario) -> StackLaw:
    """The optimal law, with layers on top for rates that only another phase can need."""
    owners, thicknesses = optimum.law.owners.tolist(), optimum.law.thicknesses.tolist()
    for index, own in enumerate(optimum.scenario.terminals):
        if known.terminals[index].max_units > own.max_units:
            owners.append(index)
            thicknesses.append(known.terminals[index].max_rate - own.max_rate)
    return StackLaw(owners, thicknesses, len(known))
