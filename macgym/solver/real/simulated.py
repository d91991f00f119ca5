"""The shared law, knobs and prices with which a rule of thumb does best, by simulation alone.

A rule does not answer a law with its best, so it gives no cuts. But each terminal's cost depends
on its own shares only, so one simulation of all terminals gives the effect of a change at one
height on every one of them, and a quasi-Newton method does the rest. It needs no states.
"""

import copy
import hashlib
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import scipy  # It loads each part on first use, which keeps `import macgym` quick.

from macgym import limits
from macgym.errors import unknown
from macgym.law import Law, SharedLaw, Tariff, Usage, shared_for_samples
from macgym.law.curve import Curve, height_at_each, rate_at_each
from macgym.scenario import Scenario, ScenarioLike
from macgym.scheduling.scheduler import Scheduler
from macgym.solver.memory import remembered
from macgym.solver.real.multipliers import CEILINGS, out_of_reach
from macgym.solver.real.rules import BlindRule, DdRule, LyapunovRule, Rule, Run
from macgym.solver.real.search import real_reachable, solve_real
from macgym.solver.real.trials import Outcome, Trial
from macgym.sources.paths import SamplePath, raw_length, sample_paths
from macgym.support.arrays import Floats

TUNING_SAMPLE_SET = 1
TUNING_SLOTS = 100_000
#: Losses are rare, so the last prices are set on a path this many times longer.
_LONGER = 5
_REFUSAL_SLOTS = 2_000_000
_SEARCH_SLOTS = 40_000
_LAYERS, _LIMITED_LAYERS = 12, 8
_ITERATIONS = 14
_NUDGE = 0.01
_LEAST_SHARE = 1e-4
#: A careful step changes no share by more than a factor of e to twice this.
_REACH = 1.5
_ROUNDS = 6
#: At this V, drift-plus-penalty sends all that it can.
_IMPATIENT = 1e-200


class Tuned(NamedTuple):
    """A rule at its best.

    Args:
        law: With the multipliers of any limits.
        schedulers: One for each terminal.
        note: The knobs that were chosen.
        cost: The weighted cost on the paths that it was tuned on.
        missed: The refusal for limits that it does not meet there, or else empty.
    """

    law: Law
    schedulers: list[Scheduler]
    note: str
    cost: float
    missed: str


class _Fit(NamedTuple):
    """A law and each terminal's outcome. The less past the limits, and then the cheaper, wins."""

    rank: tuple[float, float]
    law: Law
    outcomes: Sequence[Outcome]


