"""A trained network as a scheduler that needs neither torch nor pickle."""

from typing import Any, NamedTuple

import numpy as np

from agents.features.observations import Scales, encode, scales_of
from agents.features.prices import PriceRange, price_range, rate_ceilings, rate_for_price
from macgym import InputError, Law, Scheduler, Terminal
from macgym.law.curve import Curve
from macgym.scheduling.buffer import legal_rate, send
from macgym.sources.paths import SamplePath
from macgym.support.arrays import Floats, Ints, compiled, inlined
from macgym.support.grid import GRID_TOLERANCE

ACTIVATIONS = ("Tanh", "ReLU", "LeakyReLU", "ELU", "SiLU")


class Network(NamedTuple):
    """A dense network. `weights` holds each layer's matrix (inputs by outputs), then its biases.

    `activation` is a position in `ACTIVATIONS`, and applies between the layers.
    """

    widths: Ints
    weights: Floats
    activation: int
    continuous: bool


class _Setting(NamedTuple):
    scales: Scales
    step: float
    gains: Floats
    ceilings: Floats
    curve: Curve
    prices: PriceRange


class NetworkScheduler(Scheduler):
    """A network on the features of `observations`, under the law that it was trained for.

    A discrete network sends the legal rate, up to the ceiling, that has the highest output. A
    continuous one has one output, whose tanh is a price.
    """

    def __init__(self, network: Network, terminal: Terminal, index: int, law: Law) -> None:
        self.network = network
        curve, ceilings = law.curves[index], rate_ceilings(terminal, index, law)
        self._setting = _Setting(
            scales_of(terminal),
            terminal.step,
            terminal.gain.values,
            ceilings,
            curve,
            price_range(terminal, curve),
        )

    def rates(self, buffers: Floats, gains: Floats) -> Floats:
        if (
            buffers.shape[1] * self._setting.scales[1] + (len(self._setting.gains) > 1)
        ) != self.network.widths[0]:
            raise InputError(f"this network is not for buffers of {buffers.shape[1]} entries")
        return _rates(self.network, self._setting, np.ascontiguousarray(buffers), gains)

    def run(self, terminal: Terminal, path: SamplePath) -> Floats:
        self(np.zeros(terminal.deadline))  # Refuses a terminal with another deadline.
        return _run(self.network, self._setting, terminal.deadline, path.arrivals, path.gains)


@inlined
def _activate(value: float, activation: int) -> Any:
    if activation == 0:
        return np.tanh(value)
    if activation == 4:
        return value / (1 + np.exp(-value))
    if value >= 0:
        return value
    return 0.0 if activation == 1 else 0.01 * value if activation == 2 else np.expm1(value)


@compiled
def _rate(network: Network, setting: _Setting, buffer: Floats, gain: float) -> float:
    (widths, weights, activation, continuous), step = network, setting.step
    signal = np.empty(widths[0])
    encode(setting.scales, buffer, gain, signal)
    start = 0
    for layer in range(1, len(widths)):
        inputs, outputs = widths[layer - 1], widths[layer]
        following = weights[start + inputs * outputs : start + (inputs + 1) * outputs].copy()
        for source in range(inputs):
            value = _activate(signal[source], activation) if layer > 1 else signal[source]
            row = weights[start + source * outputs : start + (source + 1) * outputs]
            for target in range(outputs):
                following[target] += value * row[target]
        signal, start = following, start + (inputs + 1) * outputs
    if continuous:
        return legal_rate(
            buffer, rate_for_price(setting.curve, setting.prices, np.tanh(signal[0]), gain)
        )
    ceiling = setting.ceilings[np.argmin(np.abs(setting.gains - gain))]
    lowest = int(np.ceil(buffer[0] / step - GRID_TOLERANCE))
    highest = max(int(min(buffer.sum(), ceiling) / step + GRID_TOLERANCE), lowest)
    return legal_rate(buffer, (lowest + np.argmax(signal[lowest : highest + 1])) * step)


@compiled
def _rates(network: Network, setting: _Setting, buffers: Floats, gains: Floats) -> Floats:
    return np.array(
        [_rate(network, setting, buffers[row], gains[row]) for row in range(len(gains))]
    )


@compiled
def _run(
    network: Network, setting: _Setting, deadline: int, arrivals: Floats, gains: Floats
) -> Floats:
    buffer, rates = np.zeros(deadline), np.empty(len(arrivals))
    for slot in range(len(arrivals)):
        buffer[-1] = arrivals[slot]
        rates[slot] = _rate(network, setting, buffer, gains[slot])
        send(buffer, rates[slot])
    return rates
