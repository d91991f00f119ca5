"""Arguments that several commands read the same way."""

import ast
from collections.abc import Sequence
from typing import Any

from macgym import InputError, Scenario
from macgym.errors import require_count
from macgym_lab.console import say
from macgym_lab.describe import reading_notes


def load_scenario(name: str, step: str | None, as_json: bool) -> Scenario:
    """Load a scenario, and tell the user what was read."""
    scenario = Scenario.load(name)
    if step is not None:
        scenario = scenario.with_step(step)
    if notes := reading_notes(scenario):
        say("\n".join(notes) + "\n", as_json)
    return scenario


def parse_overrides(entries: Sequence[str]) -> dict[str, Any]:
    """NAME=VALUE pairs. A value is a Python literal, true, false, or else plain text."""
    overrides = {}
    for entry in entries:
        name, equals, text = (part.strip() for part in entry.partition("="))
        if not equals:
            raise InputError(f"--set takes NAME=VALUE, not {entry!r}")
        try:
            overrides[name] = ast.literal_eval({"true": "True", "false": "False"}.get(text, text))
        except (ValueError, SyntaxError):
            overrides[name] = text
    return overrides


def seed_range(first: int, count: int) -> range:
    require_count("seeds", count)
    return range(first, first + count)
