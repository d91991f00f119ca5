"""The results of `macgym train`, as JSON and as a table."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from agents import Result, Run
from macgym import solve
from macgym.solver.real.search import DEFAULT_TOLERANCE
from macgym.solver.solution import relative_gap
from macgym_lab.describe import OFF_GRID_NOTE, optimum_caveat
from macgym_lab.jobs.seeds import Summary
from macgym_lab.output.tables import Table, dbm_text, percent, power_text

_LAW_NOTES = {
    "solver": "The law comes from the solver, which knows the statistics; only the schedulers "
    "were learned.",
    "simulation": "The law was fitted to DD by simulation; only the schedulers were learned.",
    "refit": "The law began as the deadline-1 law, and was refitted to what the agents sent.",
    "learned": "The law and the schedulers were learned together, from samples alone.",
}
#: What differs from seed to seed, and is given as a median.
_MEDIANS = ("power", "untrained", "watts")
#: What holds for one seed alone.
_OWN = ("ci95", "untrained_ci95", "dd_difference_ci95")


def results_of(runs: Sequence[Run]) -> list[Result]:
    """The result of each finished run."""
    return [run.result for run in runs if run.result]


def training_json(runs: Sequence[Run], out: Path) -> dict[str, Any]:
    """What `--json` prints.

    Args:
        runs: Finished runs that differ only in their seed.
        out: Where they were saved.

    Returns:
        One run's `Result`. For several, their medians, with each one's own under "seeds".
    """
    settings, results = runs[0].settings, results_of(runs)
    about = {"scenario": runs[0].scenario.name, "agent": settings.agent, "out": str(out)}
    kind = {"rates": settings.rates, "raw": settings.raw}
    each = [
        {"seed": run.settings.seed, **asdict(result)}
        for run, result in zip(runs, results, strict=True)
    ]
    if len(runs) == 1:
        return {**about, **each[0], **kind}
    summary = {**about, **asdict(results[0]), **kind, **dict.fromkeys(_OWN)}
    for name in (*_MEDIANS, "seconds"):
        over_seeds = _over_seeds(results, name)
        summary[name] = over_seeds and over_seeds.median
    for name in ("gap", "real_gap"):
        missing = dict.fromkeys([name, f"{name}_interval", f"worst_{name}"])
        summary.update(gaps.as_gap(name) if (gaps := _over_seeds(results, name)) else missing)
    powers = Summary.of([result.power for result in results])
    summary.update(
        ci95=max(powers.high - powers.median, powers.median - powers.low),
        exact=all(result.exact for result in results),
        outages=sum(result.outages for result in results),
        late=sum(result.late for result in results),
    )
    return {**summary, "seeds": each}


def training_table(runs: Sequence[Run], out: Path) -> Table:
    """Each seed's power beside the untrained agent, tuned DD, the optima and the bound.

    Args:
        runs: Finished runs that differ only in their seed.
        out: Where they were saved.

    Returns:
        The table. It leaves out what cannot be had, and its notes say why.
    """
    scenario, settings, results = runs[0].scenario, runs[0].settings, results_of(runs)
    first = results[0]
    bound = first.lower_bound if first.lower_bound_kind == "clairvoyant" else None
    known = {"real gap": first.real_optimum, "grid gap": first.optimum, "over bound": bound}
    references = {name: power for name, power in {**known, "over DD": first.dd}.items() if power}
    played = "held out" if settings.raw else "simulated"
    own = "exact" if first.exact else played
    middle = sorted(results, key=lambda result: result.untrained or math.inf)[len(results) // 2]
    entries: list[tuple[str, float | None, float, str]] = [
        *(
            (f"seed {run.settings.seed}", result.power, result.ci95, own)
            for run, result in zip(runs, results, strict=True)
        ),
        ("untrained" + ", median" * (len(runs) > 1), middle.untrained, middle.untrained_ci95, own),
        ("tuned DD", first.dd, first.dd_ci95, played),
        ("grid optimum" if first.proved else "best on the grid", first.optimum, 0.0, "exact"),
        ("real optimum", first.real_optimum, 0.0, "exact"),
        ("clairvoyant", bound, first.lower_bound_ci95, "bound"),
    ]
    link = scenario.link
    rows = [
        [
            name,
            power_text(power, ci95),
            *([dbm_text(link.watts(power))] if link else []),
            *(percent(relative_gap(power, reference)) for reference in references.values()),
            method,
        ]
        for name, power, ci95, method in entries
        if power is not None
    ]
    headings = ["", "power", *(["dBm"] if link else []), *references, "method"]
    title = f"{scenario.name}: {settings.agent}" + " at real rates" * (settings.rates == "real")
    return Table(title, headings, rows, ("", "method"), [*_notes(runs), f"Saved in {out}"])


def _notes(runs: Sequence[Run]) -> list[str]:
    settings, results = runs[0].settings, results_of(runs)
    first, seconds = results[0], Summary.of([result.seconds for result in results]).median
    notes = [
        f"Trained for {first.steps:,} steps of each terminal, in {seconds:.0f} s. Outages: "
        f"{sum(each.outages for each in results)}. Late bits: "
        f"{sum(each.late for each in results):g}.",
        _LAW_NOTES.get(first.law_from or "", ""),
    ]
    if settings.raw:
        notes.append("Trained and tuned on the traces' first halves, and scored on the second.")
    if len(runs) == 1 and first.dd is not None and 0 < first.dd_difference_ci95 < math.inf:
        difference = power_text(first.power - first.dd, first.dd_difference_ci95)
        notes.append(f"The power less that of tuned DD is {difference}.")
    name = "real_gap" if settings.rates == "real" or first.gap is None else "gap"
    if len(runs) > 1 and (gaps := _over_seeds(results, name)):
        whose = "the real" if name == "real_gap" else "the grid's"
        notes.append(f"Over {len(runs)} seeds, against {whose} optimum: {gaps}.")
    elif len(runs) > 1 and first.dd:
        gaps = Summary.of([relative_gap(result.power, first.dd) for result in results])
        notes.append(f"Over {len(runs)} seeds, against tuned DD: {gaps}.")
    return list(filter(None, [*notes, *_caveats(runs[0], first)]))


def _caveats(run: Run, result: Result) -> list[str]:
    caveats = [result.no_optimum or ""]
    if result.lower_bound_kind == "clairvoyant":
        caveats.append("The clairvoyant bound knows the future, so no real scheme need come near.")
    if result.proved is False:
        caveats += optimum_caveat(solve(run.scenario))
    bound = result.lower_bound or 0.0
    if result.real_optimum and result.real_optimum > bound * (1 + DEFAULT_TOLERANCE):
        caveats.append(
            f"The real optimum is not proved to {DEFAULT_TOLERANCE:.1%}: the lower bound is "
            f"{bound:.7g}."
        )
    if result.optimum and min(result.power, result.dd or math.inf) < result.optimum * (1 - 1e-9):
        caveats.append(OFF_GRID_NOTE)
    return caveats


def _over_seeds(results: Sequence[Result], name: str) -> Summary | None:
    values = [getattr(result, name) for result in results]
    return None if None in values else Summary.of(values)
