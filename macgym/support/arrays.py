"""Array types, and the decorator for compiled loops over them."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function) -> _Function:
    """Compile with Numba, cached on disk wherever a folder can be written."""
    try:
        return cast(_Function, numba.njit(function, cache=True, error_model="numpy"))
    except RuntimeError:  # Numba found neither the package nor the user's cache writable.
        return cast(_Function, numba.njit(function, error_model="numpy"))


def inlined(function: _Function) -> _Function:
    """Compile into each compiled caller, which spares hot loops the counting of references."""
    return cast(_Function, numba.njit(function, inline="always", error_model="numpy"))
