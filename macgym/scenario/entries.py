"""Arrivals and gains as people give them: a number, a list, a table of values or a trace."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np

from macgym.errors import InputError, located
from macgym.scenario.schema import TraceTable, ValuesTable, as_list, checked, parse_number
from macgym.sources.distribution import Distribution
from macgym.sources.recording import Trace
from macgym.support.grid import as_fraction

Kind = Literal["arrivals", "gain"]


def parse_source(given: Any, kind: Kind, folder: Path, notes: list[str]) -> Distribution | Trace:
    """Read one `arrivals` or `gain` entry, adding to `notes` whatever was adjusted."""
    if isinstance(given, Distribution):
        chances = "transitions" if given.has_memory else "probabilities"
        given = {"values": given.values, chances: getattr(given, chances)}
    if not isinstance(given, Mapping):
        given = {"values": given}
    table = checked(TraceTable, given) if "trace" in given else _values_table(given)
    if table.unit == "dB" and kind == "arrivals":
        raise InputError("unit: only gains can be in dB")
    if isinstance(table, TraceTable):
        return Trace.read(table, is_gain=kind == "gain", folder=folder)
    if kind == "gain":
        values = [_gain(value, table.unit == "dB") for value in table.values]
    else:
        values = [_arrival(value) for value in table.values]
    if table.transitions is not None:
        with located("transitions"):
            rows = [[parse_number(chance) for chance in as_list(row)] for row in table.transitions]
            return Distribution.markov(values, rows)
    if table.probabilities is not None:
        with located("probabilities"):
            total = _checked_total(table.probabilities, len(values))
        if abs(total - 1) > 1e-9:
            notes.append(f"{kind}: the probabilities summed to {total:.10g} and were normalised")
    return Distribution.of(values, table.probabilities)


def _values_table(given: Mapping[str, Any]) -> ValuesTable:
    if "values" not in given and not set(given) <= set(ValuesTable.model_fields):
        stray = [key for key in given if key not in TraceTable.model_fields]
        if len(stray) < len(given) or str(stray[0]).lower().startswith("t"):
            checked(TraceTable, given)  # Most likely a trace whose `trace` key is misspelt.
    return checked(ValuesTable, given)


def _arrival(given: object) -> float:
    value = parse_number(given)
    if value < 0:
        raise InputError(f"{value:g} is negative")
    return float(as_fraction(value))


def _gain(given: object, in_db: bool) -> float:
    if isinstance(given, str) and given.strip().lower().endswith("db"):
        given, in_db = given.strip()[:-2], True
    value = parse_number(given)
    if in_db:
        if abs(value) > 1000:
            raise InputError(f"{value:g} dB is beyond the limit of 1000 dB either way")
        return float(10 ** (value / 10))
    if value <= 0:
        raise InputError(f'{value:g} is not positive; for decibels write "{value:g} dB"')
    return value


def _checked_total(probabilities: list[float], count: int) -> float:
    if len(probabilities) != count:
        raise InputError(f"there are {len(probabilities)} for {count} values")
    total = math.inf if max(probabilities) > 1e6 else math.fsum(probabilities)
    rounding = np.clip(0.005 * count, 0.011, 0.05)  # What rounding to two decimals can explain.
    if abs(total - 1) > rounding:
        raise InputError(f"they sum to {total:.6g}, not 1")
    return total
