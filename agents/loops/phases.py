"""The truth behind an online run: its statistics before and after any switch, and their optima."""

from dataclasses import dataclass

import numpy as np

from agents.tabular.base import without_statistics
from macgym import InputError, Scenario, Solution, StackLaw, Terminal, solve
from macgym.limits import check_solvable
from macgym.scoring.chain import draw_probabilities
from macgym.scoring.evaluation import score_paths
from macgym.solver import DecisionProcess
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
    """`known` is all that learners may know: the values of every phase, without probabilities."""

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
        for phase in self._phases:
            stretches, rates = [path[phase.slots] for path in paths], []
            for index, known in enumerate(self.known.terminals):
                process = _process_on(known, phase.optimum.scenario.terminals[index])
                best = process.solve(phase.law.received(index, known.grid_rates)).scheduler
                sent, carried[index] = best.follow(stretches[index], carried[index])
                rates.append(sent)
            powers.append(score_paths(self.known, stretches, np.array(rates), phase.law)[1])
        return np.concatenate(powers)


def _process_on(known: Terminal, true: Terminal) -> DecisionProcess:
    """The decision process with one phase's probabilities, on the states of all phases."""
    process = DecisionProcess(known)
    gains, arrivals = (
        known.gain.index_of(true.gain.values),
        known.arrivals.index_of(true.arrivals.values),
    )
    process.chances[:] = 0
    process.chances[np.ix_(gains, arrivals)] = draw_probabilities(true)
    return process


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
