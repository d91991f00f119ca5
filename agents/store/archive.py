"""Named arrays as bytes, with no pickle on either side."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np


def pack(arrays: Mapping[str, Any]) -> bytes:
    """The content of an `.npz` file that holds these arrays and numbers under their names."""
    stream = io.BytesIO()
    np.savez(stream, **arrays)
    return stream.getvalue()


def unpack(content: bytes) -> dict[str, Any]:
    """The arrays that `pack` was given. Any that would need unpickling raises ValueError."""
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        return dict(archive)
