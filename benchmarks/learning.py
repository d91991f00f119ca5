"""The learning tables of docs/results.md: `make bench-learning`.

Each run's figures are kept in the output folder, so a second call runs only what is missing.
"""

import argparse
import json
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from agents import OnlineSettings, Result, Settings, run_online, train
from benchmarks.real import random_scenario
from macgym import Scenario, Terminal, solve
from macgym.support.storage import to_json, write_atomically
from macgym_lab.jobs.seeds import Summary, in_parallel
from macgym_lab.output.console import progress_bar
from macgym_lab.output.tables import percent, power_text

SEEDS = 5
_Figure = TypeVar("_Figure")


class Plan(NamedTuple):
    """Some rows of a table. Defaults were chosen on the scenarios in `tuned`."""

    label: str
    settings: Settings
    tuned: list[str]
    unseen: list[str]
    seeds: int = SEEDS


_PPO_UNSEEN = ["near-far", "mixed-three", "deep-fades", "light-trio", "rare-bursts"]
_MEMORY = ["on-off", "slow-fades", "bursts-and-fades", "cycle"]
ON_THE_GRID = [
    Plan("ppo", Settings("ppo"), ["smooth", "fading-2", "fading-3"], _PPO_UNSEEN + _MEMORY),
    Plan("dqn", Settings("dqn"), ["smooth", "fading-2"], ["near-far"]),
    Plan("sac", Settings("sac"), ["smooth", "fading-2"], []),
    Plan("ppo --refit", Settings("ppo", refit=True), ["fading-2"], ["half-gain"]),
]
#: The first terminal's radio, in a pair whose other terminal is ideal.
_RADIOS: dict[str, dict[str, Any]] = {
    "radio-prices": {"max_power": 4, "loss_price": 60, "delay_price": 0.5},
    "radio-limits": {"max_power": 4, "max_loss": 0.0087, "mean_delay": 0.56},
}
_PATHWISE = Settings("pathwise")
AT_REAL_RATES = [
    Plan("pathwise", _PATHWISE, ["fading-3", "fading-2", "near-far", "slow-fades"], [], 3),
    Plan("pathwise", _PATHWISE, [], [f"random-{seed}" for seed in range(106, 114)], 1),
    Plan("pathwise", _PATHWISE, list(_RADIOS), [], 1),
    Plan("ppo --rates real", Settings("ppo", rates="real"), ["fading-3"], [], 3),
    Plan("sac --rates real", Settings("sac", rates="real"), ["fading-3"], [], 3),
]
PAST_THE_SOLVERS = [
    Plan("pathwise", _PATHWISE, ["patient"], [], 3),
    Plan("pathwise --steps 3000000", replace(_PATHWISE, steps=3_000_000), ["deadline-200"], [], 3),
    Plan("pathwise --steps 1000000", replace(_PATHWISE, steps=1_000_000), ["crowd"], [], 3),
]
ONLINE = [
    ("post-decision", "fixed", 5000, ["smooth", "fading-3", "deep-fades"]),
    ("plug-in", "fixed", 5000, ["smooth", "fading-3", "deep-fades"]),
    ("post-decision", "fixed", 20_000, _MEMORY),
    ("plug-in", "fixed", 20_000, _MEMORY),
    ("plug-in", "learned", 20_000, ["twins", "fading-3", "deep-fades"]),
]


def scenario_named(name: str) -> Scenario:
    """A file in benchmarks/scenarios, a random one, radios, the crowd of 30, or a built-in."""
    if name.startswith("random-"):
        return random_scenario(int(name.removeprefix("random-")))
    if name == "crowd":
        bursts = {"values": [0, 0.25, 0.5], "probabilities": [0.7, 0.2, 0.1]}
        terminals = [Terminal(bursts, [1 + at, 4 + 4 * at], 2 + at % 3) for at in range(30)]
        return Scenario(terminals, name=name)
    if name in _RADIOS:
        fades = {"values": [0.05, 0.5, 2], "probabilities": [0.1, 0.4, 0.5]}
        first = Terminal([0, 0.5, 1], fades, 3, **_RADIOS[name])
        return Scenario([first, Terminal([0, 1], [1, 4], 2)], name=name)
    own = Path(__file__).parent / "scenarios" / f"{name}.toml"
    return Scenario.load(own if own.exists() else name)


def trained(settings: Settings, name: str, out: Path, seed: int) -> Result:
    """One run's result, with the processor time of the whole call as its `seconds`."""
    kept = out / f"{name}-{seed}.json"
    if not kept.exists():
        started = time.process_time()
        result = train(scenario_named(name), replace(settings, seed=seed)).result
        assert result
        timed = replace(result, seconds=time.process_time() - started)
        write_atomically(kept, to_json(asdict(timed)))
    return Result(**json.loads(kept.read_text()))


class Played(NamedTuple):
    gap: float
    untrained: float
    seconds: float
    faults: float


def played(agent: str, law: str, slots: int, name: str, seed: int) -> Played:
    scenario = scenario_named(name)
    solve(scenario)
    first = run_online(scenario, OnlineSettings(agent, law, 1, seed)).curve[-1].gap
    started = time.process_time()
    result = run_online(scenario, OnlineSettings(agent, law, slots, seed))
    seconds = time.process_time() - started
    return Played(result.curve[-1].gap, first, seconds, result.outages + result.late)


def slots_to_one_percent(agent: str, slots: int, scenario: str, seed: int) -> float:
    """The first scored slot from which the gap stays within 1%."""
    reached = float("inf")
    for point in reversed(run_online(scenario, OnlineSettings(agent, "fixed", slots, seed)).curve):
        if point.gap > 0.01:
            break
        reached = point.slot
    return reached


