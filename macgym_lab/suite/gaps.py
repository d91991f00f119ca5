"""What the cell suite found, as data and as tables. A figure that cannot be had is None."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from macgym.envs.tasks import CELL_TASKS, CellTask
from macgym_lab.jobs.seeds import Summary
from macgym_lab.output.console import as_text
from macgym_lab.output.tables import MISSING, Table, percent
from macgym_lab.suite.cell_agents import INFORMED, checkpoints
from macgym_lab.suite.statistics import interquartile_mean, iqm_interval


@dataclass(frozen=True)
class Point:
    """One policy that an agent handed in.

    Args:
        steps: What the environments had counted by then.
        gap: `cost` over the certified bound, less 1. Any excess over a limit is added to the cost
            at the law's multiplier.
        ci95: Half the width of its 95% interval, from the scored draws and the bracket.
        cost: The terminal's mean power, plus what its own prices add.
        loss: The share of its bits that were lost.
        delay: The mean slots for which they waited.
        meets_limits: Whether those keep to the terminal's limits, within their intervals.
    """

    steps: int
    gap: float
    ci95: float | None
    cost: float
    loss: float
    delay: float | None
    meets_limits: bool


@dataclass(frozen=True)
class SeedGap:
    """One seed of one task.

    Args:
        seed: It picks the training and, apart from it, the scored draws.
        lower_bound: The certified bound, moved by the reference's luck on those draws.
        curve: All that was handed in within the budget, in order.
    """

    seed: int
    lower_bound: float
    curve: Sequence[Point]

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "SeedGap":
        """What `dataclasses.asdict` was given."""
        return cls(data["seed"], data["lower_bound"], [Point(**each) for each in data["curve"]])

    def within(self, steps: int) -> Point | None:
        """The last policy that took at most this many steps."""
        return next((each for each in reversed(self.curve) if each.steps <= steps), None)

    def to_dict(self) -> dict[str, Any]:
        """Its fields, and those of its last point."""
        return {**asdict(self), **asdict(self.curve[-1])}


@dataclass(frozen=True)
class TaskGap:
    """One agent's seeds on one task.

    Args:
        task: Which, with the budget that was given.
        seeds: Those that finished.
    """

    task: CellTask
    seeds: Sequence[SeedGap]

    @property
    def summary(self) -> Summary | None:
        """The median of the last gaps over seeds, and its interval."""
        return Summary.of([each.curve[-1].gap for each in self.seeds]) if self.seeds else None

    @property
    def misses(self) -> int:
        """How many seeds ended on a policy that misses a limit."""
        return sum(not each.curve[-1].meets_limits for each in self.seeds)

    @property
    def text(self) -> str:
        """The median as a table's cell, with a "!" for each seed that misses a limit."""
        median = self.summary.median if self.summary else None
        return f"{'!' * self.misses} {percent(median, 1)}".strip()

    def to_dict(self) -> dict[str, Any]:
        """The median over seeds, the task's bracket, and each seed's own figures."""
        task, summary = self.task, self.summary
        return {
            "id": task.id,
            "name": task.name,
            "tests": task.tests,
            **(
                summary.as_gap() if summary else dict.fromkeys(("gap", "gap_interval", "worst_gap"))
            ),
            "meets_limits": not self.misses,
            "lower_bound": task.bracket.lower_bound,
            "lower_bound_kind": task.bracket.kind,
            "max_gap": task.bracket.max_gap,
            "max_gap_ci95": task.bracket.max_gap_ci95,
            "seeds": [each.to_dict() for each in self.seeds],
        }


@dataclass(frozen=True)
class AgentGaps:
    """One agent on the cell suite.

    Args:
        agent: Its name.
        tasks: Its gaps on each task.
        complete: Whether all its jobs finished. Leaving one out would flatter it.
    """

    agent: str
    tasks: Sequence[TaskGap]
    complete: bool = True

    @property
    def budget(self) -> int:
        """The steps that it was allowed on each task."""
        return self.tasks[0].task.budget

    @property
    def misses(self) -> int:
        """How many of its runs ended on a policy that misses a limit."""
        return sum(each.misses for each in self.tasks)

    @property
    def worst(self) -> TaskGap | None:
        """The task with most seeds that miss a limit, and then with the largest median gap."""
        ranks = [(each.misses, each.summary.median) for each in self.tasks if each.summary]
        return self.tasks[ranks.index(max(ranks))] if self.complete else None

    def overall(self, steps: int | None = None) -> tuple[float | None, float]:
        """The interquartile mean of the gaps of all tasks and seeds. A missed limit ranks last.

        Args:
            steps: Take the last policies within this many. By default the budget.

        Returns:
            The mean and half the width of its 95% interval, which is inf where none can be given.
            The mean is None if a run has no policy, or over a quarter of them miss a limit.
        """
        table = [[own.within(steps or self.budget) for own in each.seeds] for each in self.tasks]
        if not self.complete or any(None in row for row in table):
            return None, math.inf
        gaps = np.array([[p.gap if p and p.meets_limits else np.inf for p in row] for row in table])
        mean = interquartile_mean(gaps)
        return (mean, iqm_interval(gaps, len(CELL_TASKS))) if mean < math.inf else (None, math.inf)

    def to_dict(self) -> dict[str, Any]:
        """Its overall figures, its curve and its tasks."""
        (iqm, ci95), worst = self.overall(), self.worst
        curve = [(steps, *self.overall(steps)) for steps in checkpoints(self.budget)]
        return {
            "agent": self.agent,
            "iqm": iqm,
            "ci95": ci95,
            "worst_task": worst and worst.task.name,
            "worst_gap": worst and worst.summary and worst.summary.median,
            "meets_limits": not self.misses,
            "curve": [dict(zip(("steps", "iqm", "ci95"), each, strict=True)) for each in curve],
            "tasks": [each.to_dict() for each in self.tasks],
        }


