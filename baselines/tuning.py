"""Fitting laws to heuristics, and DD's beta, on samples that scoring never uses."""

import copy
import hashlib
from collections.abc import Sequence

import numpy as np

from macgym import Law, Scenario, Scheduler, Usage, unit_deadline_law
from macgym.law import shared_for_samples, stack_for_samples
from macgym.scheduling.dd import BETAS, DerivativeDirected
from macgym.scoring.evaluation import exact_usage, fastest_form
from macgym.solver import real_law, real_reachable
from macgym.solver.memory import remembered
from macgym.solver.real.simulated import TUNING_SAMPLE_SET, FittedDd, dd_power, fit_dd
from macgym.sources.paths import SamplePath, raw_length, sample_paths

TUNING_SLOTS = 100_000
_DD_ROUNDS = 6


def tuning_paths(scenario: Scenario, seed: int, raw: bool = False) -> list[SamplePath]:
    """Draws from the scenario's sources or, with `raw`, its traces' readings in order."""
    slots = int(TUNING_SLOTS * np.clip(2 / len(scenario), 0.1, 1))
    if raw:
        slots = min(max(raw_length(scenario), slots // 2), 10 * slots)
    return sample_paths(scenario, slots, seed, sample_set=TUNING_SAMPLE_SET, raw=raw)


def fitted_law(scenario: Scenario, schedulers: Sequence[Scheduler], seed: int = 0) -> Law:
    """The best law for schedulers whose rates do not depend on the law.

    That is a stack, even among laws that share layers. It is exact if the schedulers allow it,
    and otherwise fitted to samples.

    Args:
        scenario: The scenario.
        schedulers: One for each terminal.
        seed: Picks the samples, which scoring never uses.

    Returns:
        The law.
    """
    usages = []
    for scheduler, terminal, path in zip(
        schedulers, scenario.terminals, tuning_paths(scenario, seed), strict=True
    ):
        usage = exact_usage(fastest_form(scheduler, terminal), terminal)
        usages.append(usage or Usage.of_samples(scheduler.run(terminal, path), path.gains))
    return stack_for_samples(scenario, usages)


def raw_law(scenario: Scenario, schedulers: Sequence[Scheduler], seed: int = 0) -> Law:
    """As `fitted_law`, on the traces' readings, and with a price for rates above any of theirs."""
    runs = zip(schedulers, scenario.terminals, tuning_paths(scenario, seed, raw=True), strict=True)
    usages = [
        Usage.of_samples(each.run(terminal, path), path.gains) for each, terminal, path in runs
    ]
    return shared_for_samples([terminal.weight for terminal in scenario.terminals], usages)


def dd_schedulers(law: Law, beta: float) -> list[DerivativeDirected]:
    return [DerivativeDirected(law, index, beta) for index in range(len(law.curves))]


def tune_dd(
    scenario: Scenario, law: Law | None = None, beta: float | None = None, seed: int = 0
) -> tuple[Law, float]:
    """The stack and beta with which DD did best; whichever is given stays fixed.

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


def tune_shared_dd(
    scenario: Scenario,
    law: Law | None = None,
    beta: float | None = None,
    seed: int = 0,
    raw: bool = False,
) -> tuple[Law, float]:
    """The shared law and beta with which DD did best; whichever is given stays fixed.

    The real-rate optimum's law is among the starts wherever the solver reaches.
    """
    paths, betas = tuning_paths(scenario, seed, raw), BETAS if beta is None else (beta,)
    if law:
        return law, min(betas, key=lambda each: dd_power(scenario.terminals, paths, law, each))

    def fit() -> FittedDd:
        starts = [real_law(scenario)] if real_reachable(scenario) else []
        return fit_dd(scenario.terminals, paths, betas, starts)

    drawn = hashlib.sha256(np.array([(path.arrivals, path.gains) for path in paths]).data).digest()
    fitted = remembered((scenario.key, "dd", betas, drawn), fit)
    return copy.copy(fitted.law), fitted.beta
