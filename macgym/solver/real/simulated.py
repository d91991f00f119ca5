"""The shared law under which DD does best, found by simulation alone. It needs no states.

DD does not answer a law with its best, so it gives no cuts. But each terminal's power depends on
its own shares only, so one simulation of all terminals gives the effect of a change at one height
on every one of them, and a quasi-Newton method does the rest.
"""

import copy
from collections.abc import Iterable, Sequence
from typing import NamedTuple, cast

import numpy as np
import scipy  # It loads each part on first use, which keeps `import macgym` quick.

from macgym import limits
from macgym.law import Law, SharedLaw, Usage, shared_for_samples
from macgym.law.curve import Curve, height_at_each, rate_at_each, received_at_each
from macgym.scenario import Scenario, Terminal
from macgym.scheduling.dd import BETAS, follow_prices
from macgym.solver.memory import remembered
from macgym.sources.paths import SamplePath, sample_paths
from macgym.support.arrays import Floats

TUNING_SAMPLE_SET = 1
_LAYERS = 12
_ITERATIONS = 14
_SEARCH_SLOTS = 40_000
_NUDGE = 0.01
_LEAST_SHARE = 1e-4


class FittedDd(NamedTuple):
    """A law and a beta, and the weighted sum-power of DD with them on the paths of the fit."""

    power: float
    law: Law
    beta: float


def simulated_law(scenario: Scenario) -> SharedLaw:
    """The law for a scenario that is past the solver's limits. It is the same on every call."""
    limits.check_scales(scenario)

    def fit() -> Law:
        slots = int(100_000 * np.clip(2 / len(scenario), 0.1, 1))
        paths = sample_paths(scenario, slots, sample_set=TUNING_SAMPLE_SET)
        return fit_dd(scenario.terminals, paths, stacks=False).law

    return cast(SharedLaw, copy.copy(remembered((scenario.key, "simulated law"), fit)))


def dd_power(
    terminals: Sequence[Terminal], paths: Sequence[SamplePath], law: Law, beta: float
) -> float:
    """DD's weighted sum-power along some paths."""
    return sum(_power(*each, beta) for each in zip(terminals, paths, law.curves, strict=True))


