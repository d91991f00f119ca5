"""Scenarios, laws and schedulers in readable form."""

from macgym_lab.describe.laws import (
    OFF_GRID_NOTE,
    height_in_use,
    layers_table,
    optimum_caveat,
    real_caveat,
    shares_table,
)
from macgym_lab.describe.readings import reading_notes
from macgym_lab.describe.schedulers import (
    RateGrid,
    Sample,
    rate_grid,
    sample_play,
    sampled_rates_table,
    scheduler_table,
)
from macgym_lab.describe.sources import (
    gain_text,
    markov_sources,
    scenario_table,
    state_labels,
    transitions_table,
    values_text,
)

__all__ = [
    "OFF_GRID_NOTE",
    "RateGrid",
    "Sample",
    "gain_text",
    "height_in_use",
    "layers_table",
    "markov_sources",
    "optimum_caveat",
    "rate_grid",
    "reading_notes",
    "real_caveat",
    "sample_play",
    "sampled_rates_table",
    "scenario_table",
    "scheduler_table",
    "shares_table",
    "state_labels",
    "transitions_table",
    "values_text",
]
