"""A few features that describe a buffer of any length, at any real amounts."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from agents.features.extent import Extent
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
    encoded = np.empty((len(gains), scales.width), np.float32)
    _encode_each(scales, np.ascontiguousarray(buffers, float), np.asarray(gains, float), encoded)
    return encoded


@inlined
def encode_compact(scales: CompactScales, buffer: Floats, gain: float, out: Any) -> None:
    """Write one row of `compact_features` into `out`."""
    peak, _, least, greatest = scales.extent
    total, robust, newest, count = 0.0, 0.0, 0, 0
    for place in range(len(buffer)):
        total += buffer[place]
        robust = max(robust, total / (place + 1))
        if buffer[place] > 1e-9 * peak:
            newest = place
        if place + 1 == scales.horizons[count]:
            out[count] = total / (place + 1)
            count += 1
    out[count], out[count + 1] = robust, buffer[-1]
    full = np.arcsinh(scales.stretch)
    for feature in range(count + 2):
        out[feature] = np.arcsinh(out[feature] / peak * scales.stretch) / full
    out[count + 2] = total / (robust * len(buffer)) if robust > 0 else 0.0
    out[count + 3] = 1 - newest / max(len(buffer) - 1, 1)
    out[count + 4] = np.log(gain / least) / np.log(greatest / least) if greatest > least else 0.5
    for feature in range(len(out)):
        out[feature] = min(max(2 * out[feature] - 1, -1), 1)


@compiled
def _encode_each(scales: CompactScales, buffers: Floats, gains: Floats, out: Any) -> None:
    row_features = np.empty(out.shape[1])
    for row in range(len(out)):
        encode_compact(scales, buffers[row], gains[row], row_features)
        for feature in range(len(row_features)):
            out[row, feature] = row_features[feature]