def fit_dd(
    terminals: Sequence[Terminal],
    paths: Sequence[SamplePath],
    betas: Sequence[float] = BETAS,
    starts: Sequence[Law] = (),
    stacks: bool = True,
) -> FittedDd:
    """The best shared law and beta that a local search finds for DD on these paths.

    It starts from the best of `starts`, of shares in proportion to load, and of the `stacks`
    that sort DD's own rates. Those have kinks just where DD sends, which suit no other scheduler.
    """
    effort = sum(1 + terminal.deadline / 16 for terminal in terminals) / 2.4
    short = [path[: max(int(_SEARCH_SLOTS / max(effort, 1)), 5000)] for path in paths]

    def best_beta(law: Law, along: Sequence[SamplePath]) -> FittedDd:
        return _best(FittedDd(dd_power(terminals, along, law, beta), law, beta) for beta in betas)

    def sorted_for(fit: FittedDd) -> FittedDd:
        runs = zip(terminals, paths, fit.law.curves, strict=True)
        usages = [Usage.of_samples(_rates(*run, fit.beta), run[1].gains) for run in runs]
        law = shared_for_samples([terminal.weight for terminal in terminals], usages)
        return FittedDd(dd_power(terminals, short, law, fit.beta), law, fit.beta)

    loads = np.array([path.arrivals.mean() + path.arrivals.max() / 100 for path in paths])
    loads = np.maximum(loads, _LEAST_SHARE * loads.max()) if loads.any() else np.ones(len(paths))
    top = sum(path.arrivals.max() for path in paths) or 1.0
    tried = [best_beta(law, short) for law in (SharedLaw([loads / loads.sum()], top), *starts)]
    if len(paths) > 1 and 0 < _best(tried).power < np.inf:
        tried += [sorted_for(tried[0])] if stacks else []
        for layers in (_LAYERS // 2, _LAYERS):
            tried.append(best_beta(_improve(terminals, short, _best(tried), layers), short))
        tried += [sorted_for(_best(tried))] if stacks else []
    # The whole paths decide, so that a law fitted to the luck of their first part is not kept.
    scores = [dd_power(terminals, paths, each.law, each.beta) for each in tried]
    return best_beta(tried[int(np.argmin(scores))].law, paths)


def _best(fits: Iterable[FittedDd]) -> FittedDd:
    return min(fits, key=lambda fit: fit.power)


def _rates(terminal: Terminal, path: SamplePath, curve: Curve, beta: float) -> Floats:
    empty = np.zeros(terminal.deadline)
    return follow_prices(curve, beta, 0.0, empty, path.arrivals, path.gains)[0]


def _power(terminal: Terminal, path: SamplePath, curve: Curve, beta: float) -> float:
    received = received_at_each(curve, _rates(terminal, path, curve, beta))
    return terminal.weight * float(np.nan_to_num(np.mean(received / path.gains), nan=np.inf))


def _heights(
    terminals: Sequence[Terminal], paths: Sequence[SamplePath], fit: FittedDd, layers: int
) -> Floats:
    """Edges between which about as much power is at stake, up to the highest height in use."""
    tops, masses = [], []
    for terminal, path, curve in zip(terminals, paths, fit.law.curves, strict=True):
        rates = _rates(terminal, path, curve, fit.beta)
        tops.append(height_at_each(curve, rates))
        masses.append(terminal.weight / path.gains * (rates > 0))
    highest = float(np.max(tops))
    edges = np.linspace(0, highest, 257)
    above = np.cumsum(np.histogram(tops, edges, weights=masses)[0][::-1])[::-1]
    stakes = np.cumsum(np.sqrt(above * 4.0 ** (edges[1:] - highest)) + 1e-300)
    inner = np.interp(np.arange(1, layers) / layers, stakes / stakes[-1], edges[1:])
    return np.unique([0.0, *inner, highest])


def _improve(
    terminals: Sequence[Terminal], paths: Sequence[SamplePath], fit: FittedDd, layers: int
) -> SharedLaw:
    heights = _heights(terminals, paths, fit, layers)
    thicknesses, count = np.diff(heights), len(paths)
    sent = np.array([rate_at_each(curve, heights) for curve in fit.law.curves])
    start = np.log(np.diff(sent).T / thicknesses[:, None] + 0.02 / count)

    def shares_of(logits: Floats) -> Floats:
        return np.asarray(scipy.special.softmax(logits.reshape(start.shape), axis=1))

    def law_of(shares: Floats) -> SharedLaw:
        return SharedLaw((shares + _LEAST_SHARE) / (1 + count * _LEAST_SHARE), thicknesses)

    def power(index: int, own: Floats) -> float:
        own = np.append((own + _LEAST_SHARE) / (1 + count * _LEAST_SHARE), 1 / count)
        curve = Curve.of(own * np.append(thicknesses, np.inf), heights, 1 / own)
        return _power(terminals[index], paths[index], curve, fit.beta)

    def objective(logits: Floats) -> tuple[float, Floats]:
        shares, nudge = shares_of(logits), _NUDGE / count
        powers = np.array([power(index, own) for index, own in enumerate(shares.T)])
        slopes = np.array(
            [
                [power(index, own + bump) for index, own in enumerate(shares.T)]
                for bump in nudge * np.eye(len(shares))
            ]
        )
        slopes = (slopes - powers) / nudge / powers.sum()
        gradient = shares * (slopes - (shares * slopes).sum(axis=1, keepdims=True))
        return float(np.log(powers.sum())), gradient.ravel()

    options = {"maxfun": _ITERATIONS, "maxiter": _ITERATIONS, "maxls": 4}
    found = scipy.optimize.minimize(
        objective, start.ravel(), jac=True, method="L-BFGS-B", options=options
    )
    return law_of(shares_of(found.x))