def over_seeds(title: str, run: Callable[[int], _Figure], seeds: int) -> list[_Figure]:
    with progress_bar(title) as update:
        return in_parallel([partial(run, seed) for seed in range(seeds)], update)


def print_row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def print_head(*figures: str) -> None:
    print()
    print_row("Agent", "Scenario", *figures, "Longest run", "Outages and late bits")
    print("|---|---|" + "--:|" * (len(figures) + 2))


def gap_text(power: float | None, ci95: float, base: float) -> str:
    margin = f" ± {100 * ci95 / base:.2f}" if ci95 else ""
    return "-" if power is None else percent(power / base - 1) + margin


def gap_cells(results: Sequence[Result], base: float) -> list[str]:
    """Untrained, tuned DD, the (upper) median with its interval over seeds, and the worst seed."""
    ranked = sorted(results, key=lambda result: result.cost)
    middle, worst = ranked[len(ranked) // 2], ranked[-1]
    untrained = statistics.median(result.untrained or float("inf") for result in results)
    return [
        percent(untrained / base - 1, 1),
        percent(middle.dd and middle.dd / base - 1, 1),
        gap_text(middle.cost, middle.cost_ci95, base),
        Summary.of([result.cost / base - 1 for result in results]).interval_text(),
        gap_text(worst.cost, worst.cost_ci95, base),
    ]


def power_cells(results: Sequence[Result]) -> list[str]:
    """The bound, untrained, tuned DD, the median, and the median over DD."""
    middle = sorted(results, key=lambda result: result.cost)[len(results) // 2]
    assert middle.dd
    return [
        power_text(middle.lower_bound, middle.lower_bound_ci95),
        power_text(middle.untrained, middle.untrained_ci95),
        power_text(middle.dd, middle.dd_ci95),
        power_text(middle.cost, middle.cost_ci95),
        gap_text(middle.cost, middle.dd_difference_ci95, middle.dd),
        percent(max(result.cost for result in results) / middle.dd - 1),
    ]


def print_trained(
    plans: Sequence[Plan],
    cells: Callable[[list[Result]], list[str]],
    arguments: argparse.Namespace,
) -> None:
    for label, settings, tuned, unseen, seeds in plans:
        for name in tuned + unseen:
            if wanted(arguments, label, name):
                run = partial(trained, settings, name, arguments.out / label.replace(" ", ""))
                results = over_seeds(f"{label} on {name}", run, seeds)
                missed = not all(result.meets_limits for result in results)
                print_row(
                    f"`{label}`",
                    f"`{name}`" + " †" * (name in tuned) + ", missing a limit" * missed,
                    str(seeds),
                    *cells(results),
                    f"{max(result.seconds for result in results):.0f} s",
                    f"{sum(result.outages + result.late for result in results):g}",
                )


def print_online(arguments: argparse.Namespace) -> None:
    print_head("Slots", "After one slot", "Tuned DD", "Median gap", "Worst seed")
    for agent, law, slots, names in ONLINE:
        label = agent + " --law learned" * (law == "learned")
        for name in names:
            if wanted(arguments, label, name):
                run = partial(played, agent, law, slots, name)
                scores = over_seeds(f"{label} on {name}", run, SEEDS)
                gaps, untrained, seconds, faults = zip(*scores, strict=True)
                beside = trained(Settings("plug-in", steps=1), name, arguments.out / "dd", 0)
                assert beside.dd and beside.optimum
                print_row(
                    f"`{label}`",
                    f"`{name}`",
                    f"{slots:,}",
                    percent(statistics.median(untrained), 1),
                    percent(beside.dd / beside.optimum - 1, 1),
                    percent(statistics.median(gaps)),
                    percent(max(gaps)),
                    f"{max(seconds):.1f} s",
                    f"{sum(faults):g}",
                )


def print_slots_needed() -> None:
    print("\n| Agent | Scenario | Median slots to 1% | Worst seed |\n|---|---|--:|--:|")
    for agent, slots in (("post-decision", 20_000), ("q-learning", 20_000_000)):
        for scenario in ("smooth", "fading-3"):
            with progress_bar(f"{agent} on {scenario}") as update:
                jobs = [
                    partial(slots_to_one_percent, agent, slots, scenario, seed)
                    for seed in range(SEEDS)
                ]
                needed = sorted(in_parallel(jobs, update))
            middle, worst = (
                f"{count:,.0f}" if count <= slots else f"over {slots:,}"
                for count in (needed[2], needed[-1])
            )
            print(f"| `{agent}` | `{scenario}` | {middle} | {worst} |", flush=True)


def wanted(arguments: argparse.Namespace, label: str, name: str) -> bool:
    return label in (arguments.only or [label]) and name in (arguments.scenario or [name])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/benchmark"))
    parser.add_argument(
        "--only", action="append", help="an agent as the tables name it, or 'slots'"
    )
    parser.add_argument("--scenario", action="append", help="a scenario as the tables name it")
    arguments = parser.parse_args()
    gaps = ("Seeds", "Untrained", "Tuned DD", "Median gap", "95% over seeds", "Worst seed")
    print_head(*gaps)
    print_trained(
        AT_REAL_RATES,
        lambda runs: gap_cells(runs, runs[0].real_optimum or 0),
        arguments,
    )
    print_head("Seeds", "Bound", "Untrained", "Tuned DD", "Median power", "Over DD", "Worst seed")
    print_trained(PAST_THE_SOLVERS, power_cells, arguments)
    print_head(*gaps)
    print_trained(ON_THE_GRID, lambda runs: gap_cells(runs, runs[0].optimum or 0), arguments)
    print_online(arguments)
    if "slots" in (arguments.only or ["slots"]) and not arguments.scenario:
        print_slots_needed()


if __name__ == "__main__":
    main()
