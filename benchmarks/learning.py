"""The learning table of docs/results.md: `make bench-learning`.

Deep runs are kept in the output folder, so a second call resumes.
"""

import argparse
import statistics
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

from agents import OnlineSettings, Settings, run_online, train
from macgym import solve
from macgym_lab.console import progress_bar
from macgym_lab.seeds import in_parallel
from macgym_lab.tables import percent

SEEDS = range(5)
UNSEEN = [str(path) for path in sorted((Path(__file__).parent / "scenarios").glob("*.toml"))]


class Score(NamedTuple):
    gap: float
    margin: float
    budget: int
    seconds: float
    faults: float


def trained(agent: str, refit: bool, out: Path, scenario: str, seed: int) -> Score:
    folder = out / Path(scenario).stem / (agent + "-refit" * refit) / f"seed-{seed}"
    result = train(scenario, Settings(agent, seed, refit=refit), folder, resume=True).result
    assert result
    base = result.iteropt if refit else result.optimum
    faults = result.outages + result.late
    return Score(result.power / base - 1, result.ci95 / base, result.steps, result.seconds, faults)


def played(agent: str, law: str, slots: int, scenario: str, seed: int) -> Score:
    solve(scenario)
    started = time.perf_counter()
    result = run_online(scenario, OnlineSettings(agent, law, slots, seed))
    seconds = time.perf_counter() - started
    return Score(result.curve[-1].gap, 0.0, slots, seconds, result.outages + result.late)


def slots_to_one_percent(agent: str, slots: int, scenario: str, seed: int) -> float:
    """The first scored slot from which the gap stays within 1%."""
    reached = float("inf")
    for point in reversed(run_online(scenario, OnlineSettings(agent, "fixed", slots, seed)).curve):
        if point.gap > 0.01:
            break
        reached = point.slot
    return reached


def print_gaps(out: Path, only: list[str] | None) -> None:
    deep = ["near-far", "smooth", "fading-2", "fading-3", "mixed-three"]
    online = ["smooth", "fading-3", UNSEEN[0]]
    plan = [
        ("ppo", partial(trained, "ppo", False, out), deep + UNSEEN),
        ("dqn", partial(trained, "dqn", False, out), deep[:3]),
        ("sac", partial(trained, "sac", False, out), deep[1:3]),
        ("ppo --refit", partial(trained, "ppo", True, out), ["half-gain", "fading-2"]),
        ("post-decision", partial(played, "post-decision", "fixed", 5000), online),
        ("plug-in", partial(played, "plug-in", "fixed", 5000), online),
        (
            "plug-in --law learned",
            partial(played, "plug-in", "learned", 20_000),
            ["twins", "fading-3", UNSEEN[0]],
        ),
    ]
    print(
        "| Agent | Scenario | Steps | Median gap | Worst seed | Time a run | Outages and late bits "
        "|"
    )
    print("|---|---|--:|--:|--:|--:|--:|")
    for label, run, scenarios in plan:
        for scenario in scenarios if not only or label in only else ():
            with progress_bar(f"{label} on {Path(scenario).stem}") as update:
                scores = sorted(
                    in_parallel([partial(run, scenario, seed) for seed in SEEDS], update)
                )
            middle, worst = (
                percent(score.gap) + (f" ± {100 * score.margin:.2f}" if score.margin else "")
                for score in (scores[len(scores) // 2], scores[-1])
            )
            seconds = statistics.median(score.seconds for score in scores)
            print(
                f"| `{label}` | `{Path(scenario).stem}` | {scores[0].budget:,} | {middle} | "
                f"{worst} "
                f"| {seconds:.1f} s | {sum(score.faults for score in scores):g} |",
                flush=True,
            )


def print_slots_needed() -> None:
    print("\n| Agent | Scenario | Median slots to 1% | Worst seed |\n|---|---|--:|--:|")
    for agent, slots in (("post-decision", 20_000), ("q-learning", 20_000_000)):
        for scenario in ("smooth", "fading-3"):
            with progress_bar(f"{agent} on {scenario}") as update:
                jobs = [
                    partial(slots_to_one_percent, agent, slots, scenario, seed) for seed in SEEDS
                ]
                needed = sorted(in_parallel(jobs, update))
            middle, worst = (
                f"{count:,.0f}" if count <= slots else f"over {slots:,}"
                for count in (needed[2], needed[-1])
            )
            print(f"| `{agent}` | `{scenario}` | {middle} | {worst} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/benchmark"))
    parser.add_argument(
        "--only", action="append", help="an agent as the table names it, or 'slots'"
    )
    arguments = parser.parse_args()
    print_gaps(arguments.out, arguments.only)
    if not arguments.only or "slots" in arguments.only:
        print_slots_needed()
