"""A trace as a source of arrivals or gains: rescaled, rounded to safe levels, and described."""

import math
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from macgym.errors import InputError
from macgym.scenario.schema import TraceTable
from macgym.sources.distribution import Distribution
from macgym.support.arrays import Floats
from macgym.support.grid import GRID_TOLERANCE
from macgym.traces import Readings, read_trace
from macgym.traces.levels import covering_levels

DEFAULT_LEVELS = 32
#: A lag-1 correlation past this, and past sampling noise, earns a warning about replay.
NOTABLE_CORRELATION = 0.1


@dataclass(frozen=True)
class TraceReport:
    """What was read from a trace. `mean` and `peak` are in the file's own units.

    `rounding_added` is the relative rise in the mean arrival, or in the mean of 1 / gain.
    """

    source: str
    rows: int
    skipped: int
    blank: int
    slots: int
    mean: float
    peak: float
    correlation: float
    levels: int
    rounding_added: float
    correlated: bool
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Trace:
    """Readings as found, and `series`: the same in bits or as linear gains, not yet rounded."""

    readings: Readings
    series: Floats
    levels: int
    is_gain: bool

    @classmethod
    def read(cls, table: TraceTable, is_gain: bool, folder: Path) -> "Trace":
        if table.mean is not None and table.scale is not None:
            raise InputError("give `mean` or `scale`, not both")
        if is_gain and table.time is not None:
            raise InputError("time: only arrivals can be summed from a packet log")
        source = table.trace
        if isinstance(source, str | os.PathLike):
            source = folder / os.path.expanduser(source)
        readings = read_trace(
            source,
            table.column,
            time=table.time,
            slot=table.slot,
            delimiter=table.delimiter,
            decimal=table.decimal,
            encoding=table.encoding,
            sign="any" if table.unit == "dB" else "positive" if is_gain else "non-negative",
        )
        with np.errstate(all="ignore"):
            series = 10 ** (readings.values / 10) if table.unit == "dB" else readings.values
            if table.mean is not None and not series.any():
                raise InputError("mean: every reading is zero, so no scale gives that mean")
            scale = table.scale if table.mean is None else table.mean / series.mean()
            series = series if scale is None else series * scale
        if not series.max() < 1e100 or (is_gain and series.min() < 1e-100):
            raise InputError("the readings are out of range; check `unit`, `scale` and `mean`")
        return cls(readings, series, table.levels or DEFAULT_LEVELS, is_gain)

    def rounded(self, step: float) -> Distribution:
        """The histogram after rounding arrivals up onto the grid, or gains down."""
        if self.is_gain:
            distinct, counts = np.unique(self.series, return_counts=True)
            kept = covering_levels(1 / distinct[::-1], counts[::-1], self.levels)
            values = distinct[::-1][kept][::-1].copy()
            index = np.searchsorted(values, self.series, side="right") - 1
        else:
            units = np.maximum(np.ceil(self.series / step - GRID_TOLERANCE), 0)
            distinct, counts = np.unique(units, return_counts=True)
            levels = distinct[covering_levels(distinct, counts, self.levels)]
            values, index = levels * step + 0.0, np.searchsorted(levels, units)
        shares = np.bincount(index) / len(index)
        return Distribution(values, shares, index.astype(np.int32), readings=self.series)

    def report(self, rounded: Distribution) -> TraceReport:
        values = self.readings.values
        if self.is_gain:
            before = float(np.mean(1 / self.series))
            after = float(rounded.probabilities @ (1 / rounded.values))
        else:
            before, after = float(self.series.mean()), rounded.mean
        correlation = _lag_one_correlation(values)
        return TraceReport(
            source=self.readings.source,
            rows=self.readings.rows,
            skipped=self.readings.skipped,
            blank=self.readings.blank,
            slots=len(values),
            mean=float(values.mean()),
            peak=float(values.max()),
            correlation=correlation,
            levels=len(rounded),
            rounding_added=float(after / before - 1) if before else 0.0,
            correlated=abs(correlation) > max(NOTABLE_CORRELATION, 3 / math.sqrt(len(values))),
            notes=self.readings.notes,
        )


def _lag_one_correlation(values: Floats) -> float:
    if values.min() == values.max():
        return 0.0
    centred = values / np.abs(values).max()
    centred -= centred.mean()
    return float(centred[1:] @ centred[:-1] / (centred @ centred))
