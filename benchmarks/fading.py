"""How far each fading chain is off, for docs/scenarios.md: `python -m benchmarks.fading`."""

import numpy as np

import macgym
from macgym import Scenario, Terminal
from macgym.sources.paths import SamplePath, sample_paths
from macgym.support.arrays import Floats

SLOTS = 2**20
FLOOR = 0.01


def clarke_gains(doppler: float) -> Floats:
    """Floored Rayleigh gains whose amplitudes have Clarke's Doppler spectrum."""
    frequencies, half = np.fft.fftfreq(SLOTS), 0.5 / SLOTS
    below, above = (
        np.arcsin(np.clip((frequencies + end) / doppler, -1, 1)) for end in (-half, half)
    )
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random(SLOTS))
    amplitudes = np.fft.fft(np.sqrt((above - below) / np.pi) * phases)
    return np.asarray(np.maximum(np.abs(amplitudes) ** 2, FLOOR))


def error(doppler: float, chain: str) -> str:
    """The chain's optimum, over what its scheduler spends on the fading itself."""
    gain = {"model": "rayleigh", "floor": FLOOR, "doppler": doppler, "chain": chain}
    try:
        scenario = Scenario([Terminal([0, 0.5, 1], gain, deadline=4)])
    except macgym.InputError:
        return "Refused"
    best = macgym.solve(scenario, rates="real")
    path = SamplePath(sample_paths(scenario, SLOTS)[0].arrivals, clarke_gains(doppler))
    spent = macgym.evaluate(scenario, best.schedulers, best.law, paths=[path])
    return f"{best.power / spent.power - 1:+.1%} ± {100 * spent.ci95 / spent.power:.1f}"


if __name__ == "__main__":
    print("| Cycles a slot | `neighbours` | `joint` |\n|--:|--:|--:|")
    for doppler in (0.005, 0.02, 0.04, 0.1):
        print(
            f"| {doppler} | {error(doppler, 'neighbours')} | {error(doppler, 'joint')} |",
            flush=True,
        )
