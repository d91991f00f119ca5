"""macgym online"""

from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from agents import OnlineSettings, run_online
from agents.loops.online import OnlineResult
from macgym import InputError, Scenario
from macgym.support.storage import to_csv, to_json
from macgym_lab.commands.inputs import load_scenario, seed_range
from macgym_lab.describe import OFF_GRID_NOTE
from macgym_lab.jobs.seeds import Summary, in_parallel
from macgym_lab.output.console import emit, progress_bar, show
from macgym_lab.output.folders import OutFolder, new_folder
from macgym_lab.output.tables import Table, dbm_text, percent, power_text
from macgym_lab.plots import png
from macgym_lab.plots.learning import online_figure


def run(
    name: str,
    step: str | None,
    settings: OnlineSettings,
    count: int,
    out: Path | None,
    force: bool,
    as_json: bool,
) -> None:
    """Play `count` seeds, save them in `out`, and show them. See `macgym online --help`."""
    scenario, seeds = load_scenario(name, step, as_json), seed_range(settings.seed, count)
    out = out or new_folder(scenario.name, "online", settings.agent)
    folder = OutFolder(out, ["online.csv", "online.png", "online.json"])
    if (out / "online.json").exists() and not force:
        raise InputError(f"{out} already holds an online run; use --force to replace it")
    last = scenario if settings.switch_to is None else Scenario.load(settings.switch_to)
    if last.link != scenario.link:
        raise InputError(f"a switch keeps the link, but {name} and {last.source} differ in theirs")
    with progress_bar(f"playing {settings.agent}") as update:
        if count == 1:
            results = [
                run_online(
                    scenario, settings, lambda done, total: update(done, total, f"slot {done:,}")
                )
            ]
        else:
            results = in_parallel(
                [partial(run_online, scenario, replace(settings, seed=seed)) for seed in seeds],
                update,
            )
    each = [_facts(seed, result, scenario) for seed, result in zip(seeds, results, strict=True)]
    summary = {
        "scenario": scenario.name,
        "agent": settings.agent,
        "law": settings.law,
        "out": str(out),
    }
    summary.update(each[0] if count == 1 else _across(each))
    title = f"{scenario.name}: {settings.agent} online, {settings.law} law"
    points = [
        {"seed": seed, **asdict(point)}
        for seed, result in zip(seeds, results, strict=True)
        for point in result.curve
    ]
    folder.write("online.csv", to_csv(points))
    folder.write("online.png", png(online_figure(title, results, scenario, settings.switch_at)))
    folder.write("online.json", to_json(summary))
    if as_json:
        emit(summary)
        return
    notes = [
        "final: the last schedulers and law, on the scenario's distributions. optimum: the grid's. "
        "spent: per slot along this run.",
        "regret: all that was spent beyond what the optimal scheme spends on the same draws.",
        *_caveats(results[0]),
    ]
    if any(facts["gap"] < 0 and not facts["exact"] for facts in each):
        notes.append(OFF_GRID_NOTE)
    if count > 1:
        notes.append(f"Over {count} seeds: {Summary.of([facts['gap'] for facts in each])}.")
    headings = [
        "seed",
        "slots",
        "final",
        "optimum",
        "gap",
        "spent",
        "optimum spent",
        "regret",
        "outages",
        "late",
        *["final dBm"] * (scenario.link is not None),
    ]
    show(Table(title, headings, list(map(_cells, each)), notes=[*notes, f"Saved in {out}"]))


def _caveats(result: OnlineResult) -> list[str]:
    unproved = {
        (point.optimum, point.lower_bound): point.slot for point in result.curve if not point.proved
    }
    return [
        f"Up to slot {slot:,}, the best power found on the grid, {power:.7g}, is not proved "
        f"optimal: the lower bound is {bound:.7g}. The true gap and regret may be larger."
        for (power, bound), slot in unproved.items()
    ]


def _facts(seed: int, result: OnlineResult, scenario: Scenario) -> dict[str, Any]:
    final = asdict(result.curve[-1])
    totals = {name: value for name, value in vars(result).items() if name not in ("curve", "law")}
    facts = {"seed": seed, "slots": final.pop("slot"), **final, **totals, "proved": result.proved}
    if scenario.link is not None:
        facts["watts"] = scenario.link.watts(facts["power"])
        facts["average_watts"] = scenario.link.watts(result.average_power)
    return facts


def _across(each: list[dict[str, Any]]) -> dict[str, Any]:
    return {
        **{
            key: Summary.of([facts[key] for facts in each]).median
            for key in ("power", "optimum", "regret", "watts")
            if key in each[0]
        },
        **{key: each[0][key] for key in ("proved", "lower_bound")},
        **Summary.of([facts["gap"] for facts in each]).as_gap(),
        **{key: sum(facts[key] for facts in each) for key in ("outages", "late")},
        "seeds": each,
    }


def _cells(facts: dict[str, Any]) -> list[str]:
    return [
        str(facts["seed"]),
        f"{facts['slots']:,}",
        power_text(facts["power"], facts["ci95"]),
        power_text(facts["optimum"]),
        percent(facts["gap"]),
        power_text(facts["average_power"], facts["average_ci95"]),
        f"{facts['optimal_average_power']:.4g}",
        f"{facts['regret']:,.6g}",
        str(facts["outages"]),
        f"{facts['late']:g}",
        *([dbm_text(facts["watts"])] if "watts" in facts else []),
    ]
