"""One terminal's decision process on a lattice that can be made finer."""

import math
from dataclasses import dataclass

import numpy as np

from macgym.law import Usage
from macgym.law.curve import LN4, Curve, height_at_each, rate_at_each, received_at_each
from macgym.scenario import Terminal
from macgym.solver.real import values as iteration
from macgym.solver.real.chain import edge_shares, follow, settle_prices
from macgym.solver.real.cuts import MAX_HEIGHT
from macgym.solver.real.lattice import Lattice, build_lattice, count_states
from macgym.support.arrays import Floats, Ints
from macgym.support.grid import fitting_step, on_grid

_FIRST_POINTS = 16
_MAX_POINTS = 8192
#: Near-steady traffic mixes slowly, so a small lattice may take this much work in more passes.
_PASS_WORK = 20_000_000
_LEAST_PASSES, _MOST_PASSES = 150, 5000
_DEAREST = 1e250


@dataclass(frozen=True, eq=False)
class Answer:
    """A table on a lattice, what it spends under one curve, and its prices. None is weighted.

    `prices` (of received power) and `masses` (of 1 / gain) run along the chain's edges.
    """

    lattice: Lattice
    table: Ints
    values: Floats
    usage: Usage
    power: float
    bill: float
    prices: Floats
    masses: Floats

    def floor(self, curve: Curve) -> float:
        """What any scheduler spends at least under a curve, by these prices."""
        rates = rate_at_each(curve, np.log(self.prices / LN4) / LN4)
        return float(
            self.bill - self.masses @ (self.prices * rates - received_at_each(curve, rates))
        )


def first_spacing(terminal: Terminal) -> float:
    """A coarse spacing whose halves come to divide every arrival, if a simple one does."""
    peak = terminal.arrivals.largest or 1.0
    unit = float(fitting_step(terminal.arrivals.values.tolist(), peak))
    unit = unit if peak / unit <= _MAX_POINTS else peak
    return float(unit * 2.0 ** math.floor(math.log2(peak / unit / _FIRST_POINTS) + 1e-9))


def _passes(size: int) -> int:
    return min(max(_PASS_WORK // size, _LEAST_PASSES), _MOST_PASSES)


def rounded_off(curve: Curve, top: float, spacing: float, reach: int) -> Curve:
    """The curve up to the rate `top`, with its height averaged over `reach` lattice points.

    Where a scheduler carries over just enough to send at a kink later, the right price at that
    kink depends on how it got there. On a rounded kink, the amount carried remembers that.
    """
    fine = spacing / 2
    middles = (np.arange(math.ceil(top / fine) + reach + 2) + 0.5) * fine
    heights = np.minimum(height_at_each(curve, middles), MAX_HEIGHT)
    mirrored = np.concatenate([-heights[:reach][::-1], heights])
    means = np.convolve(mirrored, np.full(2 * reach, 0.5 / reach), "valid")[::2]
    slopes = np.maximum(np.diff(means) / spacing, 1.0)
    return Curve.of(np.full(len(slopes), spacing), means[:-1], slopes)


class LatticeProcess:
    """Answers curves with good tables. Each answer starts from the last one's values."""

    def __init__(self, terminal: Terminal, max_states: float) -> None:
        self.terminal, self._max_states = terminal, max_states
        self.spacing = first_spacing(terminal)
        self.lattice = build_lattice(terminal, self.spacing)
        self._values = np.zeros((len(terminal.gain.rows), len(self.lattice.total)))
        #: The state updates made so far.
        self.work = 0.0

    @property
    def is_even(self) -> bool:
        """Whether every rate on the lattice is a multiple of the spacing."""
        return bool(on_grid(self.lattice.points, self.spacing).all())

    def refine(self) -> bool:
        """Halve the spacing, unless that is of no use or too large."""
        terminal, spacing, old = self.terminal, self.spacing / 2, self.lattice
        if terminal.deadline == 1 or not 0 < len(old.points) <= _MAX_POINTS / 2:
            return False
        if count_states(terminal, spacing) > self._max_states:
            return False
        new, empties = build_lattice(terminal, spacing), len(old.arrival_rows)
        blocks = self._values[:, empties:].reshape(len(self._values), -1, len(old.points))
        blocks = np.concatenate([self._values[:, old.without_head[empties:], None], blocks], axis=2)
        places = np.interp(new.points, [0, *old.points], np.arange(len(old.points) + 1))
        below = np.minimum(places.astype(int), len(old.points) - 1)
        finer = blocks[..., below] + (places - below) * np.diff(blocks)[..., below]
        self._values = np.hstack([self._values[:, :empties], finer.reshape(len(blocks), -1)])
        self.spacing, self.lattice = spacing, new
        return True

    def answer_rounded(self, curve: Curve, tolerance: float) -> Answer:
        """An answer whose prices stay good where the curve has kinks.

        A wide rounding tells more prices apart, and a narrow one strays less from the curve. The
        square root of the points lets both errors vanish as the lattice grows.
        """
        reach = max(math.isqrt(len(self.lattice.points) // 16), 6)
        return self.answer(
            rounded_off(curve, self.terminal.max_rate, self.spacing, reach), tolerance
        )

    def answer(self, curve: Curve, tolerance: float) -> Answer:
        """A table that is near the best on this lattice, to about `tolerance`."""
        terminal, lattice = self.terminal, self.lattice
        density = (1 if self.is_even else 8) / self.spacing
        rates = np.arange(math.ceil(terminal.max_rate * density) + 2) / density
        listed = np.fmin(received_at_each(curve, rates), _DEAREST)
        table = np.full((len(lattice.gains), *lattice.rest.shape), -1, np.int32)
        sweeps = iteration.iterate(
            lattice, listed, density, self._values, table, tolerance, _passes(lattice.size)
        )
        chain = follow(lattice, table, self._values)
        shares, passes = edge_shares(terminal, chain)
        heights = np.minimum(height_at_each(curve, chain.rate), MAX_HEIGHT)
        slopes = LN4 * np.exp(LN4 * heights) / chain.gain
        edges = len(shares)
        prices, bill, rounds = settle_prices(
            chain, shares, slopes, terminal.deadline, tolerance, _passes(edges)
        )
        self.work += (sweeps + 5) * lattice.size + (
            40 + passes / 3 + rounds * terminal.deadline / 2
        ) * edges
        masses, met = shares / chain.gain, shares > 0
        return Answer(
            lattice=lattice,
            table=table,
            values=self._values.copy(),
            usage=Usage(chain.rate[met], chain.gain[met], shares[met]),
            power=float(masses[met] @ received_at_each(curve, chain.rate[met])),
            bill=bill,
            prices=prices * chain.gain,
            masses=masses,
        )
