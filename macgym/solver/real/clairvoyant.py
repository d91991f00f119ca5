"""A bound along one path, on schedulers that know its whole future. It needs no states.

The water levels of the offline schedule are its prices, and a bit pays the least of them in its
window. The same cuts and the same search for shares as in the solver then bound every law.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy  # It loads each part on first use, which keeps `import macgym` quick.

from macgym import limits
from macgym.errors import InputError, LimitError
from macgym.law import SharedLaw
from macgym.law.curve import LN4, received_at_each
from macgym.scenario import Scenario, ScenarioLike, Terminal
from macgym.scheduling.offline import plan_offline
from macgym.scoring.uncertainty import path_interval
from macgym.solver.real.cuts import MAX_HEIGHT, Axis
from macgym.solver.real.luck import luck
from macgym.solver.real.shares import ShareSearch
from macgym.sources.paths import SamplePath, sample_paths
from macgym.support.arrays import Floats

_TERMINAL_SLOTS, _FEWEST_SLOTS = 400_000, 20_000
_TOLERANCE = 2e-3
_MAX_ROUNDS = 60
_MAX_GAINS = 48
#: A long path starts from the shares of a part this many times shorter.
_SHORTER, _SHORTEST = 6, 3000


@dataclass(frozen=True, eq=False)
class ClairvoyantBound:
    """What no schedulers go below on these paths, under any one law that is free of outage.

    Args:
        power: The bound on the average weighted sum-power. For given paths it is `path_power`.
            For drawn ones it estimates the scenario's bound, with part of their luck taken out.
        ci95: For drawn paths, the half-width of a 95% interval for the scenario's own bound.
        terminal_powers: Each terminal's part of `power`, in the proportions of the best schedule.
        law: The law under which knowing the future did best.
        reached: What knowing the future spent under that law, just above `path_power`.
        path_power: The bound along these very paths.
    """

    power: float
    ci95: float
    terminal_powers: tuple[float, ...]
    law: SharedLaw
    reached: float
    path_power: float


def clairvoyant_bound(
    scenario: ScenarioLike,
    paths: Sequence[SamplePath] | None = None,
    *,
    slots: int | None = None,
    seed: int = 0,
) -> ClairvoyantBound:
    """A lower bound for any size of scenario, and for recordings.

    Knowing the future is worth much under fading, so the bound is loose there. Bits that fall due
    after the paths end are not billed.

    Args:
        scenario: A `Scenario`, a built-in name or a path. It gives deadlines and weights.
        paths: Each terminal's arrivals and gains, drawn or recorded. By default they are drawn.
        slots: The length of drawn paths. By default 400,000 over the number of terminals, and
            at least 20,000.
        seed: Their seed. They are those that `evaluate` draws from it.

    Returns:
        The bound, with its interval and the law that goes with it.

    Raises:
        InputError: The paths do not fit the scenario.
        LimitError: The powers overflow.
    """
    scenario = Scenario.load(scenario)
    limits.check_scales(scenario)
    drawn = paths is None
    slots = usual_slots(scenario) if slots is None else slots
    paths = sample_paths(scenario, slots, seed) if paths is None else paths
    lengths = {len(part) for path in paths for part in (path.arrivals, path.gains)}
    if len(paths) != len(scenario) or len(lengths) != 1 or 0 in lengths:
        raise InputError(
            f"`paths` needs {len(scenario)} paths of one length, one for each terminal"
        )
    for path in paths:
        if not (
            np.isfinite(path.arrivals + path.gains) & (path.arrivals >= 0) & (path.gains > 0)
        ).all():
            raise InputError("`paths` needs finite arrivals of 0 or more, and positive gains")
    bound, law, powers = _search(scenario.terminals, paths, _TOLERANCE)
    reached = float(powers.sum(axis=0).mean())
    if drawn:
        powers -= np.array(list(map(luck, scenario.terminals, paths, powers)))
    parts = powers.mean(axis=1) * (bound / reached if reached else 0.0)
    interval = path_interval(scenario, paths, powers.sum(axis=0))
    return ClairvoyantBound(
        float(parts.sum()) if drawn else bound, interval, tuple(parts.tolist()), law, reached, bound
    )


def usual_slots(scenario: Scenario) -> int:
    """The length of drawn paths that takes a few seconds, whatever the number of terminals."""
    return max(_TERMINAL_SLOTS // len(scenario), _FEWEST_SLOTS)


def _search(
    terminals: Sequence[Terminal], paths: Sequence[SamplePath], tolerance: float
) -> tuple[float, SharedLaw, Floats]:
    """The bound, the best law, and each terminal's weighted power in each slot under it."""
    count, slots = len(paths), len(paths[0])
    means, peaks = np.transpose([(path.arrivals.mean(), path.arrivals.max()) for path in paths])
    if not peaks.any():
        return 0.0, SharedLaw(np.full((1, count), 1 / count), 1), np.zeros((count, slots))
    start = None
    if count > 1 and slots >= _SHORTER * _SHORTEST:
        start = _search(terminals, [path[: slots // _SHORTER] for path in paths], 5 * tolerance)[1]
    deadlines = np.array([terminal.deadline for terminal in terminals])
    # A long deadline smooths the bursts out, so that rates stay near the mean.
    usual = means + (peaks - means) / deadlines
    shares = ShareSearch(Axis(means, usual, np.minimum(deadlines, 4) * peaks), usual, start)
    planned = [SamplePath(path.arrivals, _few_gains(path.gains)) for path in paths]
    least, best = np.inf, (shares.law(), np.empty((0, 0)))
    for _ in range(_MAX_ROUNDS):
        law, powers = shares.law(), np.empty((count, slots))
        for index, (terminal, path) in enumerate(zip(terminals, paths, strict=True)):
            curve, deadline = law.curves[index], terminal.deadline
            rates, levels = plan_offline(curve, planned[index], deadline)
            powers[index] = terminal.weight * received_at_each(curve, rates) / path.gains
            heights = np.clip(levels + np.log(path.gains) / LN4, 0, MAX_HEIGHT)
            prices = LN4 * np.exp(LN4 * heights)
            billed = max(slots - deadline + 1, 0)
            cheapest = scipy.ndimage.minimum_filter1d(
                prices / path.gains, deadline, origin=-(deadline // 2)
            )
            bill = terminal.weight * float(path.arrivals[:billed] @ cheapest[:billed]) / slots
            shares.add(index, shares.axis.cut(bill, prices, terminal.weight / path.gains / slots))
        if (power := float(powers.sum(axis=0).mean())) < least:
            least, best = power, (law, powers)
        if not np.isfinite(least):
            raise LimitError("the powers along these paths overflow; scale `arrivals` down")
        if least:
            shares.advance(least)
        if least <= shares.lower_bound * (1 + tolerance) or count == 1:
            break
    return min(shares.lower_bound, least), *best


def _few_gains(gains: Floats) -> Floats:
    """Planning is slow in the number of gains, and near gains give prices almost as good."""
    if len(np.unique(gains)) <= _MAX_GAINS:
        return gains
    logs = np.log(gains)
    levels = np.rint((logs - logs.min()) / np.ptp(logs) * (_MAX_GAINS - 1)).astype(int)
    sizes = np.bincount(levels)
    return np.asarray(np.exp(np.bincount(levels, logs) / np.maximum(sizes, 1))[levels])
