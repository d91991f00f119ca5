"""A few features that describe a buffer of any length, at any real amounts."""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from macgym.envs.ready.extent import Extent
from macgym.support.arrays import Floats, Ints, compiled, inlined

_MAX_HORIZONS = 12
#: The robust rate and how long it would last, the last arrival and its age, and the gain.
_OTHERS = 5
_MAX_STRETCH = 16


class CompactScales(NamedTuple):
    """`stretch` is how far below the peak a rate can be and still be told from 0."""

    extent: Extent
    horizons: Ints
    stretch: float

    @property
    def width(self) -> int:
        """The number of features, which is at most 17."""
        return len(self.horizons) + _OTHERS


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
    columns = np.ascontiguousarray(np.transpose(buffers), float)
    return np.asarray(encode_compact(scales, columns, 1.0, np.array(gains, float), np.float32)[0])


@register_jitable
def encode_compact(
    scales: CompactScales, buffers: Floats, step: float, gains: Floats, dtype: Any
) -> tuple[Any, Floats]:
    """A row of features for each column of `buffers`, which are in steps, and the robust rates.

    It serves in compiled code too. From Python, NumPy takes the logarithms several times faster.
    """
    extent, horizons, stretch = scales
    numbers = (extent[0], extent[2], extent[3], stretch)  # Much faster to pass than `scales`.
    rows = np.empty((len(horizons) + _OTHERS, len(gains)), dtype)
    robust = _outline(numbers, horizons, buffers, step, gains, rows)
    np.log(rows[:-2], rows[:-2])
    return _scaled(numbers, rows), robust


@compiled
def _outline(
    numbers: Any, horizons: Ints, buffers: Floats, step: float, gains: Floats, rows: Any
) -> Floats:
    """Fill `rows` with what needs a logarithm, the gain last, and then with two plain shares.

    Each loop runs along the states without a branch, so that it gets vector instructions.
    """
    (peak, least, _, stretch), (deadline, count) = numbers, buffers.shape
    totals, robust, newest, column = np.zeros(count), np.zeros(count), rows[-1], 0
    newest[:] = 0
    for place in range(deadline):
        row, per_slot, here = buffers[place], step / (place + 1), rows.dtype.type(place)
        for at in range(count):
            totals[at] += row[at]
            robust[at] = max(robust[at], totals[at] * per_slot)
        for at in range(count):
            newest[at] = max(newest[at], here * rows.dtype.type(row[at] * step > 1e-9 * peak))
        if place + 1 == horizons[column]:
            _exp_asinh(totals, per_slot * stretch / peak, rows[column])
            column += 1
    _exp_asinh(robust, stretch / peak, rows[column])
    _exp_asinh(buffers[deadline - 1], step * stretch / peak, rows[column + 1])
    level, lasting, per_place = rows[-3], rows[-2], 1 / max(deadline - 1, 1)
    for at in range(count):
        level[at] = gains[at] * (1 / least)
        lasting[at] = totals[at] * step / max(robust[at] * deadline, 1e-300)
        newest[at] = 1 - newest[at] * per_place
    return robust


@inlined
def _exp_asinh(amounts: Floats, factor: float, out: Any) -> None:
    for at in range(len(amounts)):
        value = out.dtype.type(amounts[at] * factor)
        out[at] = value + np.sqrt(value * value + out.dtype.type(1))


@compiled
def _scaled(numbers: Any, rows: Any) -> Any:
    """The rows as columns on [-1, 1], with the gain's moved to the end."""
    (_, least, greatest, stretch), (width, count), one = numbers, rows.shape, rows.dtype.type(1)
    factors = np.full(width, 2 / np.arcsinh(stretch), rows.dtype)
    factors[-3], factors[-2], factors[-1] = 2 / np.log(greatest / least), 2, 2
    for column in range(width):
        row, factor = rows[column], factors[column]
        for at in range(count):
            row[at] = min(max(row[at] * factor - one, -one), one)
    if greatest == least:
        rows[-3] = 0
    out = np.empty((count, width), rows.dtype)
    for at in range(count):
        for column in range(np.uint64(width - 3)):
            out[at, column] = rows[column, at]
        out[at, -3], out[at, -2], out[at, -1] = rows[-2, at], rows[-1, at], rows[-3, at]
    return out