@dataclass(frozen=True)
class CellResult:
    """Some agents' gaps on the cell suite. Print it to see the tables.

    Args:
        agents: In the order given.
        reused: How many runs an earlier call had saved.
        failures: The error of each job that failed, by task and seed.
    """

    agents: Sequence[AgentGaps]
    reused: int = 0
    failures: dict[str, str] = field(default_factory=dict)

    @property
    def ranked(self) -> list[AgentGaps]:
        """The best first. One that misses a limit comes after all that miss none."""

        def rank(each: AgentGaps) -> tuple[bool, bool, float]:
            mean = each.overall()[0]
            return not each.complete, bool(each.misses), math.inf if mean is None else mean

        return sorted(self.agents, key=rank)

    def to_dict(self) -> dict[str, Any]:
        """What `macgym suite --suite cell --json` prints. A lone agent's keys are repeated."""
        agents = [each.to_dict() for each in self.ranked]
        return {
            "suite": "cell",
            "budget": self.agents[0].budget,
            **(agents[0] if len(agents) == 1 else {}),
            "agents": agents,
            "reused": self.reused,
            "failed": self.failures,
        }

    def csv_rows(self) -> list[dict[str, Any]]:
        """A flat record for each agent, task, seed and policy."""
        return [
            {"agent": own.agent, "id": each.task.id, "seed": seed.seed, **asdict(point)}
            for own in self.agents
            for each in own.tasks
            for seed in each.seeds
            for point in seed.curve
        ]

    def tables(self) -> list[Table]:
        """The gaps on each task, the curves over steps, and the ranking."""
        ranked, budget = self.ranked, self.agents[0].budget
        seeds = max(len(each.seeds) for own in ranked for each in own.tasks)
        lines = [
            [row[0].task.name, f"{row[0].task.bracket.max_gap:.1%}", *(each.text for each in row)]
            for row in zip(*(own.tasks for own in ranked), strict=True)
        ]
        title = "Gaps: " + ("one seed" if seeds == 1 else f"medians of {seeds} seeds")
        tasks = Table(title, ["task", "bracket", *(own.agent for own in ranked)], lines, ("task",))
        marks = checkpoints(budget)
        lines = [[own.agent, *(_mean_text(*own.overall(at)) for at in marks)] for own in ranked]
        headings = ["agent", *(f"{steps:,}" for steps in marks)]
        curves = Table("The interquartile mean, by steps played", headings, lines, ("agent",))
        headings = ["agent", "interquartile mean", "worst task", "its gap", "95% interval"]
        title = f"The cell suite, within {budget:,} steps"
        texts = "agent", "worst task"
        return [tasks, curves, Table(title, headings, [*map(_cells, ranked)], texts, self._notes())]

    def _notes(self) -> list[str]:
        notes = [
            "A gap is from the certified bound, which lies at most `bracket` below the optimum. "
            "± is a 95% interval over seeds, for which the whole suite or a single task must run."
        ]
        if any(own.misses for own in self.agents):
            notes.append(
                "! A seed misses a limit. Its gap includes the excess at the law's price, and it "
                "ranks last in the mean, of which there is none if over a quarter do."
            )
        if informed := [own.agent for own in self.agents if own.agent in INFORMED]:
            notes.append(f"Tuned on the true statistics, with no budget: {', '.join(informed)}.")
        if self.failures:
            notes.append(f"No overall figures, since these failed: {'; '.join(self.failures)}.")
        return notes

    def __str__(self) -> str:
        return "".join(map(as_text, self.tables()))


def _mean_text(mean: float | None, width: float) -> str:
    return percent(mean, 1) + f" ± {percent(width, 1).strip('+%')}" * math.isfinite(width)


def _cells(own: AgentGaps) -> list[str]:
    worst, cells = own.worst, [own.agent + " !" * bool(own.misses), _mean_text(*own.overall())]
    if not (worst and worst.summary):
        return [*cells, *[MISSING] * 3]
    ends = " to ".join(percent(end, 1) for end in worst.summary.interval or ())
    return [*cells, worst.task.name, worst.text, ends or MISSING]
