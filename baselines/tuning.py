"""Fitting laws to heuristics, and DD's beta, on samples that scoring never uses."""

from collections.abc import Sequence

import numpy as np

from macgym import Law, Scenario, Scheduler, Usage, unit_deadline_law
from macgym.law import stack_for_samples
from macgym.scheduling.dd import BETAS, DerivativeDirected
from macgym.scoring.evaluation import exact_usage, fastest_form
from macgym.sources.paths import SamplePath, sample_paths

TUNING_SLOTS = 100_000
_DD_ROUNDS = 6
_TUNING_SAMPLE_SET = 1


def tuning_paths(scenario: Scenario, seed: int) -> list[SamplePath]:
    """Independent draws from the scenario's distributions; a trace lends only its histogram."""
    slots = int(TUNING_SLOTS * np.clip(2 / len(scenario), 0.1, 1))
    return sample_paths(scenario, slots, seed, sample_set=_TUNING_SAMPLE_SET)


def fitted_law(scenario: Scenario, schedulers: Sequence[Scheduler], seed: int = 0) -> Law:
    """The best stack for these schedulers' own rates: exact if they allow it, else from samples."""
    usages = []
    for scheduler, terminal, path in zip(
        schedulers, scenario.terminals, tuning_paths(scenario, seed), strict=True
    ):
        usage = exact_usage(fastest_form(scheduler, terminal), terminal)
        usages.append(usage or Usage.of_samples(scheduler.run(terminal, path), path.gains))
    return stack_for_samples(scenario, usages)


def dd_schedulers(law: Law, beta: float) -> list[DerivativeDirected]:
    return [DerivativeDirected(law, index, beta) for index in range(len(law.curves))]


def tune_dd(
    scenario: Scenario, law: Law | None = None, beta: float | None = None, seed: int = 0
) -> tuple[Law, float]:
    """The law and beta with which DD did best; whichever is given stays fixed.

    The law starts as the deadline-1 law and is refitted to DD's rates and gains in turns.
    """
    paths, weights = tuning_paths(scenario, seed), [each.weight for each in scenario.terminals]
    trials = []
    for candidate in BETAS if beta is None else [beta]:
        current = law or unit_deadline_law(scenario)
        for _ in range(1 if law else _DD_ROUNDS):
            runs = zip(dd_schedulers(current, candidate), scenario.terminals, paths, strict=True)
            usages = [
                Usage.of_samples(dd.run(terminal, path), path.gains) for dd, terminal, path in runs
            ]
            trials.append((float(np.dot(weights, current.mean_powers(usages))), current, candidate))
            current = law or stack_for_samples(scenario, usages)
    return min(trials, key=lambda trial: trial[0])[1:]
