"""Power against one quantity of a scenario: a comparison at each of its values."""

import json
import os
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from macgym import InputError, Scenario
from macgym.errors import located, require_count
from macgym.scenario import ScenarioLike
from macgym.support.storage import checksum, to_json
from macgym_lab.comparison import compare
from macgym_lab.comparison.scoring import check_request
from macgym_lab.experiments.variation import Variation
from macgym_lab.jobs.cluster import fill_folders
from macgym_lab.output.console import Update

DEFAULT_SCHEMES = ("real-optimal", "dd", "lyapunov")
_POINT_FILE = "point.json"


class Estimate(NamedTuple):
    """What one scheme, or the bound, comes to at one value.

    Args:
        value: Of the quantity that is varied.
        cost: The power, plus what the user's own prices add.
        ci95: Half the width of its interval, or None if there is none.
        meets_limits: False for a scheme that misses a limit on loss or delay.
    """

    value: float
    cost: float
    ci95: float | None
    meets_limits: bool = True


@dataclass(frozen=True)
class Curve:
    """The comparisons along a curve.

    Args:
        variation: What was varied.
        scenarios: The scenario at each value.
        points: For each value that finished: its `value` and `label`, and all that
            `macgym compare --json` gives.
        failures: The error at each value that failed, by label.
        reused: How many points an earlier call had saved.
    """

    variation: Variation
    scenarios: Mapping[float, Scenario]
    points: list[dict[str, Any]]
    failures: dict[str, str]
    reused: int = 0

    @property
    def scenario(self) -> Scenario:
        """The scenario at the first value."""
        return next(iter(self.scenarios.values()))

    @property
    def priced(self) -> bool:
        """Whether prices make any cost differ from its power."""
        radios = (each.radio for one in self.scenarios.values() for each in one.terminals)
        return any(radio.loss_price or radio.delay_price for radio in radios)

    def series(self) -> dict[str, list[Estimate]]:
        """Each scheme's figures, by rising value."""
        found: dict[str, list[Estimate]] = {}
        for point in sorted(self.points, key=lambda point: point["value"]):
            for row in point["rows"]:
                estimate = Estimate(
                    point["value"], row["cost"], row["cost_ci95"], row["meets_limits"]
                )
                found.setdefault(row["scheme"], []).append(estimate)
        return found

    def bounds(self) -> list[Estimate]:
        """The lower bound wherever there is one, by rising value."""
        return sorted(
            Estimate(point["value"], point["lower_bound"], point["lower_bound_ci95"])
            for point in self.points
            if point["lower_bound"] is not None
        )

    def shown(self, value: float, cost: float) -> float:
        """A cost at this value in dBm, if there is a link, and otherwise as it is."""
        link = self.scenarios[value].link
        return link.dbm(max(cost, 0.0)) if link else cost

    def to_dict(self) -> dict[str, Any]:
        """What curve.json holds."""
        return {
            "scenario": self.scenario.name,
            "vary": self.variation.key,
            "unit": self.variation.unit or None,
            "points": self.points,
            "failed": self.failures,
        }

    def csv_rows(self) -> list[dict[str, Any]]:
        """A flat record for each value and scheme, with that value's bound."""
        bound = ("lower_bound", "lower_bound_ci95", "lower_bound_kind")
        return [
            {"vary": self.variation.key, "value": point["value"], "unit": self.variation.unit}
            | {key: each for key, each in row.items() if not isinstance(each, list | dict)}
            | ({"dbm": self.shown(point["value"], row["power"])} if self.scenario.link else {})
            | {key: point[key] for key in bound}
            for point in self.points
            for row in point["rows"]
        ]


