"""What a comparison found, as data. A figure that cannot be had is None."""

import math
from dataclasses import asdict, dataclass
from typing import Any

from macgym import Scenario, Solution
from macgym.solver import RealSolution
from macgym_lab.comparison.formatting import comparison_tables
from macgym_lab.output.console import as_text
from macgym_lab.output.tables import Table


@dataclass(frozen=True)
class Row:
    """One scheme's score. Each gap is `power / yardstick - 1`.

    Args:
        scheme: Its name.
        power: The average weighted sum-power.
        gap: From the optimum on the rate grid, which real rates can beat.
        gap_db: That gap in decibels.
        exact: Whether `power` comes from the Markov chain, and not from a simulation.
        ci95: Half the width of its 95% interval: 0 if exact, infinite if none can be given.
        bound: Whether it uses knowledge that no real terminal has.
        shares: The terminals' fractions of the power.
        outages: The slots in outage. Exact rows are simulated briefly to count them.
        late: The bits that missed their deadline.
        note: What was tuned, or what a bound bounds.
        real_gap: From the optimum at real rates.
        bound_gap: From the clairvoyant bound, where that is the comparison's `lower_bound`.
        dd_gap: From tuned DD, in the same cases.
        dd_gap_ci95: The interval of `dd_gap`, paired where both met the same draws.
        predicted: On raw traces, the power that the scheme's fitted model promised.
        watts: `power` in watts, for a scenario with a link.
    """

    scheme: str
    power: float
    gap: float | None
    gap_db: float | None
    exact: bool
    ci95: float
    bound: bool
    shares: tuple[float, ...]
    outages: int
    late: float
    note: str
    real_gap: float | None = None
    bound_gap: float | None = None
    dd_gap: float | None = None
    dd_gap_ci95: float = math.inf
    predicted: float | None = None
    watts: float | None = None


@dataclass(frozen=True)
class Comparison:
    """The rows of a comparison and their yardsticks. Print it to see the tables.

    On recorded traces an optimum is what the solver's scheme spent on them, and is no bound.

    Args:
        solution: The solver's on the grid.
        optimum: What `gap` refers to.
        rows: The schemes that can be run, and then the bounds.
        slots: The length of the simulation.
        seed: Its seed.
        replay: Whether the rounded traces were played in order.
        notes: How to read the figures, and what was left out.
        scenario: What was compared on. By default that of `solution`.
        real: The solver's solution at real rates.
        real_optimum: What `real_gap` refers to.
        lower_bound: No scheme of the kind in `lower_bound_kind` spends less.
        lower_bound_kind: "real" bounds every scheme that terminals can run, "clairvoyant" even
            those that know the future, and "grid" those on the grid.
        lower_bound_ci95: The interval of a clairvoyant bound from drawn paths.
        raw: Whether the second halves of the traces were played, unrounded.
    """

    solution: Solution | None
    optimum: float | None
    rows: list[Row]
    slots: int
    seed: int
    replay: bool
    notes: list[str]
    scenario: Scenario = None  # type: ignore[assignment]
    real: RealSolution | None = None
    real_optimum: float | None = None
    lower_bound: float | None = None
    lower_bound_kind: str | None = None
    lower_bound_ci95: float = math.inf
    raw: bool = False

    def __post_init__(self) -> None:
        if self.solution and not self.scenario:
            object.__setattr__(self, "scenario", self.solution.scenario)

    @property
    def recorded(self) -> bool:
        """Whether the rows played traces, and not random draws."""
        return self.replay or self.raw

    @property
    def real_lower_bound(self) -> float | None:
        """The solver's bound on every scheme at any rates. It does not hold on recorded traces."""
        return self.real.lower_bound if self.real and not self.recorded else None

    @property
    def grid_cost(self) -> float | None:
        """How far the grid's optimum is above the one at real rates, as a fraction."""
        if self.optimum is None or not self.real_optimum:
            return None
        return self.optimum / self.real_optimum - 1

    def tables(self) -> list[Table]:
        """The comparison for a reader.

        Returns:
            The schemes that can be run, and then the bounds.
        """
        return comparison_tables(self)

    def to_dict(self) -> dict[str, Any]:
        """The comparison for a program.

        Returns:
            What `macgym compare --json` prints.
        """
        return {
            "scenario": self.scenario.name,
            "optimum": self.optimum,
            "proved": self.solution.proved if self.solution else None,
            "real_optimum": self.real_optimum,
            "real_lower_bound": self.real_lower_bound,
            "grid_cost": self.grid_cost,
            "lower_bound": self.lower_bound,
            "lower_bound_kind": self.lower_bound_kind,
            "lower_bound_ci95": self.lower_bound_ci95,
            "replay": self.replay,
            "raw": self.raw,
            "slots": self.slots,
            "seed": self.seed,
            "rows": [asdict(row) for row in self.rows],
            "notes": self.notes,
        }

    def csv_rows(self) -> list[dict[str, Any]]:
        """The comparison for a spreadsheet.

        Returns:
            A flat record for each row, with a column for each terminal's share.
        """
        rows = []
        for row in map(asdict, self.rows):
            shares = {f"share_{index}": share for index, share in enumerate(row.pop("shares"))}
            # The columns after `note` follow the shares, so that the others keep their places.
            first = {key: row[key] for key in list(row)[: list(row).index("note") + 1]}
            rows.append({"scenario": self.scenario.name, **first, **shares, **row})
        return rows

    def __str__(self) -> str:
        return "".join(map(as_text, self.tables()))
