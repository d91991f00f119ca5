"""The paper's studies at deadline 1."""

import numpy as np

from macgym import Distribution, Scenario, Terminal
from macgym_lab.studies.curves import Findings, Point, findings, real_optimum, scores

_SCHEMES = {
    "optimal": "optimal",
    "tdma-best": "TDMA, best shares",
    "centralized": "centralized bound",
}
_SECOND_P = 0.25


def _scores(panel: str, x: float, scenario: Scenario, schemes: dict[str, str]) -> list[Point]:
    """At deadline 1 the grid costs nothing, and the real-rate bound confirms the sort."""
    return [*scores(panel, x, scenario, schemes), real_optimum(panel, x, scenario)]


def weak_gain() -> Findings:
    arrivals = {"values": [1, 2], "probabilities": [0.75, 0.25]}
    schemes = {**_SCHEMES, "tdma-equal": "TDMA, equal shares"}
    points = [
        point
        for gain in np.arange(4, 21) / 20
        for point in _scores(
            "Deadline 1", gain, Scenario([Terminal(arrivals), Terminal(arrivals, gain)]), schemes
        )
    ]
    return findings(points, "gain of the weak terminal")


def geometric_scenario(amplitude_ratio: float, arrival_ratio: float) -> Scenario:
    """Amplitudes uniform on 1 to 5, times the ratio at terminal 0; arrivals geometric on 0 to 4."""
    amplitudes, sizes = np.arange(1, 6), np.arange(5)
    links = ((amplitude_ratio, arrival_ratio * _SECOND_P), (1, _SECOND_P))
    return Scenario(
        Terminal(Distribution.of(sizes, (1 - p) ** sizes), (scale * amplitudes) ** 2)
        for scale, p in links
    )


def gain_ratio() -> Findings:
    points = [
        point
        for ratio in (1, 1.5, 2, 3, 5, 7, 10, 15, 20, 30, 50, 70, 100)
        for point in _scores("Fading at deadline 1", ratio, geometric_scenario(ratio, 1), _SCHEMES)
    ]
    return findings(points, "amplitude ratio", xscale="log", yscale="log")


def arrival_ratio() -> Findings:
    # The last panel is not the paper's set-up, but it is where the paper's near-tie appears.
    amplitudes = {
        "Amplitude ratio 1": 1,
        "Amplitude ratio 10": 10,
        "Terminal 0 weaker by 10 dB": 0.1**0.5,
    }
    points = [
        point
        for panel, amplitude in amplitudes.items()
        for ratio in np.arange(2, 20) / 5
        for point in _scores(panel, ratio, geometric_scenario(amplitude, ratio), _SCHEMES)
    ]
    return findings(points, "arrival ratio p1 / p2", yscale="log")
