"""The studies of scheduling over several slots."""

from collections.abc import Sequence

import numpy as np

from macgym import Scenario, Terminal, solve
from macgym_lab.studies.curves import Findings, Point, findings, scores

_WEAK_GAINS = np.arange(2, 11) / 10
_X = "gain of the weak terminal"


def pair(
    gain: float, deadline: int = 2, step: float = 1, arrivals: Sequence[int] = (1, 2)
) -> Scenario:
    return Scenario([Terminal(arrivals, 1, deadline), Terminal(arrivals, gain, deadline)], step)


def fading_pair(deadline: int, step: float = 1, scale: float = 1) -> Scenario:
    gains = ([9, 16], [scale, 4 * scale])
    return Scenario([Terminal(range(5), gain, deadline) for gain in gains], step)


def whole_numbers() -> Findings:
    schemes = {"optimal": "optimal law", "tdma-equal": "TDMA, equal shares"}
    points = [
        p
        for gain in _WEAK_GAINS
        for p in scores("Whole-number rates, deadline 2", gain, pair(gain), schemes)
    ]
    return findings(points, _X)


def robust() -> Findings:
    schemes = {"robust": "robust, best law", "robust+tdma": "robust, TDMA"}
    points = [
        point
        for deadline in (2, 3)
        for gain in _WEAK_GAINS
        for point in scores(f"Deadline {deadline}", gain, pair(gain, deadline), schemes)
    ]
    return findings(points, _X)


def steps() -> Findings:
    points: list[Point] = []
    for gain in _WEAK_GAINS:
        for method, panel in {"optimal": "The optimum", "iteropt": "IterOpt"}.items():
            for step in (1, 0.5, 0.1):
                points += scores(panel, gain, pair(gain, step=step), {method: f"step {step}"})
            points += scores(panel, gain, pair(gain), {"robust": "robust, best law"})
    return findings(points, _X)


def dd_fading() -> Findings:
    points: list[Point] = []
    schemes = {"dd": "DD, refitted law", "dd+tdma": "DD, TDMA", "optimal": "optimum, step 1"}
    for deadline in range(1, 6):
        points += scores("Fading", deadline, fading_pair(deadline), schemes)
        points += scores(
            "Fading", deadline, fading_pair(deadline, 0.5), {"optimal": "optimum, step 0.5"}
        )
    return findings(points, "deadline", yscale="log")


def iteropt_excess() -> Findings:
    points = []
    for step in (1, 0.5, 0.25):
        for ratio in _WEAK_GAINS.tolist():
            panels = {
                "Arrivals 0, 1, 2 at fixed gains": pair(ratio, 2, step, (0, 1, 2)),
                "Fading, arrivals 0 to 4": fading_pair(2, step, 5 * ratio),
            }
            for panel, scenario in panels.items():
                best = solve(scenario, interruptible=False)
                excess = round(100 * best.gap(best.history[-1]), 9)
                points.append(Point(panel, f"step {step}", ratio, excess, proved=best.proved))
    return findings(points, "ratio of mean gains", "IterOpt above the best law found (%)")
