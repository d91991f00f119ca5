"""A curve as a table."""

import math

from macgym_lab.experiments.curve import Curve, Estimate
from macgym_lab.output.tables import MISSING, Table, power_text

_BOUNDS = {
    "real": "is proved for every scheme that terminals can run",
    "foresight": "holds at 95% for every scheme that terminals can run",
    "clairvoyant": "holds even for schedulers that know the future, so it is loose",
    "grid": "holds only for schemes on the rate grid",
}


def curve_table(curve: Curve) -> Table:
    """A line for each value, with a column for each scheme and one for the lower bound."""
    columns = {**curve.series(), "lower bound": curve.bounds()}
    cells = {(name, at.value): _cell(curve, at) for name, own in columns.items() for at in own}
    rows = [
        [
            point["label"],
            *(cells.get((name, point["value"]), MISSING) for name in columns),
            point["lower_bound_kind"] or MISSING,
        ]
        for point in curve.points
    ]
    quantity = "cost, which is power plus prices" if curve.priced else "weighted sum-power"
    unit = ", in dBm" if curve.scenario.link else ""
    kinds = {point["lower_bound_kind"] for point in curve.points}
    notes = [f"Each figure is the mean {quantity}{unit}. ± is a 95% interval."]
    if "foresight" in kinds and "real-optimal" in columns:
        notes.append("Beside a foresight bound, real-optimal is the best scheme that was learned.")
    notes += [f"A {kind} bound {says}." for kind, says in _BOUNDS.items() if kind in kinds]
    if any(cell.endswith("*") for cell in cells.values()):
        notes.append("* misses a limit on loss or delay.")
    notes += [
        f"At {point['label']}: {note}"
        for point in curve.points
        for note in point["notes"]
        if note.startswith("Left out")
    ]
    notes += [f"No point at {label}: {error}" for label, error in curve.failures.items()]
    title = f"{curve.scenario.name}: against {curve.variation.axis}"
    return Table(title, [curve.variation.key, *columns, "kind"], rows, ("kind",), notes)


def _cell(curve: Curve, estimate: Estimate) -> str:
    at, cost, ci95, meets_limits = estimate
    if curve.scenario.link and cost > 0:
        above = curve.shown(at, cost + (ci95 or 0)) - curve.shown(at, cost)
        text = f"{curve.shown(at, cost):.2f}" + f" ± {above:.2f}" * bool(ci95)
    else:
        text = power_text(cost, math.inf if ci95 is None else ci95)
    return text + " *" * (not meets_limits)