def tuning_paths(
    scenario: Scenario, seed: int = 0, raw: bool = False, slots: int = TUNING_SLOTS
) -> list[SamplePath]:
    """Draws that nothing is scored on or, with `raw`, the traces' readings in order."""
    slots = int(slots * np.clip(2 / len(scenario), 0.1, 1))
    if raw:
        slots = min(max(raw_length(scenario), slots // 2), 10 * slots)
    return sample_paths(scenario, slots, seed, sample_set=TUNING_SAMPLE_SET, raw=raw)


def tune(
    scenario: ScenarioLike,
    rule: str | Sequence[Scheduler] = "dd",
    *,
    law: Law | None = None,
    beta: float | None = None,
    seed: int = 0,
    raw: bool = False,
    slots: int | None = None,
    margin: bool = True,
) -> Tuned:
    """Fit a law, the knobs and the prices of any limits to a rule, on draws kept for tuning.

    Args:
        scenario: A `Scenario`, a built-in name or a path.
        rule: "dd", "lyapunov", or for each terminal a scheduler that never looks at the law.
        law: Keep this law. By default the search starts from that of the real-rate optimum,
            among others, wherever the solver reaches.
        beta: Keep this beta of DD.
        seed: Picks the draws.
        raw: Tune on the traces' unrounded readings.
        slots: The length of the paths, by default 100,000. It shrinks past two terminals.
        margin: Aim inside each limit by the error of a longer simulation.

    Returns:
        The best that a local search finds, even if it misses a limit.

    Raises:
        InputError: The rule is unknown, or `beta` is out of range.
        LimitError: The solver finds the limits out of any scheme's reach.
    """
    scenario, rules = (
        Scenario.load(scenario).stated,
        {"dd": DdRule(beta), "lyapunov": LyapunovRule()},
    )
    if isinstance(rule, str) and rule not in rules:
        raise unknown("rule", rule, rules)
    family = rules[rule] if isinstance(rule, str) else BlindRule(rule)
    limits.check_scales(scenario)
    slots = slots or TUNING_SLOTS
    trials = _trials(scenario, family, tuning_paths(scenario, seed, raw, slots))

    def search() -> _Fit:
        if law:
            first = _best_knobs(_short(trials) if scenario.has_limits else trials, law.on(scenario))
            fits = [_retuned(trials, _settled(trials, first.law, first))]
        else:
            fits = _search(trials, _optimal_laws(scenario))
        if not scenario.has_limits:
            return fits[0]
        last = trials
        if margin:
            paths = tuning_paths(scenario, seed, raw, slots * (1 if raw else _LONGER))
            last = _with_margins(_trials(scenario, family, paths), fits[-1])
        return _best(_settled(last, fit.law, fit) for fit in fits)

    if law or not isinstance(rule, str):
        return _tuned(scenario, trials, search())
    drawn = np.array([(each.run.path.arrivals, each.run.path.gains) for each in trials])
    key = scenario.key, rule, beta if rule == "dd" else None, margin
    return _tuned(scenario, trials, remembered((key, hashlib.sha256(drawn.data).digest()), search))


def simulated_law(scenario: Scenario) -> SharedLaw:
    """The law for a scenario that is past the solver's limits. It is the same on every call.

    Raises:
        LimitError: Under the best law found, even sending at full power misses a limit.
    """
    scenario = scenario.stated
    limits.check_scales(scenario)

    def search() -> Law:
        trials = _trials(scenario, DdRule(), tuning_paths(scenario))
        fit = _best(_settled(trials, each.law, each, 0) for each in _search(trials, [], True))
        if missed := _out_of_reach(scenario, fit):
            raise out_of_reach(scenario, missed)
        return _tuned(scenario, trials, fit).law

    return cast(SharedLaw, copy.copy(remembered((scenario.key, "simulated law"), search)))


def _out_of_reach(scenario: Scenario, fit: _Fit) -> dict[int, Any]:
    """The terminals that lose too much, beyond chance, even if they send all that they can."""
    capped = [at for at, each in enumerate(scenario.terminals) if each.radio.max_power < np.inf]
    limited = [at for at in capped if scenario.terminals[at].radio.max_loss is not None]
    paths, missed = tuning_paths(scenario, slots=_REFUSAL_SLOTS) if limited else [], {}
    for at in limited:
        terminal, curve = scenario.terminals[at], fit.law.curves[at]
        trial = Trial(LyapunovRule(), Run(at, terminal, paths[at]))
        outcome = trial.play(curve, _IMPATIENT, Tariff(terminal.radio.max_power))
        # Delay can also be cut by dropping bits, so it counts only where DD missed too.
        outcome = outcome._replace(carried=min(outcome.carried, fit.outcomes[at].carried))
        if trial.excess(outcome) and trial.with_margins(curve, outcome, -1).excess(outcome):
            missed[at] = outcome
    return missed


def _optimal_laws(scenario: Scenario) -> list[Law]:
    if not real_reachable(scenario):
        return []
    if (solution := solve_real(scenario)).stopped == "interrupt":
        raise KeyboardInterrupt
    return [solution.law]


def _trials(scenario: Scenario, rule: Rule, paths: Sequence[SamplePath]) -> list[Trial]:
    pairs = zip(scenario.terminals, paths, strict=True)
    return [Trial(rule, Run(index, *pair)) for index, pair in enumerate(pairs)]


def _tuned(scenario: Scenario, trials: Sequence[Trial], fit: _Fit) -> Tuned:
    rule, knobs = trials[0].rule, [outcome.knob for outcome in fit.outcomes]
    law = fit.law.with_tariffs([outcome.tariff for outcome in fit.outcomes])
    schedulers = [rule.scheduler(law, index, knob) for index, knob in enumerate(knobs)]
    past: dict[int, Any] = {
        at: own for at, own in enumerate(fit.outcomes) if trials[at].excess(own)
    }
    missed = str(out_of_reach(scenario, past)) if past else ""
    return Tuned(law, schedulers, rule.note(knobs), fit.rank[1], missed)


def _search(trials: Sequence[Trial], starts: Sequence[Law], for_others: bool = False) -> list[_Fit]:
    """The best law and knobs that a local search finds or, under limits, a few to choose from.

    It starts from the best of `starts`, of shares in proportion to load, and of the stack that
    sorts the rule's own rates. That has kinks just where the rule sends, so it is no law
    `for_others`.
    """
    short, terminals = _short(trials), [trial.run.terminal for trial in trials]
    limited = any(terminal.radio.has_limits for terminal in terminals)
    means, peaks = np.transpose([(each.run.load, each.run.path.arrivals.max()) for each in trials])
    loads = means + peaks / 100
    loads = np.maximum(loads, _LEAST_SHARE * loads.max()) if loads.any() else np.ones(len(trials))
    by_load = SharedLaw([loads / loads.sum()], sum(peaks) or 1.0)
    tried = [_best_knobs(short, law) for law in (by_load, *starts)]

    def sorted_for(fit: _Fit) -> list[_Fit]:
        usages = map(Usage.of_samples, _sent(trials, fit), [each.run.path.gains for each in trials])
        law = shared_for_samples([terminal.weight for terminal in terminals], list(usages))
        return [] if for_others else [_settled(short, law, fit)]

    shares_matter = len(trials) > 1 and 0 < _best(tried).rank[1] < np.inf
    tried += sorted_for(tried[0]) if shares_matter else []
    if shares_matter and not limited:
        for layers in (_LAYERS // 2, _LAYERS):
            fit = _best(tried)
            tried.append(_best_knobs(short, _improve(short, fit, layers), fit))
        tried += sorted_for(_best(tried))
    # The whole paths decide, so that a law fitted to the luck of their first part is not kept.
    best = _best(_settled(trials, fit.law, fit, 0) for fit in tried)
    if shares_matter and limited:
        return _meet_limits(_with_margins(trials, best), best)
    if shares_matter and not (starts or for_others):
        # A short path meets few of the bursts in deep fades that set the top layers.
        best = _best([best, _settled(trials, _improve(trials, best, _LAYERS, True), best)])
    return [_retuned(trials, _settled(trials, best.law, best))]


def _meet_limits(trials: Sequence[Trial], start: _Fit) -> list[_Fit]:
    """The method of multipliers: improve the law at fixed prices, move the prices, and repeat."""
    fit, fits = start, []
    for turn in range(_ROUNDS):
        law = _improve(_windows(trials, fit, turn), fit, _LIMITED_LAYERS, True)
        fit = _fit(trials, law, list(map(Trial.repriced, trials, law.curves, fit.outcomes)))
        fits.append(fit := _retuned(trials, fit, 0) if turn == _ROUNDS // 2 else fit)
    return [start, *fits[-2:]]


def _short(trials: Sequence[Trial], turn: int = 0) -> list[Trial]:
    """Stretches that take the same time to play, whatever the terminals and their deadlines."""
    terminals = [trial.run.terminal for trial in trials]
    effort = sum((1 + each.deadline / 16) * (2 - each.radio.ideal) for each in terminals) / 2.4
    return [trial.window(max(int(_SEARCH_SLOTS / max(effort, 1)), 5000), turn) for trial in trials]


def _windows(trials: Sequence[Trial], fit: _Fit, turn: int = 0) -> list[Trial]:
    return list(map(Trial.matched, _short(trials, turn), fit.law.curves, fit.outcomes))


def _with_margins(trials: Sequence[Trial], fit: _Fit) -> list[Trial]:
    return list(map(Trial.with_margins, trials, fit.law.curves, fit.outcomes))


def _sent(trials: Sequence[Trial], fit: _Fit) -> list[Floats]:
    each = zip(trials, fit.law.curves, fit.outcomes, strict=True)
    return [trial.send(curve, *outcome[:2])[1] for trial, curve, outcome in each]


def _retuned(trials: Sequence[Trial], fit: _Fit, ceilings: int = CEILINGS) -> _Fit:
    """The best knobs for a fit's law. Under limits each needs its prices, so windows propose."""
    if not any(trial.run.terminal.radio.has_limits for trial in trials):
        return _best_knobs(trials, fit.law, fit)
    proposed = _best_knobs(_windows(trials, fit), fit.law, fit, ceilings)
    return _best([fit, _settled(trials, fit.law, proposed, ceilings)])


def _best(fits: Iterable[_Fit]) -> _Fit:
    return min(fits, key=lambda fit: fit.rank)


def _fit(trials: Sequence[Trial], law: Law, outcomes: Sequence[Outcome]) -> _Fit:
    pairs = list(zip(trials, outcomes, strict=True))
    cost = sum(trial.run.terminal.weight * outcome.cost for trial, outcome in pairs)
    return _Fit((sum(trial.excess(outcome) for trial, outcome in pairs), cost), law, outcomes)


def _settled(trials: Sequence[Trial], law: Law, last: _Fit, ceilings: int = CEILINGS) -> _Fit:
    """The knobs of an earlier fit under a law, with prices that meet the limits."""
    each = zip(trials, law.curves, last.outcomes, strict=True)
    return _fit(trials, law, [t.settle(curve, o.knob, o.tariff, ceilings) for t, curve, o in each])


def _best_knobs(
    trials: Sequence[Trial], law: Law, last: _Fit | None = None, ceilings: int = CEILINGS
) -> _Fit:
    table: list[list[Outcome]] = []
    for trial, curve, tariff in zip(trials, law.curves, law.tariffs, strict=True):
        knob, tariff = last.outcomes[trial.run.index][:2] if last else (None, tariff)
        table.append([])
        for each in trial.rule.knobs(trial.run, curve, knob):
            table[-1].append(trial.settle(curve, each, tariff, ceilings))
            tariff = tariff if trial.excess(table[-1][-1]) else table[-1][-1].tariff
    if trials[0].rule.one_knob:
        return _best(_fit(trials, law, column) for column in zip(*table, strict=True))
    pairs = zip(trials, table, strict=True)
    return _fit(trials, law, [min(row, key=lambda o: (t.excess(o), o.cost)) for t, row in pairs])


def _heights(trials: Sequence[Trial], fit: _Fit, layers: int) -> Floats:
    """Edges between which about as much power is at stake, up to the highest height in use."""
    sent = _sent(trials, fit)
    tops = list(map(height_at_each, fit.law.curves, sent))
    runs = zip((trial.run for trial in trials), sent, strict=True)
    masses = [run.terminal.weight / run.path.gains * (rates > 0) for run, rates in runs]
    highest = float(np.max(tops)) or 1.0
    edges = np.linspace(0, highest, 257)
    above = np.cumsum(np.histogram(tops, edges, weights=masses)[0][::-1])[::-1]
    stakes = np.cumsum(np.sqrt(above * 4.0 ** (edges[1:] - highest)) + 1e-300)
    inner = np.interp(np.arange(1, layers) / layers, stakes / stakes[-1], edges[1:])
    return np.unique([0.0, *inner, highest])


def _improve(trials: Sequence[Trial], fit: _Fit, layers: int, careful: bool = False) -> SharedLaw:
    """Better shares at a fit's knobs and prices. `careful` takes a few steps, and no long one."""
    heights = _heights(trials, fit, layers)
    thicknesses, count = np.diff(heights), len(trials)
    sent = np.array([rate_at_each(curve, heights) for curve in fit.law.curves])
    start = np.log(np.diff(sent).T / thicknesses[:, None] + 0.02 / count)

    def shares_of(logits: Floats) -> Floats:
        return np.asarray(scipy.special.softmax(logits.reshape(start.shape), axis=1))

    def costs(shares: Floats) -> Floats:
        shares = (shares + _LEAST_SHARE) / (1 + count * _LEAST_SHARE)
        found = []
        for trial, outcome, own in zip(trials, fit.outcomes, shares.T, strict=True):
            own = np.append(own, 1 / count)
            curve = Curve.of(own * np.append(thicknesses, np.inf), heights, 1 / own)
            found.append(trial.penalised(trial.play(curve, outcome.knob, outcome.tariff)))
        return np.array(found)

    def objective(logits: Floats) -> tuple[float, Floats]:
        shares, nudge = shares_of(logits), _NUDGE / count
        own = costs(shares)
        slopes = np.array([costs(shares + bump[:, None]) for bump in nudge * np.eye(len(shares))])
        slopes = (slopes - own) / nudge / own.sum()
        gradient = shares * (slopes - (shares * slopes).sum(axis=1, keepdims=True))
        return float(np.log(own.sum())), gradient.ravel()

    steps = _ITERATIONS // 2 if careful else _ITERATIONS
    found = scipy.optimize.minimize(
        objective,
        start.ravel(),
        jac=True,
        method="L-BFGS-B",
        bounds=np.add.outer(start.ravel(), [-_REACH, _REACH]) if careful else None,
        options={"maxfun": steps, "maxiter": steps, "maxls": 4},
    )
    return SharedLaw((shares_of(found.x) + _LEAST_SHARE) / (1 + count * _LEAST_SHARE), thicknesses)
