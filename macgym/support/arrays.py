"""Array types, and the decorators for compiled loops over them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from macgym.support.compiling import compiled, inlined

__all__ = ["Bools", "Floats", "Ints", "compiled", "inlined"]

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
