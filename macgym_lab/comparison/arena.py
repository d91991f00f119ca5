"""The draws or traces that all rows of a comparison meet, and scoring one scheme on them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from baselines import Scheme
from macgym import Evaluation, InputError, Scenario, evaluate
from macgym.errors import located, require_count
from macgym.limits import check_scales, check_slots
from macgym.scoring.evaluation import Control, fastest_form, score_paths
from macgym.scoring.uncertainty import path_interval
from macgym.solver.real.clairvoyant import clairvoyant_bound, usual_slots
from macgym.sources.paths import SamplePath, sample_paths
from macgym.support.arrays import Floats

_TERMINAL_SLOTS = 2_000_000
_AUDIT_SLOTS = 50_000


@dataclass(frozen=True)
class Played:
    """A scheme's score.

    Args:
        evaluation: With the outages and late bits of a simulation, even if it is exact.
        per_slot: The sum-power of each slot, where it is kept for paired differences.
    """

    evaluation: Evaluation
    per_slot: Floats | None = None


class Arena:
    """Where schemes are scored: on random draws, on the rounded traces, or on raw ones.

    Args:
        scenario: What the user gave.
        slots: The length of the simulation. By default a million slots, fewer past two terminals,
            or all of the traces.
        seed: Picks the draws.
        replay: Play the rounded traces in order.
        raw: Play the second half of each trace, unrounded.

    Raises:
        InputError: If both ways of playing traces are asked for, or there is no trace.
    """

    def __init__(
        self,
        scenario: Scenario,
        slots: int | None = None,
        seed: int = 0,
        replay: bool = False,
        raw: bool = False,
    ) -> None:
        if replay and raw:
            raise InputError("`replay` plays rounded traces and `raw` unrounded ones; choose one")
        require_count("seed", seed, least=0)
        check_scales(scenario)
        self.scenario, self.seed, self.replay, self.raw = scenario, seed, replay, raw
        self.recorded = replay or raw
        self._split = scenario.raw_split(seed) if raw else None
        #: What schemes are fitted to. With `raw` it knows only the first halves of the traces.
        self.model = self._split.fitted if self._split else scenario
        if self._split:
            default = max(map(len, self._split.held_out))
        elif replay:
            default = scenario.replay_length()
        else:
            default = min(_TERMINAL_SLOTS // len(scenario), 1_000_000)
        self.slots = default if slots is None else slots
        check_slots(self.slots, len(scenario))

    @cached_property
    def paths(self) -> list[SamplePath]:
        """One for each terminal."""
        if not self._split:
            return sample_paths(self.scenario, self.slots, self.seed, replay=self.replay)
        return [
            SamplePath(np.resize(path.arrivals, self.slots), np.resize(path.gains, self.slots))
            for path in self._split.held_out
        ]

    def play(
        self, scheme: Scheme, control: Sequence[Control] | None = None, paired: bool = False
    ) -> Played:
        """Score a scheme: exactly where that can be done, and otherwise along the paths.

        Args:
            scheme: Its schedulers and law.
            control: The real-rate solver's schedulers. which narrow the interval on drawn paths.
            paired: Keep each slot's power, in place of using `control`.

        Returns:
            The score.

        Raises:
            InputError: If the scheme does not fit the scenario.
            LimitError: If a power overflows.
        """
        given = self.model, scheme.schedulers, scheme.law
        if self.recorded or paired:
            # A single slot checks the arguments, and shows whether the score is exact.
            first = {"paths": self.paths} if self.recorded else {}
            result = evaluate(*given, slots=1, **first)  # type: ignore[arg-type]
            if not result.exact:
                return self._along_paths(scheme)
        else:
            result = evaluate(*given, slots=self.slots, seed=self.seed, control=control)
        if result.exact:
            audit = evaluate(
                *given, slots=min(self.slots, _AUDIT_SLOTS), seed=self.seed, exact=False
            )
            result = replace(result, outages=audit.outages, late=audit.late)
        return Played(result)

    def _along_paths(self, scheme: Scheme) -> Played:
        rates = []
        for index, (terminal, path) in enumerate(
            zip(self.model.terminals, self.paths, strict=True)
        ):
            scheduler = scheme.schedulers[index]
            with located(f"terminal {index}"):
                scheduler = scheduler if self.raw else fastest_form(scheduler, terminal)
                rates.append(scheduler.run(terminal, path))
        foreseen = all(scheduler.foresees for scheduler in scheme.schedulers)
        return Played(
            *score_paths(self.model, self.paths, np.array(rates), scheme.law, None, foreseen)
        )

    @cached_property
    def clairvoyant(self) -> Evaluation:
        """The clairvoyant bound: on the very slots of a recording, or on a drawn path."""
        if self.recorded:
            bound = clairvoyant_bound(self.model, self.paths)
        else:
            slots = min(self.slots, usual_slots(self.model))
            bound = clairvoyant_bound(self.model, slots=slots, seed=self.seed)
        return Evaluation(bound.power, tuple(bound.terminal_powers), False, bound.ci95)

    def ratio_interval(self, played: Played, rival: Played) -> float:
        """The interval of one scheme's power as a multiple of another's.

        Args:
            played: The first scheme's score.
            rival: The other's, from this arena.

        Returns:
            Half the width of a 95% interval, paired where both kept their slots.
        """
        own, other = played.evaluation, rival.evaluation
        if not other.power:
            return math.inf
        ratio = own.power / other.power
        if played.per_slot is None or rival.per_slot is None:
            return (own.ci95 + ratio * other.ci95) / other.power
        excess = played.per_slot - ratio * rival.per_slot
        return path_interval(self.model, self.paths, excess) / other.power
