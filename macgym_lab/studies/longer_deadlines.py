"""The studies of scheduling over several slots."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from macgym import Scenario, Terminal, solve
from macgym_lab.studies.curves import Findings, Point, findings, real_optimum, real_tdma, scores

_WEAK_GAINS = np.arange(2, 11) / 10
DD_DEADLINES = (1, 2, 3, 4, 5)
EXCESS_STEPS = (1, 0.5, 0.25)
HALVINGS = 5
_FINE_TOLERANCE = 2e-4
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
    for score in (real_optimum, real_tdma):
        points += [score("Real rates, deadline 2", gain, pair(gain)) for gain in _WEAK_GAINS]
    return findings(points, _X)


def robust() -> Findings:
    schemes = {"robust": "robust, best law", "robust+tdma": "robust, TDMA"}
    points = [
        point
        for deadline in (2, 3)
        for gain in _WEAK_GAINS
        for point in (
            *scores(f"Deadline {deadline}", gain, pair(gain, deadline), schemes),
            real_optimum(f"Deadline {deadline}", gain, pair(gain, deadline)),
        )
    ]
    return findings(points, _X)


def steps() -> Findings:
    points: list[Point] = []
    for gain in _WEAK_GAINS:
        for method, panel in {"optimal": "The grid's optimum", "iteropt": "IterOpt"}.items():
            for step in (1, 0.5, 0.1):
                points += scores(panel, gain, pair(gain, step=step), {method: f"step {step}"})
            points += scores(panel, gain, pair(gain), {"robust": "robust, best law"})
            points.append(real_optimum(panel, gain, pair(gain)))
    return findings(points, _X)


def dd_fading() -> Findings:
    points: list[Point] = []
    schemes = {"dd": "DD, refitted law", "dd+tdma": "DD, TDMA", "optimal": "optimum, step 1"}
    for deadline in DD_DEADLINES:
        points += scores("Fading", deadline, fading_pair(deadline), schemes)
        points += scores(
            "Fading", deadline, fading_pair(deadline, 0.5), {"optimal": "optimum, step 0.5"}
        )
        points.append(real_optimum("Fading", deadline, fading_pair(deadline)))
    return findings(points, "deadline", yscale="log")


def iteropt_excess() -> Findings:
    points = []
    for step in EXCESS_STEPS:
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


def shrinking_step() -> Findings:
    points = []
    for name in ("near-far", "twins", "fading-2"):
        coarse = Scenario.load(name)
        bound = solve(
            coarse, rates="real", tolerance=_FINE_TOLERANCE, interruptible=False
        ).lower_bound
        for halvings in range(HALVINGS + 1):
            best = solve(coarse.with_step(coarse.step / 2**halvings), interruptible=False)
            step, halted = best.scenario.step, best.history[-1]
            points.append(Point(name, "IterOpt", step, 100 * (halted / bound - 1)))
            excess = 100 * (best.power / bound - 1)
            points.append(Point(name, "the grid's best law", step, excess, proved=best.proved))
    found = findings(points, "step", "above the real-rate bound (%)", xscale="log", yscale="log")
    for axes in found.figure.axes:
        steps = [point.x for point in points if point.panel == axes.get_title()]
        axes.set_xticks(steps, [str(Fraction(step)) for step in steps])
        axes.set_xticks([], minor=True)
        axes.yaxis.set_major_formatter("{x:g}")
    return found
