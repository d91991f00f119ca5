"""Scoring a run, and the yardsticks that stand beside it. Nothing here reaches a learner."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

import baselines
from agents.learner import Team
from agents.loops.teams import law_origin, past_the_grid
from agents.store.records import CurvePoint, Result, Settings
from macgym import Evaluation, LimitError, Scenario, Scheduler, TableScheduler, evaluate, solve
from macgym.law import Pricing
from macgym.scoring.evaluation import fastest_form, score_paths
from macgym.scoring.uncertainty import path_interval
from macgym.solver import RealSolution, clairvoyant_bound, real_reachable
from macgym.solver.memory import remembered
from macgym.sources.paths import SamplePath, sample_paths
from macgym.support.arrays import Floats

_AUDIT_SLOTS = 100_000
_UNTRAINED_SLOTS = 200_000
_CLAIRVOYANT_SLOTS = 100_000


class Scored(NamedTuple):
    """An evaluation and, if it was simulated, the sum-power of each slot."""

    evaluation: Evaluation
    series: Floats | None


class Judge:
    """Scores schedulers on draws, or halves of traces, that nothing was trained or tuned on.

    Args:
        scenario: The whole scenario.
        settings: The run's completed settings.
        final_slots: The length of the last simulation. Many terminals get a shorter one.
    """

    def __init__(self, scenario: Scenario, settings: Settings, final_slots: int) -> None:
        self._scenario, self._settings, self._final_slots = scenario, settings, final_slots
        self._split = scenario.raw_split() if settings.raw else None
        self._past_grid = None if settings.raw else past_the_grid(scenario)
        solvable = not (settings.raw or self._past_grid)
        self._grid = solve(scenario, interruptible=False) if solvable else None
        self._real: RealSolution | None = None
        if not settings.raw and real_reachable(scenario):
            with suppress(LimitError):
                self._real = solve(scenario, rates="real", interruptible=False)
        #: On a grid that is solved, a score is just what `evaluate` gives for the same slots.
        self._plain = solvable and settings.rates == "grid"

    def score(self, schedulers: Sequence[Scheduler], law: Pricing, slots: int) -> Scored:
        """Exactly if the schedulers are tables in effect, and otherwise from about `slots`."""
        if self._settings.rates == "grid":
            schedulers = list(map(fastest_form, schedulers, self._scenario.terminals))
            if all(isinstance(scheduler, TableScheduler) for scheduler in schedulers):
                return Scored(evaluate(self._scenario, schedulers, law), None)
        return self._simulate(schedulers, law, slots, steadied=not self._plain)

    def point(self, steps: int, scored: Scored, seconds: float) -> CurvePoint:
        """A score with its gaps."""
        score = scored.evaluation
        gap = self._grid.gap(score.power) if self._grid else None
        real_gap = self._real.gap(score.power) if self._real else None
        return CurvePoint(steps, score.power, gap, score.exact, score.ci95, seconds, real_gap)

    def result(self, team: Team, scored: Scored, last: CurvePoint, untrained: Team) -> Result:
        """Put the last score of a team beside all yardsticks that can be had."""
        scenario, grid, audit = self._scenario, self._grid, scored.evaluation
        if audit.exact:
            audit = evaluate(scenario, team.schedulers(), team.law, exact=False, slots=_AUDIT_SLOTS)
        figures: dict[str, Any] = {}
        with suppress(LimitError):  # A power that overflows leaves its figure None.
            slots = min(self._final_slots, _UNTRAINED_SLOTS)
            before = self.score(untrained.schedulers(), untrained.law, slots).evaluation
            figures.update(untrained=before.power, untrained_ci95=before.ci95)
        with suppress(LimitError):
            figures.update(self._beside_dd(scored))
        with suppress(LimitError):
            kind, bound, ci95 = self._lower_bound()
            figures.update(lower_bound_kind=kind, lower_bound=bound, lower_bound_ci95=ci95)
        return Result(
            **asdict(last),
            **figures,
            optimum=grid.power if grid else None,
            proved=grid.proved if grid else None,
            iteropt=grid.history[-1] if grid else None,
            real_optimum=self._real.power if self._real else None,
            no_optimum=self._why_no_optimum(),
            outages=audit.outages,
            late=audit.late,
            law_from=law_origin(scenario, self._settings),
            watts=scenario.link.watts(last.power) if scenario.link else None,
        )

    def _slots(self, slots: int) -> int:
        return int(slots * np.clip(2 / len(self._scenario), 0.1, 1))

    def _paths(self, slots: int) -> Sequence[SamplePath]:
        if self._split:
            return self._split.held_out
        return sample_paths(self._scenario, slots if self._plain else self._slots(slots))

    def _simulate(
        self, schedulers: Sequence[Scheduler], law: Pricing, slots: int, steadied: bool
    ) -> Scored:
        paths = self._paths(slots)
        runs = zip(schedulers, self._scenario.terminals, paths, strict=True)
        rates = np.array([scheduler.run(terminal, path) for scheduler, terminal, path in runs])
        control = self._real.schedulers if self._real and steadied else None
        return Scored(*score_paths(self._scenario, paths, rates, law, control))

    def _beside_dd(self, trained: Scored) -> dict[str, float]:
        scenario, split, slots = self._scenario, self._split, self._final_slots

        def play() -> Scored:
            scheme = baselines.build("dd", split.fitted if split else scenario, raw=bool(split))
            return self._simulate(scheme.schedulers, scheme.law, slots, steadied=True)

        dd = remembered((scenario.key, "dd's score", slots, self._plain, bool(split)), play)
        # A control variate moves each mean off its series, so the two are then no pair.
        width = trained.evaluation.ci95 + dd.evaluation.ci95
        if not self._real and trained.series is not None and dd.series is not None:
            width = path_interval(scenario, self._paths(slots), trained.series - dd.series)
        return {
            "dd": dd.evaluation.power,
            "dd_ci95": dd.evaluation.ci95,
            "dd_difference_ci95": width,
        }

    def _lower_bound(self) -> tuple[str, float, float]:
        if self._real:
            return "real", self._real.lower_bound, 0.0
        if self._grid and self._plain:
            return "grid", self._grid.lower_bound, 0.0
        scenario, held_out = self._scenario, self._split and self._split.held_out
        slots = self._slots(min(self._final_slots, _CLAIRVOYANT_SLOTS))
        bound = remembered(
            (scenario.key, "clairvoyant", slots, bool(held_out)),
            lambda: clairvoyant_bound(scenario, held_out, slots=slots),
        )
        return "clairvoyant", bound.power, math.inf if held_out else bound.ci95

    def _why_no_optimum(self) -> str | None:
        if self._split:
            return "A recording has no model, and so no optimum."
        reasons = []
        if not self._real:
            reasons.append("There are too many states or terminals for the real-rate solver.")
        if self._past_grid:
            reasons.append(f"The grid's solver does not reach it: {self._past_grid}")
        return " ".join(reasons) or None
