"""A few features that describe a buffer of any length, at any real amounts."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from macgym.envs.ready.extent import Extent
from macgym.support.arrays import Floats, Ints, compiled

_MAX_HORIZONS = 12
#: The robust rate and how long it would last, the last arrival and its age, and the gain.
_OTHERS = 5
_MAX_STRETCH = 16
_ROOT_HALF = int(np.float32(0.5**0.5).view(np.int32))


class CompactScales(NamedTuple):
    """`stretch` is how far below the peak a rate can be and still be told from 0."""

    extent: Extent
    horizons: Ints
    stretch: float

    @property
    def width(self) -> int:
        """The number of features, which is at most 17."""
        return len(self.horizons) + _OTHERS

    @property
    def plain(self) -> Any:
        """The same as plain tuples, which compiled code takes in much faster."""
        return tuple(self.extent), self.horizons, self.stretch


def compact_scales(deadline: int, extent: Extent) -> CompactScales:
    """What `compact_features` needs to know of a terminal.

    Args:
        deadline: The length of its buffer.
        extent: The range of its arrivals and gains.

    Returns:
        The scales. Horizons are spaced both evenly and by ratio, as the next slots matter most.
    """
    horizons = np.arange(1, deadline + 1)
    if deadline > _MAX_HORIZONS:
        count = _MAX_HORIZONS // 2 + 1
        spaced = np.geomspace(1, deadline, count), np.linspace(0, deadline, count)[1:]
        horizons = np.unique(np.rint(np.concatenate(spaced))).astype(np.int64)
    stretch = min(deadline, _MAX_STRETCH) * extent.peak / extent.top_level
    return CompactScales(extent, horizons, float(stretch))


def compact_features(scales: CompactScales, buffers: Floats, gains: Floats) -> NDArray[np.float32]:
    """The features of some states, all on [-1, 1].

    For each of a few horizons, the steady rate that sends what is due within it. Then the robust
    rate, the last arrival, how long the buffer would last at the robust rate, the slots since
    bits last came, and the logarithm of the gain. Rates are on a scale that is linear near 0 and
    logarithmic above.

    Args:
        scales: From `compact_scales`.
        buffers: A row of bits for each state, most urgent first.
        gains: The power gain of each.

    Returns:
        A row of features for each state.
    """
    rows = np.empty((scales.width, len(gains)), np.float32)
    columns = np.array(np.transpose(buffers), float, order="C")
    encode_compact(scales.plain, columns, 1.0, np.array(gains, float), rows)
    return rows.T.copy()


@compiled
def encode_compact(
    scales: Any, buffers: Floats, step: float, gains: Floats, out: Any
) -> tuple[Floats, Floats]:
    """Fill a column of `out` for each one of `buffers`, which are in steps.

    Each loop runs along the states without a branch, so that it gets vector instructions.

    Returns:
        The robust rates, and the bits in each buffer before its last entry.
    """
    ((peak, _, least, greatest), horizons, stretch), (deadline, count) = scales, buffers.shape
    totals, robust, feature = np.zeros(count), np.zeros(count), 0
    lasting, since, level, full = out[-3], out[-2], out[-1], np.arcsinh(stretch)
    quiet, empty = np.ones(count), 1e-9 * peak / step
    for place in range(deadline):
        row, per_slot, age = buffers[place], step / (place + 1), 2 * place / max(deadline - 1, 1)
        for at in range(count):
            totals[at] += row[at]
            robust[at] = max(robust[at], totals[at] * per_slot)
            quiet[at] = min(quiet[at], 1 - age if row[at] > empty else 1.0)
        if place + 1 == horizons[feature]:
            _stretched(totals, per_slot * stretch / peak, full, out[feature])
            feature += 1
    _stretched(robust, stretch / peak, full, out[feature])
    _stretched(buffers[deadline - 1], step * stretch / peak, full, out[feature + 1])
    for at in range(count):
        lasting[at] = min(2 * step * totals[at] / max(robust[at] * deadline, 1e-300) - 1, 1.0)
        since[at], level[at] = quiet[at], gains[at] * (1 / least)
    if greatest > least:
        _logs(level, 2 / np.log(greatest / least))
    else:
        level.fill(0)
    for at in range(count):
        totals[at] = (totals[at] - buffers[deadline - 1, at]) * step
    return robust, totals


@compiled
def _stretched(amounts: Floats, factor: float, full: float, out: Any) -> None:
    """The inverse sinh of each amount times `factor`, with 0 at -1 and `full` at 1."""
    real = out.dtype.type
    for at in range(len(out)):
        out[at] = amounts[at] * factor
    for at in range(len(out)):
        out[at] += np.sqrt(out[at] * out[at] + real(1))
    _logs(out, 2 / full)


@compiled
def _logs(values: Any, factor: float) -> None:
    """Turn each value into its logarithm times `factor`, less 1, within [-1, 1]."""
    scale, one = values.dtype.type(factor), values.dtype.type(1)
    for at in range(len(values)):
        values[at] = min(max(_log(values[at]) * scale - one, -one), one)


@compiled
def _log(value: Any) -> Any:
    """The logarithm. That of a float32 calls no library, which would bar vector instructions."""
    if isinstance(value, np.float32):
        bits, real = np.float32(value).view(np.int32), np.float32
        twos = np.int32(bits - _ROOT_HALF) >> 23
        near_one = np.int32(bits - (twos << 23)).view(np.float32)
        ratio = (near_one - real(1)) / (near_one + real(1))
        square = ratio * ratio  # The series of 2 atanh(ratio) follows.
        series = (
            real(2) + square * real(2 / 3) + square * square * (real(2 / 5) + square * real(2 / 7))
        )
        return real(np.int32(twos)) * real(np.log(2)) + ratio * series
    return np.log(value)
