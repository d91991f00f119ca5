"""A simulated bracket on the optimum, as plain data."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, fields
from typing import Any, cast

from macgym.errors import InputError
from macgym.law import Law, law_from_dict
from macgym.scenario import Scenario
from macgym.scoring.figures import TerminalFigures, with_infinite_intervals
from macgym.solver.memory import looked_up


@dataclass(frozen=True, eq=False)
class Bracket:
    """What a reference scheme costs, and how far below it the optimum can lie.

    It comes from a simulation, so it holds at 95% and is no proof. Each `ci95` is the half-width
    of such an interval. Without prices of the user's own, a cost is a power.

    Args:
        law: The reference's law, with its multipliers.
        power: Its average weighted sum-power.
        cost: `power`, plus what the terminals' own prices add.
        ci95: The interval of `power`.
        cost_ci95: The interval of `cost`.
        max_gap: The most by which `cost` exceeds the optimum, as a fraction of that.
        max_gap_ci95: Its interval.
        terminals: Each terminal's figures under the reference.
        terminal_bounds: Under this very law, the least `cost` of each terminal, without its weight.
        terminal_bounds_ci95: Their intervals.
        slots: How many were simulated.
        kind: "foresight" bounds every scheme that cannot see ahead, and "clairvoyant" all.
    """

    law: Law
    power: float
    cost: float
    ci95: float
    cost_ci95: float
    max_gap: float
    max_gap_ci95: float
    terminals: tuple[TerminalFigures, ...] = ()
    terminal_bounds: tuple[float, ...] = ()
    terminal_bounds_ci95: tuple[float, ...] = ()
    slots: int = 0
    kind: str = "foresight"

    @property
    def lower_bound(self) -> float:
        """`cost / (1 + max_gap)`: no scheme costs less, under any law."""
        return self.cost / (1 + self.max_gap)

    @property
    def lower_bound_ci95(self) -> float:
        """Its interval. The two errors come from one path, so they are added."""
        return (self.cost_ci95 + self.lower_bound * self.max_gap_ci95) / (1 + self.max_gap)

    @property
    def meets_limits(self) -> bool:
        """Whether the reference keeps to every limit."""
        return all(each.meets_limits for each in self.terminals)

    def to_dict(self) -> dict[str, Any]:
        """Plain data, for JSON and for `from_dict`."""
        data = {each.name: getattr(self, each.name) for each in fields(self)}
        terminals = [each.to_dict() for each in self.terminals]
        law = self.law.to_dict()
        return {**data, "lower_bound": self.lower_bound, "terminals": terminals, "law": law}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Bracket":
        """Read a bracket back.

        Args:
            data: What `to_dict` gave, perhaps by way of JSON.

        Returns:
            The bracket.

        Raises:
            InputError: If it is anything else.
        """
        try:
            given = with_infinite_intervals({each.name: data[each.name] for each in fields(cls)})
            given["law"] = law_from_dict(given["law"])
            given["terminals"] = tuple(map(TerminalFigures.from_dict, given["terminals"]))
            for name in ("terminal_bounds", "terminal_bounds_ci95"):
                given[name] = tuple(float("inf" if x is None else x) for x in given[name])
        except (KeyError, TypeError) as error:
            raise InputError(f"this is not what Bracket.to_dict gives: {error!r}") from None
        return cls(**given)


def bracket_key(scenario: Scenario, law: Law | None = None) -> Hashable:
    """Where a scenario's bracket is remembered, with the files of its reference's schedulers."""
    return scenario.stated.key, "bracket", law and tuple(map(law.key, range(len(scenario))))


def cached_bracket(scenario: Scenario, law: Law | None = None) -> Bracket | None:
    """The bracket that `agents.yardstick` has made before, if any, and under `law` if given."""
    for kept in (looked_up(bracket_key(scenario, each)) for each in dict.fromkeys([None, law])):
        if kept and (law is None or is_under(kept[0], law)):
            return cast(Bracket, kept[0])
    return None


def is_under(bracket: Bracket, law: Law) -> bool:
    """Whether a law charges every terminal just as the bracket's does."""
    count = len(law.curves)
    return count == len(bracket.law.curves) and all(
        law.key(index) == bracket.law.key(index) for index in range(count)
    )
