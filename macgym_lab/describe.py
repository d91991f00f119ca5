"""Scenarios, laws and schedulers in readable form."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from macgym import Law, Scenario, Scheduler, SharedLaw, Solution, StackLaw, TableScheduler, Terminal
from macgym.law.curve import LN4
from macgym.scenario import Distribution
from macgym.scoring.chain import state_shares
from macgym.solver import RealSolution
from macgym.sources.paths import sample_paths
from macgym.support.arrays import Floats
from macgym_lab.tables import MISSING, Table, percent

OFF_GRID_NOTE = "Real rates off the grid can fairly beat the grid's optimum."
#: The length of the simulation that pictures and tables of real-rate schedulers are made from.
SAMPLED_SLOTS = 20_000
_MAX_LISTED_LAYERS = 60
_MAX_BANDS = 16
_MAX_LISTED_COLUMNS = 12


def reading_notes(scenario: Scenario) -> list[str]:
    """What was read from traces, and what was adjusted on the way."""
    lines = [f"note: {note}" for note in scenario.notes]
    for index, terminal in enumerate(scenario.terminals):
        for key, report in terminal.trace_reports().items():
            place = f"terminal {index} {key}"
            blank = f", {report.blank:,} blank" if report.blank else ""
            slots = (
                f", {report.slots:,} slots" if report.slots != report.rows - report.skipped else ""
            )
            lines.append(
                f"{place}: read {report.source}: {report.rows:,} rows, {report.skipped:,} "
                f"skipped{blank}{slots}, "
                f"mean {report.mean:,.7g}, peak {report.peak:,.7g}; rounding to {report.levels} "
                "levels added "
                f"{percent(report.rounding_added, 1)} to the mean "
                f"{'of 1/gain' if key == 'gain' else 'arrival'}"
            )
            lines += [f"note: {place}: {note}" for note in report.notes]
            if report.correlated:
                lines.append(
                    f"warning: {place}: the lag-1 correlation is {report.correlation:.2f}, so the "
                    "histogram's optimum is no bound on replay"
                )
    return lines


def gain_text(gain: float, terminal: Terminal, digits: int = 3) -> str:
    """A gain as its terminal's owner thinks of it.

    Args:
        gain: A power gain.
        terminal: Whose. With a link, gains are path gains.
        digits: The significant digits of a plain number.

    Returns:
        Decibels with a link, and otherwise the number.
    """
    return f"{10 * np.log10(gain):.1f} dB" if terminal.link else f"{gain:.{digits}g}"


def values_text(distribution: Distribution, spell: Callable[[float], str] | None = None) -> str:
    """A source in one line.

    Args:
        distribution: Arrivals or gains.
        spell: Gives a value's text, in place of four digits.

    Returns:
        Its values, with their long-run shares unless those are equal, and whether it has memory.
    """
    distinct = Distribution.of(distribution.values, distribution.probabilities)
    values = list(map(spell or "{:.4g}".format, distinct.values))
    if np.ptp(distinct.probabilities) > 1e-12:
        values = [
            f"{value} ({chance:.3g})"
            for value, chance in zip(values, distinct.probabilities, strict=True)
        ]
    kind = "frames: " if distribution.repeats else "Markov: " if distribution.has_memory else ""
    return kind + ", ".join(values)


def scenario_table(scenario: Scenario) -> Table:
    """The terminals of a scenario.

    Args:
        scenario: Any scenario.

    Returns:
        A row for each terminal, with notes on what was read.
    """
    rows = [
        [
            str(index),
            values_text(each.arrivals),
            values_text(each.gain, partial(gain_text, terminal=each, digits=4)),
            str(each.deadline),
            f"{each.weight:g}",
        ]
        for index, each in enumerate(scenario.terminals)
    ]
    headings = ["terminal", "arrivals", "gain", "deadline", "weight"]
    title = f"Terminals, on a grid of step {scenario.step:g}"
    link = (
        [f"Link: {scenario.link}. Arrivals are in bits per channel use."] if scenario.link else []
    )
    return Table(title, headings, rows, ("arrivals", "gain"), link + reading_notes(scenario))


def markov_sources(scenario: Scenario) -> Iterator[tuple[str, Distribution]]:
    """The sources that have memory.

    Args:
        scenario: Any scenario.

    Yields:
        Each one's name, such as "Terminal 0, gain", and the source.
    """
    for index, terminal in enumerate(scenario.terminals):
        for key, source in {"arrivals": terminal.arrivals, "gain": terminal.gain}.items():
            if source.has_memory:
                yield f"Terminal {index}, {key}", source


def state_labels(source: Distribution) -> list[str]:
    """What to call each state of a source.

    Args:
        source: Arrivals or gains.

    Returns:
        Each state's value. The zeros between frames also count the slots since the last frame.
    """
    return [
        f"0, slot {state + 1}" if source.repeats and not value else f"{value:.3g}"
        for state, value in enumerate(source.values)
    ]


def transitions_table(name: str, source: Distribution) -> Table:
    """The transitions of a chain.

    Args:
        name: What to call the source.
        source: A source with memory.

    Returns:
        The chance of each next state (column) after each state (row).
    """
    labels = state_labels(source)
    rows = [
        [label, *(f"{chance:.3g}" for chance in row)]
        for label, row in zip(labels, source.rows, strict=True)
    ]
    return Table(f"{name}: the chance of each next value", ["from", *labels], rows)


def optimum_caveat(solution: Solution) -> list[str]:
    """The warning that goes with any gap from a search that did not finish.

    Args:
        solution: What the solver found on the grid.

    Returns:
        One line, or none if the optimum is proved.
    """
    if solution.proved:
        return []
    return [
        f"The best power found on the grid, {solution.power:.7g}, is not proved optimal: the lower "
        f"bound is {solution.lower_bound:.7g}. `macgym solve --time-limit` searches longer."
    ]


def real_caveat(solution: RealSolution) -> list[str]:
    """The warning that goes with any gap from a real-rate solve that stopped short.

    Args:
        solution: What the solver found at real rates.

    Returns:
        One line, or none if it reached its tolerance.
    """
    if solution.proved:
        return []
    return [
        f"At real rates the solver stopped short: its best power, {solution.power:.7g}, is "
        f"{solution.max_gap:.3%} above its lower bound, and the optimum lies between the two."
    ]


def layers_table(law: StackLaw) -> Table:
    """A law of whole layers.

    Args:
        law: The stack.

    Returns:
        A row for each of its lowest layers.
    """
    sent, rows = [0.0] * len(law.curves), []
    for terminal, bottom, top in law.layers[:_MAX_LISTED_LAYERS]:
        rates = f"{sent[terminal]:.6g} to {sent[terminal] + top - bottom:.6g}"
        sent[terminal] += top - bottom
        rows.append(
            [
                f"{bottom:.6g} to {top:.6g}",
                str(terminal),
                rates,
                f"{law.received(terminal, sent[terminal]):.6g}",
            ]
        )
    hidden = len(law.layers) - len(rows)
    notes = [f"{hidden} more layers lie above; --json lists them all."] if hidden else []
    headings = ["sum-rate", "terminal", "its rates", "its received power at the top"]
    return Table("Layers, from the bottom up", headings, rows, notes=notes)


@dataclass(frozen=True)
class Sample:
    """What one terminal did along a simulated path, slot by slot.

    Args:
        terminal: Which.
        waiting: The bits in its buffer before it sent.
        gains: Its gain.
        rates: The rate that it sent.
    """

    terminal: Terminal
    waiting: Floats
    gains: Floats
    rates: Floats


def sample_play(scenario: Scenario, schedulers: Sequence[Scheduler]) -> list[Sample]:
    """Play schedulers that have too many states to list, so that they can be shown.

    Args:
        scenario: Whose sources to draw from.
        schedulers: One for each terminal.

    Returns:
        A sample of `SAMPLED_SLOTS` slots for each terminal.
    """
    samples = []
    paths = sample_paths(scenario, SAMPLED_SLOTS)
    for scheduler, terminal, path in zip(schedulers, scenario.terminals, paths, strict=True):
        rates = scheduler.run(terminal, path)
        waiting = np.maximum(np.cumsum(path.arrivals - rates) + rates, 0).round(9)
        samples.append(Sample(terminal, waiting, path.gains, rates))
    return samples


def height_in_use(law: Law, samples: Sequence[Sample]) -> float:
    """How far up the sum-rate axis a law matters.

    Args:
        law: The law that the samples were played under.
        samples: One for each terminal.

    Returns:
        The height that each terminal stayed below in 99.9% of slots, or 1 if nothing was sent.
    """
    rates = [np.quantile(each.rates, 0.999) for each in samples]
    slopes = [law.derivative(index, rate) for index, rate in enumerate(rates)]
    return max(float(np.log(max(slopes) / LN4) / LN4), 0) or 1.0


def shares_table(law: SharedLaw, top: float) -> Table:
    """A law of shared layers, in a few bands.

    Args:
        law: The law.
        top: The height up to which to show it.

    Returns:
        A row for each band, with each terminal's mean share of it.
    """
    width = 2.0 ** np.ceil(np.log2(top / _MAX_BANDS))
    edges = np.arange(np.ceil(top / width) + 1) * width
    count = law.shares.shape[1]
    below = np.clip(edges[:, None] - law.heights[:-1], 0, law.thicknesses) @ law.shares
    below += np.maximum(edges - law.heights[-1], 0)[:, None] / count
    shares = np.diff(below, axis=0)[:, :_MAX_LISTED_COLUMNS] / width
    rows = [
        [f"{bottom:g} to {end:g}", *(f"{share:.1%}" for share in own)]
        for (bottom, end), own in zip(pairwise(edges), shares, strict=True)
    ]
    headings = ["sum-rate", *(f"terminal {index}" for index in range(shares.shape[1]))]
    note = f"Means over bands. --json lists all {len(law.shares)} layers of {count} terminals."
    return Table("Shares of the layers in use, from the bottom up", headings, rows, notes=[note])


def sampled_rates_table(sample: Sample, index: int, max_rows: int) -> Table:
    """A real-rate scheduler, as the mean rate that it sent at each backlog and gain.

    Args:
        sample: What it did.
        index: Its terminal.
        max_rows: The most ranges of backlog to show.

    Returns:
        A row for each range that was met, and a column for each of a few gains.
    """
    edges = np.linspace(0, sample.waiting.max() or 1, min(max_rows, 8) + 1)
    ranges = np.clip(np.searchsorted(edges, sample.waiting) - 1, 0, len(edges) - 2)
    gains = np.unique(sample.gains)
    gains = gains[:: -(-len(gains) // _MAX_LISTED_COLUMNS)]
    rows = []
    for row in np.unique(ranges):
        cells = (sample.rates[(ranges == row) & (sample.gains == gain)] for gain in gains)
        means = [f"{rates.mean():.3g}" if len(rates) else MISSING for rates in cells]
        rows.append([f"{edges[row]:.3g} to {edges[row + 1]:.3g}", *means])
    title = f"Terminal {index}: the mean rate over {len(sample.rates):,} simulated slots"
    headings = [f"gain {gain_text(gain, sample.terminal)}" for gain in gains]
    return Table(title, ["bits waiting", *headings], rows)


@dataclass(frozen=True)
class RateGrid:
    """A table scheduler's rates, for the buffers met most often.

    Args:
        carried: Each carried buffer, as text.
        rates: By gain, carried buffer and distinct arrival. Under periodic frames, NaN marks an
            arrival that never follows that buffer.
        omitted: How many carried buffers are left out.
    """

    carried: list[str]
    rates: Floats
    omitted: int


def rate_grid(scheduler: TableScheduler, max_rows: int) -> RateGrid:
    """Pick the rows of a table scheduler to show.

    Args:
        scheduler: The table.
        max_rows: The most carried buffers to keep.

    Returns:
        The rates of all buffers, or of those met most often.
    """
    space, terminal = scheduler.space, scheduler.space.terminal
    shown, zeros = np.arange(space.carried_count), terminal.arrivals.repeats + 1
    if space.carried_count > max_rows or zeros > 1:
        shares = state_shares(space, scheduler.table, terminal)
        met = shares.sum(axis=(0, 1))
        shown = np.argsort(-met, kind="stable")[: min(max_rows, np.count_nonzero(met))]
    buffers = space.describe(shown)[0][:, :-1]
    order = sorted(range(len(shown)), key=lambda row: buffers[row].tolist())
    labels = [" ".join(f"{bits:g}" for bits in buffers[row]) or "-" for row in order]
    rates = scheduler.table[:, :, shown[order]] * terminal.step
    if zeros > 1:  # The buffer shows which zero it is, so they can share a column.
        rates = np.where(shares[:, :, shown[order]] > 0, rates, np.nan)
        silent = np.fmax.reduce(rates[:, :zeros], axis=1, keepdims=True)
        rates = np.concatenate([silent, rates[:, zeros:]], axis=1)
    return RateGrid(labels, rates.transpose(0, 2, 1), space.carried_count - len(shown))


def scheduler_table(scheduler: TableScheduler, index: int, max_rows: int) -> Table:
    """A scheduler on the grid.

    Args:
        scheduler: The table.
        index: Its terminal.
        max_rows: The most carried buffers to show for each gain.

    Returns:
        A row for each gain and carried buffer, and a column for each arrival.
    """
    terminal, grid = scheduler.space.terminal, rate_grid(scheduler, max_rows)
    rows = [
        [
            gain_text(gain, terminal, 4),
            carried,
            *(MISSING if np.isnan(rate) else f"{rate:g}" for rate in rates),
        ]
        for gain, table in zip(terminal.gain.values, grid.rates, strict=True)
        for carried, rates in zip(grid.carried, table, strict=True)
    ]
    arrivals = np.unique(terminal.arrivals.values)
    headings = ["gain", "carried over", *(f"+{arrival:g}" for arrival in arrivals)]
    notes = (
        [f"{grid.omitted:,} buffers that are met less often or never are left out."]
        if grid.omitted
        else []
    )
    title = f"Terminal {index}: the rate, by bits carried over (most urgent first) and new arrival"
    return Table(title, headings, rows, notes=notes)
