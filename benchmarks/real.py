"""The real-rate table of docs/speed.md: `python -m benchmarks.real`.

Each scenario is solved in a process of its own, so that its peak memory is its own too.
"""

import multiprocessing
import os
import resource
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np

import macgym
from macgym import Distribution, Scenario, Terminal
from macgym.solver import clairvoyant_bound, forget_solutions, real_reachable

RANDOM_SCENARIOS = 20


class Measured(NamedTuple):
    name: str
    max_gap: float
    seconds: float
    megabytes: float


def random_scenario(seed: int, terminals: int | None = None) -> Scenario:
    """Two to four arrivals, up to three gains over 20 dB, deadlines up to 3, and a weight."""
    generator = np.random.default_rng([seed, 10])
    step = 1 / 16 if terminals else float(generator.choice([0.25, 0.5]))

    def weighted(values: np.ndarray) -> Distribution:
        return Distribution.of(values, generator.dirichlet(np.full(len(values), 2.0)))

    listed = [
        Terminal(
            weighted(step * generator.choice(9, generator.integers(2, 5), replace=False)),
            weighted(10 ** generator.uniform(-1, 1, generator.integers(1, 4))),
            int(generator.choice([1, 2, 2, 3, 3])),
            float(generator.choice([0.5, 1, 1, 2])),
        )
        for _ in range(terminals or generator.integers(2, 4))
    ]
    return Scenario(listed, step, f"seed {seed}")


def with_radios(seed: int, limits: bool) -> Scenario:
    """A random scenario in which each terminal has a power limit, and minds its delay or not.

    The limit is half the peak power of the ideal optimum. With `limits`, the prices give way to the
    loss and delay that their optimum has.
    """
    ideal = macgym.solve(random_scenario(seed), rates="real", tolerance=0.01)
    priced = [
        terminal.replace(
            max_power=figures.peak_power / 2,
            loss_price=20 * figures.power / terminal.arrivals.mean,
            delay_price=0.2 * figures.power / terminal.arrivals.mean if index % 2 else None,
        )
        for index, (terminal, figures) in enumerate(
            zip(ideal.scenario.terminals, ideal.terminals, strict=True)
        )
        if figures.peak_power
    ]
    if limits:
        reached = macgym.solve(Scenario(priced), rates="real").terminals
        priced = [
            each.replace(max_loss=own.loss + 1e-4, mean_delay=each.radio.delay_price and own.delay)
            for each, own in zip(priced, reached, strict=True)
        ]
    return Scenario(priced, name=f"seed {seed}")


def timed(work: Callable[[], float]) -> tuple[float, float]:
    started = time.perf_counter()
    return work(), time.perf_counter() - started


def measure(scenario: Scenario) -> Measured:
    macgym.solve("cycle", rates="real")  # Loads the compiled code.
    forget_solutions()
    max_gap, seconds = timed(lambda: macgym.solve(scenario, rates="real").max_gap)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    return Measured(scenario.name, max_gap, seconds, peak)


def print_row(label: str, scenarios: list[Scenario]) -> None:
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        results = list(pool.map(measure, scenarios))
    slowest = max(results, key=lambda each: each.seconds)
    print(
        f"| {label} | {max(each.max_gap for each in results):.3%} "
        f"| {statistics.median(each.seconds for each in results):.1f} s "
        f"| {slowest.seconds:.1f} s ({slowest.name}) "
        f"| {max(each.megabytes for each in results):.0f} MB |",
        flush=True,
    )


if __name__ == "__main__":
    os.environ["MACGYM_CACHE"] = "off"
    builtins = [Scenario.load(name) for name in macgym.builtin_names() if real_reachable(name)]
    print(
        "| Scenarios | Largest `max_gap` | Median | Slowest | Most memory |\n|---|--:|--:|--:|--:|"
    )
    print_row(f"The {len(builtins)} built-ins within reach", builtins)
    print_row(
        f"{RANDOM_SCENARIOS} random, of 2 or 3 terminals",
        [random_scenario(seed) for seed in range(RANDOM_SCENARIOS)],
    )
    print_row("3 random, of 10 terminals", [random_scenario(seed, 10) for seed in range(3)])
    for label, limits in (("power limits and prices", False), ("all three limits", True)):
        print_row(f"10 random, with {label}", [with_radios(seed, limits) for seed in range(10)])
    print("\n| Clairvoyant bound | 40,000 slots | Time | 400,000 slots |\n|---|--:|--:|--:|")
    clairvoyant_bound("twins", slots=100)
    for name in ("unit-delay", "near-far", "fading-3", "patient"):
        started, short = time.perf_counter(), clairvoyant_bound(name, slots=40_000)
        seconds, long = time.perf_counter() - started, clairvoyant_bound(name, slots=400_000)
        cells = [f"{bound.power:.4g} ± {bound.ci95:.2g}" for bound in (short, long)]
        print(f"| `{name}` | {cells[0]} | {seconds:.1f} s | {cells[1]} |", flush=True)
