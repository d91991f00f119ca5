"""The reference schemes and bounds. `build(name, scenario)` gives any of `SCHEMES`."""

from baselines.centralized import Centralized
from baselines.dd import DerivativeDirected
from baselines.offline import Offline
from baselines.schemes import SCHEMES, Scheme, build
from baselines.simple import Immediate, Robust, Spread
from baselines.tuning import fitted_law

__all__ = [
    "SCHEMES",
    "Centralized",
    "DerivativeDirected",
    "Immediate",
    "Offline",
    "Robust",
    "Scheme",
    "Spread",
    "build",
    "fitted_law",
]
