"""Schemes, saved runs and the user's own schedulers side by side."""

from macgym.support.clashes import require_own

require_own("baselines")

from macgym_lab.comparison.results import Comparison
from macgym_lab.comparison.rows import Row
from macgym_lab.comparison.scoring import CLAIRVOYANT, compare

__all__ = ["CLAIRVOYANT", "Comparison", "Row", "compare"]
