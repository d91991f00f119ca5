"""A real rate as a correction to the robust one: an action that no grid or deadline enlarges.

What is corrected is the rate's price, the slope of power there, as a height on the law's curve.
A whole range of prices then gives the rate at a jump between layers, where the best one tends to
sit, and an error changes the slope by the same factor at any rate.
"""

from typing import Any, NamedTuple

import numpy as np

from agents.features.compact import CompactScales, compact_scales, encode_compact
from agents.features.extent import Extent
from agents.features.network import DeepScheduler, Network, action_of, outputs_of
from macgym import InputError, Terminal
from macgym.law.curve import Curve, height_at, rate_at
from macgym.scheduling.buffer import legal_rate, send
from macgym.scheduling.dd import robust_rate
from macgym.sources.paths import SamplePath
from macgym.support.arrays import Floats, compiled, inlined


class Correction(NamedTuple):
    """The scales of a correction under one law.

    No rate is worth a price above the height `dearest`, at gain 1, which is that of the largest
    arrival at the worst gain: a waiting bit never pays more. `reach` spans the heights from the
    first bit's to that one at the best gain. `steepness` is the mean rise in height for each bit.
    """

    curve: Curve
    dearest: float
    reach: float
    steepness: float


def correction_for(deadline: int, extent: Extent, curve: Curve) -> Correction:
    """What `corrected_rates` needs to know of a terminal and a law.

    Args:
        deadline: The length of the terminal's buffer.
        extent: The range of its arrivals and gains.
        curve: Its curve in the law.

    Returns:
        The scales.
    """
    peak, _, least, greatest = extent
    bottom, top = height_at(curve, 0.0), height_at(curve, peak)
    dearest = top - float(np.log2(least)) / 2
    highest = min(dearest + float(np.log2(greatest)) / 2, height_at(curve, deadline * peak))
    return Correction(curve, dearest, highest - bottom, (top - bottom) / peak)


def corrected_rates(correction: Correction, buffers: Floats, gains: Floats, actions: Any) -> Floats:
    """The legal rate that each action asks for.

    An action of 0 sends the robust rate, -1 only what is due, and 1 the most that can pay at this
    gain. In between the log-price moves as sinh, so small steps are fine and all are in reach.

    Args:
        correction: From `correction_for`.
        buffers: A row of bits for each state, most urgent first.
        gains: The power gain of each.
        actions: A number on [-1, 1] for each.

    Returns:
        The rates.

    Raises:
        InputError: If the actions are too few, too many, or not on [-1, 1].
    """
    try:
        numbers = np.asarray(actions, dtype=float).reshape(len(gains))
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if not np.all(np.abs(numbers) <= 1):
        raise InputError(f"expected {len(gains)} action(s) from -1 to 1, not {actions!r:.120}")
    return _corrected_each(correction, np.ascontiguousarray(buffers, float), gains, numbers)


class CorrectionScheduler(DeepScheduler):
    """A network on compact features, whose one output corrects the robust rate.

    Args:
        network: The weights.
        deadline: The length of the buffers that it was trained on.
        extent: The range of arrivals and gains in training. It also answers states outside it.
        curve: The terminal's curve in the law that it was trained under.
    """

    audited = True
    on_grid = False

    def __init__(self, network: Network, deadline: int, extent: Extent, curve: Curve) -> None:
        self.network, self._deadline = network, deadline
        self._scales = compact_scales(deadline, extent)
        self._correction = correction_for(deadline, extent, curve)

    def to_arrays(self) -> dict[str, Any]:
        return {**super().to_arrays(), "extent": np.array(self._scales.extent)}

    def rates(self, buffers: Floats, gains: Floats) -> Floats:
        self._check(buffers.shape[1])
        buffers = np.ascontiguousarray(buffers)
        return _rates(self.network, self._scales, self._correction, buffers, gains)

    def run(self, terminal: Terminal, path: SamplePath) -> Floats:
        self._check(terminal.deadline)
        return _run(self.network, self._scales, self._correction, path.arrivals, path.gains)

    def _check(self, deadline: int) -> None:
        if deadline != self._deadline:
            raise InputError(f"this network is not for buffers of {deadline} entries")


@compiled
def _corrected(correction: Correction, buffer: Floats, gain: float, action: float) -> float:
    curve, dearest, reach, steepness = correction
    robust = robust_rate(buffer)
    unit = min(robust * steepness, 1.0)  # A nearly empty buffer needs finer steps.
    if unit <= 1e-12 * reach:
        return legal_rate(buffer, robust)
    start = height_at(curve, robust)
    height = start + unit * np.sinh(action * np.arcsinh(reach / unit))
    ceiling = max(dearest + np.log2(gain) / 2, start)
    return legal_rate(buffer, rate_at(curve, min(height, ceiling)))


@compiled
def _corrected_each(
    correction: Correction, buffers: Floats, gains: Floats, actions: Floats
) -> Floats:
    rates = np.empty(len(gains))
    for row in range(len(gains)):
        rates[row] = _corrected(correction, buffers[row], gains[row], actions[row])
    return rates


@inlined
def _rate(
    network: Network, scales: CompactScales, correction: Correction, buffer: Floats, gain: float
) -> float:
    signal = np.empty(network.widths[0])
    encode_compact(scales, buffer, gain, signal)
    return _corrected(correction, buffer, gain, action_of(network, outputs_of(network, signal)[0]))


@compiled
def _rates(
    network: Network, scales: CompactScales, correction: Correction, buffers: Floats, gains: Floats
) -> Floats:
    rates = np.empty(len(gains))
    for row in range(len(gains)):
        rates[row] = _rate(network, scales, correction, buffers[row], gains[row])
    return rates


@compiled
def _run(
    network: Network, scales: CompactScales, correction: Correction, arrivals: Floats, gains: Floats
) -> Floats:
    buffer, rates = np.zeros(scales.horizons[-1]), np.empty(len(arrivals))
    for slot in range(len(arrivals)):
        buffer[-1] = arrivals[slot]
        rates[slot] = _rate(network, scales, correction, buffer, gains[slot])
        send(buffer, rates[slot])
    return rates
