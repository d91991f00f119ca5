"""A trained network as a scheduler that needs neither torch nor pickle."""

import math
from typing import Any, NamedTuple

import numpy as np

from agents.features.observations import Scales, encode, scales_of
from agents.features.prices import PriceRange, price_range, rate_ceilings, rate_for_price
from macgym import InputError, Law, Scheduler, Terminal
from macgym.law.curve import Curve
from macgym.scheduling.buffer import legal_range, legal_rate, legal_steps, send
from macgym.sources.paths import SamplePath
from macgym.support.arrays import Floats, Ints, compiled, inlined

ACTIVATIONS = ("Tanh", "ReLU", "LeakyReLU", "ELU", "SiLU")


class Network(NamedTuple):
    """A dense network. `weights` holds each layer's matrix (inputs by outputs), then its biases.

    `activation` is a position in `ACTIVATIONS`, and applies between the layers. A `continuous`
    network has one output. It is cut off at `bound`, and becomes an action on [-1, 1] by tanh if
    `squashed`, or else by clipping.
    """

    widths: Ints
    weights: Floats
    activation: int
    continuous: bool
    bound: float = math.inf
    squashed: bool = True


class _Setting(NamedTuple):
    scales: Scales
    step: float
    gains: Floats
    ceilings: Floats
    curve: Curve
    prices: PriceRange


class DeepScheduler(Scheduler):
    """What the exported networks have in common."""

    network: Network

    def to_arrays(self) -> dict[str, Any]:
        """Plain numbers, from which `scheduler_from_arrays` builds this scheduler again."""
        return self.network._asdict()


class NetworkScheduler(DeepScheduler):
    """A network on the features of `observations`, under the law that it was trained for.

    A discrete network sends the legal rate, up to the ceiling, that has the highest output. A
    continuous one has one output, which is a price.

    Args:
        network: The weights.
        terminal: The terminal that it was trained for.
        index: That terminal's position in the scenario.
        law: The law that it was trained under.
    """

    audited = True

    def __init__(self, network: Network, terminal: Terminal, index: int, law: Law) -> None:
        self.network, self.on_grid = network, bool(network.widths[-1] > 1)
        curve, ceilings = law.curves[index], rate_ceilings(terminal, index, law)
        self._setting = _Setting(
            scales_of(terminal),
            terminal.step,
            terminal.gain.values,
            ceilings,
            curve,
            price_range(terminal, *law.cost_curve(index)),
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
def outputs_of(network: Network, signal: Floats) -> Floats:
    """The last layer's values for one row of features."""
    widths, weights, activation, start = network.widths, network.weights, network.activation, 0
    for layer in range(1, len(widths)):
        inputs, outputs = widths[layer - 1], widths[layer]
        following = weights[start + inputs * outputs : start + (inputs + 1) * outputs].copy()
        for source in range(inputs):
            value = _activate(signal[source], activation) if layer > 1 else signal[source]
            if value:
                row = weights[start + source * outputs : start + (source + 1) * outputs]
                for target in range(outputs):
                    following[target] += value * row[target]
        signal, start = following, start + (inputs + 1) * outputs
    return signal


@inlined
def action_of(network: Network, output: float) -> Any:
    """The action on [-1, 1] that a continuous network's output stands for."""
    output = min(max(output, -network.bound), network.bound)
    return np.tanh(output) if network.squashed else min(max(output, -1.0), 1.0)


@compiled
def _rate(network: Network, setting: _Setting, buffer: Floats, gain: float) -> float:
    signal, step = np.empty(network.widths[0]), setting.step
    encode(setting.scales, buffer, gain, signal)
    signal = outputs_of(network, signal)
    if network.continuous:
        action = action_of(network, signal[0])
        return legal_rate(buffer, rate_for_price(setting.curve, setting.prices, action, gain))
    ceiling = setting.ceilings[np.argmin(np.abs(setting.gains - gain))]
    due, total = legal_range(buffer)
    low, high = legal_steps(due / step, min(total, ceiling) / step)
    lowest, highest = int(low), int(max(high, low))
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
