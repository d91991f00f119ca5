"""A trained network as a scheduler that needs neither torch nor pickle."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from agents.shaping import feature_scales
from macgym import Scheduler, Terminal
from macgym.arrays import Floats, Ints, compiled, inlined
from macgym.buffer import legal_rate, send
from macgym.grid import GRID_TOLERANCE
from macgym.traffic import Path

ACTIVATIONS = ("Tanh", "ReLU", "LeakyReLU", "ELU", "SiLU")

#: Layer widths, weights, activation, whether continuous, feature scales, gains, ceilings, step.
_Network = tuple[Ints, Floats, int, bool, Floats, Floats, Floats, float]


@dataclass(eq=False)
class NetworkScheduler(Scheduler):
    """A dense network on scaled observations, with `activation` between its layers.

    `weights` holds each layer's matrix (inputs by outputs) and then its biases. A discrete network
    sends the legal rate, up to its gain's ceiling, with the highest output. A continuous one has
    one output, whose tanh spans the rates from 0 to that ceiling.
    """

    terminal: Terminal
    widths: Ints
    weights: Floats
    activation: str
    continuous: bool
    ceilings: Floats

    def rates(self, buffers: Floats, gains: Floats) -> Floats:
        return _rates(self._packed(), np.ascontiguousarray(buffers), gains)

    def run(self, terminal: Terminal, path: Path) -> Floats:
        return _run(self._packed(), terminal.deadline, path.arrivals, path.gains)

    def _packed(self) -> _Network:
        terminal, activation = self.terminal, ACTIVATIONS.index(self.activation)
        layers = (self.widths, self.weights, activation, self.continuous)
        return (*layers, feature_scales(terminal), terminal.gain.values, self.ceilings, terminal.step)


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
def _rate(network: _Network, buffer: Floats, gain: float) -> float:
    widths, weights, activation, continuous, scales, gains, ceilings, step = network
    signal = np.append(buffer, np.log(gain))[: widths[0]]
    signal = np.minimum(np.maximum((signal - scales[0]) * scales[1], -1.0), 1.0)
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
    ceiling = ceilings[np.argmin(np.abs(gains - gain))]
    if continuous:
        return legal_rate(buffer, (np.tanh(signal[0]) + 1) / 2 * ceiling)
    lowest = int(np.ceil(buffer[0] / step - GRID_TOLERANCE))
    highest = max(int(min(buffer.sum(), ceiling) / step + GRID_TOLERANCE), lowest)
    return legal_rate(buffer, (lowest + np.argmax(signal[lowest : highest + 1])) * step)


@compiled
def _rates(network: _Network, buffers: Floats, gains: Floats) -> Floats:
    return np.array([_rate(network, buffers[row], gains[row]) for row in range(len(gains))])


@compiled
def _run(network: _Network, deadline: int, arrivals: Floats, gains: Floats) -> Floats:
    buffer, rates = np.zeros(deadline), np.empty(len(arrivals))
    for slot in range(len(arrivals)):
        buffer[-1] = arrivals[slot]
        rates[slot] = _rate(network, buffer, gains[slot])
        send(buffer, rates[slot])
    return rates
