"""What to hold one terminal's power against, under a given law."""

import math
from contextlib import suppress
from typing import NamedTuple

from macgym import solver
from macgym.envs.problem import TerminalProblem
from macgym.errors import LimitError
from macgym.scheduling.dd import BETAS, DerivativeDirected
from macgym.scheduling.offline import Offline
from macgym.scheduling.scheduler import Scheduler
from macgym.scoring.uncertainty import terminal_interval
from macgym.sources.paths import SamplePath, sample_paths
from macgym.support.arrays import Floats

_SLOTS = 100_000
_TUNING_SAMPLE_SET = 1


class Figure(NamedTuple):
    """A power and the half-width of its 95% interval."""

    power: float | None = None
    ci95: float = math.inf


def best_for(problem: TerminalProblem) -> "solver.Response | solver.RealResponse":
    """The terminal's best scheduler for its kind of action. Past the limits, a LimitError."""
    find = solver.real_response if problem.continuous else solver.best_response
    return find(problem.scenario, problem.index, problem.law)


def scoring_path(problem: TerminalProblem, seed: int) -> SamplePath:
    """One pass of the traces that the environment plays, or else draws."""
    replay = bool(problem.replay_length) and not problem.raw
    slots = problem.replay_length or _SLOTS
    return sample_paths(problem.scenario, slots, seed, replay=replay, raw=problem.raw)[
        problem.index
    ]


def along(problem: TerminalProblem, scheduler: Scheduler, path: SamplePath) -> Figure:
    """What a scheduler spends along a path."""
    powers = _powers(problem, scheduler, path)
    return Figure(float(powers.mean()), terminal_interval(problem.terminal, path, powers))


def clairvoyant(problem: TerminalProblem, path: SamplePath) -> Figure:
    """The least that any scheduler spends along the path, even one that knows the future."""
    with suppress(LimitError):
        return along(problem, Offline(problem.law, problem.index), path)
    return Figure()


def tuned_dd(problem: TerminalProblem, path: SamplePath, seed: int) -> Figure:
    """DD along the path, with the beta that did best on other draws."""
    tuning = sample_paths(problem.scenario, _SLOTS, seed, sample_set=_TUNING_SAMPLE_SET)
    rivals = [DerivativeDirected(problem.law, problem.index, beta) for beta in BETAS]
    best = min(rivals, key=lambda dd: _powers(problem, dd, tuning[problem.index]).mean())
    return along(problem, best, path)


def _powers(problem: TerminalProblem, scheduler: Scheduler, path: SamplePath) -> Floats:
    return problem.law.power(problem.index, scheduler.run(problem.terminal, path), path.gains)
