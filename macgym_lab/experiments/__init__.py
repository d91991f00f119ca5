"""Many runs as one resumable job: sweeps and curves."""

from macgym.support.clashes import require_own

require_own("baselines")