def run_curve(
    scenario: ScenarioLike,
    vary: str | Variation,
    out: str | os.PathLike[str] | None = None,
    *,
    schemes: Sequence[str] | None = None,
    address: str | None = None,
    workers: int | None = 0,
    progress: Update | None = None,
    **options: Any,
) -> Curve:
    """Compare schemes at each value of one quantity.

    Args:
        scenario: A `Scenario`, a built-in name or a path.
        vary: Such as "deadline=2,4,8 ms", or a `Variation`.
        out: A folder that keeps each point as it ends. A second call resumes there.
        schemes: As for `compare`. By default `DEFAULT_SCHEMES`.
        address: A Dask scheduler's.
        workers: How many local processes to start; None for one on each core. With 0, or if Dask
            is not installed, everything runs in this one.
        progress: Called with the points done, their number, and the latest one.
        options: Any of `compare`'s `slots`, `seed`, `beta`, `replay`, `raw` and `bound`.

    Returns:
        The curve. A point that fails is listed in `failures`, and a second call retries it.

    Raises:
        InputError: Before any work, for a value that the scenario cannot take, an unknown scheme,
            or a folder that holds points of another scenario or other settings.

    Examples:
        >>> from macgym_lab.experiments.curve import run_curve
        >>> curve = run_curve("near-far", "deadline=1,2", schemes=["optimal"])
        >>> [round(each.cost, 1) for each in curve.series()["optimal"]]
        [199.8, 140.6]
    """
    variation = Variation.of(vary) if isinstance(vary, str) else vary
    scenarios = dict(zip(variation.values, variation.scenarios(scenario), strict=True))
    labels = dict(zip(variation.values, variation.labels, strict=True))
    options = {"schemes": list(schemes or DEFAULT_SCHEMES), **options}
    for value, each in scenarios.items():
        with located(f"{variation.key} = {labels[value]}"):
            check_request(each, **options)
    if workers is not None:
        require_count("workers", workers, least=0)
    elif not find_spec("distributed"):
        workers = 0
    update = progress or (lambda *_: None)
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch if out is None else out, "points")
        values = {root / _folder_name(variation.key, labels[each]): each for each in scenarios}
        saved = {
            value: _saved(folder, scenarios[value], options)
            for folder, value in values.items()
            if os.path.lexists(folder)
        }
        waiting = {
            folder: partial(compare_remotely, scenarios[value], options)
            for folder, value in values.items()
            if value not in saved
        }
        reused, errors = len(saved), {}
        update(reused, len(values), "waiting for the first point")
        for folder, error in fill_folders(waiting, address, workers):
            value = values[folder]
            if error:
                errors[value] = error
            else:
                saved[value] = _saved(folder, scenarios[value], options)
            ended = "no point at" if error else "finished"
            update(len(saved) + len(errors), len(values), f"{ended} {labels[value]}")
    points = [{"value": at, "label": labels[at], **saved[at]} for at in labels if at in saved]
    failures = {labels[at]: errors[at] for at in labels if at in errors}
    return Curve(variation, scenarios, points, failures, reused)


def compare_remotely(scenario: Scenario, options: Mapping[str, Any]) -> dict[str, bytes]:
    """What a worker runs. It gives the point's scenario and comparison as files."""
    found = compare(scenario, **options).to_dict()
    record = {"made_with": _identity(scenario, options), "comparison": found}
    return {**scenario.to_files(), _POINT_FILE: to_json(record).encode()}


def _folder_name(key: str, label: str) -> str:
    return f"{key}={label}".replace(" ", "").replace("/", "_per_")


def _identity(scenario: Scenario, options: Mapping[str, Any]) -> Any:
    content = checksum(b"".join(scenario.to_files().values()))
    return json.loads(to_json({"scenario": content, **options}))


def _saved(folder: Path, scenario: Scenario, options: Mapping[str, Any]) -> dict[str, Any]:
    try:
        record = json.loads((folder / _POINT_FILE).read_bytes())
        made_with, found = dict(record["made_with"]), dict(record["comparison"])
        iter(found["rows"])
    except (OSError, ValueError, LookupError, TypeError):
        raise InputError(
            f"{folder} holds no readable {_POINT_FILE}. Move it, or choose another folder."
        ) from None
    wanted = _identity(scenario, options)
    for key in {**wanted, **made_with}:
        if (was := made_with.get(key)) != (now := wanted.get(key)):
            how = "on another scenario" if key == "scenario" else f"with {key} = {was}, not {now}"
            raise InputError(f"{folder} was made {how}. Choose another folder.")
    return found
