"""The pathwise agent's network as a compiled scheduler, which needs neither torch nor pickle."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from macgym import InputError, Scheduler, Terminal
from macgym.scheduling.buffer import send
from macgym.sources.paths import SamplePath
from macgym.support.arrays import Floats, Ints, compiled, inlined

#: The columns of the features. After these comes the steady rate for each horizon.
ONE, ROBUST, GAIN, ARRIVAL, QUIET, FIXED_FEATURES = range(6)
#: A long buffer is seen through this many horizons, so that the network does not grow with it.
MAX_HORIZONS = 10


class View(NamedTuple):
    """How one terminal's state becomes features.

    Rates are in multiples of `rate_unit`. The logarithm of the gain is taken from
    `mean_log_gain`, in multiples of `log_gain_unit`. `horizons` rise from 1 to the deadline.
    """

    rate_unit: float
    mean_log_gain: float
    log_gain_unit: float
    horizons: Ints


class Weights(NamedTuple):
    """Two hidden ReLU layers, in single precision, and a `direct` path from features to rate."""

    first: Floats
    second: Floats
    bias: Floats
    last: Floats
    direct: Floats


class Rollout(NamedTuple):
    """What happened in each slot (first axis) of each window (second axis).

    `excess` is how far the network asked past the legal range, in its own units, or NaN where
    only one rate was legal. `catching_up` is how much less the slot sends for each bit more that
    was sent before it.
    """

    features: Floats
    sent: Floats
    excess: Floats
    catching_up: Floats


def horizons_for(deadline: int) -> Ints:
    """Every horizon of a short deadline, or some that are dense at the urgent end."""
    count = min(deadline, MAX_HORIZONS)
    spare = (deadline - count) * np.linspace(0, 1, count) ** 2.5
    return np.asarray(np.arange(1, count + 1) + np.rint(spare), dtype=np.int64)


class PathwiseScheduler(Scheduler):
    """Sends the real rate that a small network asks for, or the nearest legal one.

    Args:
        view: The scales of its features.
        weights: The network.
    """

    audited = True
    on_grid = False

    def __init__(self, view: View, weights: Weights) -> None:
        self.view, self.weights = view, weights

    def rates(self, buffers: Floats, gains: Floats) -> Floats:
        self._check(buffers.shape[1])
        buffers, gains = (np.ascontiguousarray(each, float) for each in (buffers, gains))
        return _rates(self.view, self.weights, buffers, gains)

    def run(self, terminal: Terminal, path: SamplePath) -> Floats:
        self._check(terminal.deadline)
        arrivals, gains = (np.ascontiguousarray(row, float) for row in (path.arrivals, path.gains))
        return _run(self.view, self.weights, arrivals, gains)

    def to_arrays(self) -> dict[str, Any]:
        """Named arrays of numbers, for `from_arrays`."""
        return {**self.view._asdict(), **self.weights._asdict()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any], terminal: Terminal) -> "PathwiseScheduler":
        """Rebuild a scheduler. Compiled code trusts the arrays' sizes, so all are checked.

        Args:
            arrays: What `to_arrays` gave.
            terminal: The terminal that it is for.

        Returns:
            The scheduler.

        Raises:
            KeyError: An array is missing.
            ValueError: The arrays do not fit each other or the terminal.
        """
        rate_unit, mean, gain_unit = (float(arrays[name]) for name in View._fields[:3])
        horizons = np.array(arrays["horizons"], np.int64)
        weights = Weights(*(np.array(arrays[name], np.float32) for name in Weights._fields))
        inputs, width = weights.first.shape
        shapes = [(inputs, width), (width, width), (width,), (width,), (inputs,)]
        if not (
            [part.shape for part in weights] == shapes
            and all(np.isfinite(part).all() for part in (*weights, rate_unit, mean, gain_unit))
            and min(rate_unit, gain_unit) > 0
            and horizons.ndim == 1
            and 0 < len(horizons) <= inputs - FIXED_FEATURES
            and np.all(np.diff(horizons, prepend=0) > 0)
            and horizons[-1] == terminal.deadline
        ):
            raise ValueError("the network does not fit its terminal")
        return cls(View(rate_unit, mean, gain_unit, horizons), weights)

    def _check(self, deadline: int) -> None:
        if deadline != self.view.horizons[-1]:
            raise InputError(f"this network is not for buffers of {deadline} entries")


@compiled
def _observe(view: View, buffers: Floats, gains: Floats, inputs: Floats, totals: Floats) -> None:
    """Fill in each buffer's total, its features, and in the lower half of `inputs` their slopes.

    A slope is how a feature changes for each bit more that was sent earlier.
    """
    (states, deadline), horizons, per_bit = buffers.shape, view.horizons, 1 / view.rate_unit
    for row in range(states):
        owed, robust, tightest, newest, column, slope = 0.0, 0.0, 1, 0, 0, states + row
        for horizon in range(1, deadline + 1):
            if buffers[row, horizon - 1] > 0:
                owed, newest = owed + buffers[row, horizon - 1], horizon
                if owed > robust * horizon:
                    robust, tightest = owed / horizon, horizon
            if horizon == horizons[column]:
                inputs[row, FIXED_FEATURES + column] = owed * per_bit / horizon
                inputs[slope, FIXED_FEATURES + column] = -per_bit / horizon if owed > 0 else 0.0
                column += 1
        inputs[row, ONE], totals[row] = 1.0, owed
        inputs[row, ROBUST], inputs[slope, ROBUST] = robust * per_bit, -per_bit / tightest
        inputs[row, GAIN] = (math.log(gains[row]) - view.mean_log_gain) / view.log_gain_unit
        inputs[row, ARRIVAL] = math.sqrt(buffers[row, -1] * per_bit)
        inputs[row, QUIET] = 1 - newest / deadline


@compiled
def _ask(weights: Weights, inputs: Floats, states: int, work: Floats, out: Floats) -> None:
    """The network's output for each row of inputs. `work` is room for the two hidden layers.

    The first `states` rows are features. Any later row holds slopes of the features `states`
    rows above it, and gets the slope of their output.
    """
    zero, first, second = np.float32(0), work[0], work[1]
    np.dot(inputs, weights.first, first)
    _rectify(first, states, zero)
    np.dot(first, weights.second, second)
    for row in range(states):
        for unit in range(second.shape[1]):
            second[row, unit] += weights.bias[unit]
    _rectify(second, states, zero)
    np.dot(second, weights.last, out)
    for row in range(len(inputs)):
        for column in range(inputs.shape[1]):
            out[row] += inputs[row, column] * weights.direct[column]


@inlined
def _rectify(layer: Floats, states: int, zero: np.float32) -> None:
    flat, size = layer.reshape(-1), states * layer.shape[1]
    values, slopes = flat[:size], flat[size:]
    for place in range(len(slopes)):
        slopes[place] = slopes[place] if values[place] > 0 else zero
    for place in range(len(values)):
        values[place] = values[place] if values[place] > 0 else zero


@compiled
def roll_out(view: View, weights: Weights, arrivals: Floats, gains: Floats, into: Rollout) -> None:
    """Play many windows side by side, each from an empty buffer, and record them."""
    slots, windows = arrivals.shape
    buffers, totals = np.zeros((windows, view.horizons[-1])), np.empty(windows)
    inputs = np.zeros((2 * windows, len(weights.direct)), np.float32)
    work = np.empty((2, 2 * windows, len(weights.last)), np.float32)
    asked = np.empty(2 * windows, np.float32)
    features, rates, excess, slopes = into
    for slot in range(slots):
        for window in range(windows):
            buffers[window, -1] = arrivals[slot, window]
        _observe(view, buffers, gains[slot], inputs, totals)
        _ask(weights, inputs, windows, work, asked)
        for window in range(windows):
            due, total, wanted = buffers[window, 0], totals[window], asked[window] * view.rate_unit
            sent, catching_up = wanted, -asked[windows + window] * view.rate_unit
            if wanted >= total or due == total:
                sent, catching_up = total, 1.0
            elif wanted <= due:
                sent, catching_up = due, 1.0 if due > 0 else 0.0
            rates[slot, window], slopes[slot, window] = sent, catching_up
            excess[slot, window] = (wanted - sent) / view.rate_unit if due < total else np.nan
            for column in range(inputs.shape[1]):
                features[slot, window, column] = inputs[window, column]
            send(buffers[window], sent)


@compiled
def _rates(view: View, weights: Weights, buffers: Floats, gains: Floats) -> Floats:
    count = len(gains)
    inputs, rates = np.zeros((2 * count, len(weights.direct)), np.float32), np.empty(count)
    work, asked = np.empty((2, count, len(weights.last)), np.float32), np.empty(count, np.float32)
    _observe(view, buffers, gains, inputs, rates)
    _ask(weights, inputs[:count], count, work, asked)
    for row in range(count):
        rates[row] = min(max(asked[row] * view.rate_unit, buffers[row, 0]), rates[row])
    return rates


@compiled
def _run(view: View, weights: Weights, arrivals: Floats, gains: Floats) -> Floats:
    buffers, rates, total = np.zeros((1, view.horizons[-1])), np.empty(len(arrivals)), np.empty(1)
    inputs, asked = np.zeros((2, len(weights.direct)), np.float32), np.empty(1, np.float32)
    work, buffer, features = np.empty((2, 1, len(weights.last)), np.float32), buffers[0], inputs[:1]
    for slot in range(len(arrivals)):
        buffer[-1] = arrivals[slot]
        _observe(view, buffers, gains[slot : slot + 1], inputs, total)
        rates[slot] = total[0]
        if total[0] > buffer[0]:
            _ask(weights, features, 1, work, asked)
            rates[slot] = min(max(asked[0] * view.rate_unit, buffer[0]), total[0])
        send(buffer, rates[slot])
    return rates
