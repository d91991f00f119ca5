"""Learning the refunds, with most effort where foresight is worth most."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from agents.foresight.clock import Pace
from agents.foresight.contender import Contender
from agents.foresight.draws import Draws, Outlook, Played
from macgym.support.arrays import Floats

#: The work of all guesses, in listed draws. A slot counts as some more, and so does a step.
_WORK, _SLOT_WORK, _STEP_WORK = 30_000_000, 3, 3000
_FEWEST_STEPS, _MOST_STEPS = 60, 1500
_LESSON_SLOTS, _LESSON_DEADLINES = 1024, 10
#: How often each path is learned from, and how many listed draws are kept for that.
_REPEATS, _KEPT_DRAWS = 2, 1_500_000
#: Foresight that is worth less than this share of a terminal's cost is not charged for.
_NEGLIGIBLE = 2e-4
#: Under a steep law one wild guess, in a state that training seldom met, can undo all the others.
#: So guesses are cut to a ceiling, where that leaves under this share of the gap.
_CEILINGS, _CLEARLY_BETTER = (math.inf, 10.0), 0.9

#: A terminal's refunds along a path, or None for none.
Refunds = Callable[[Played], Floats | None]


def no_refunds(played: Played) -> None:
    """Foresight is free, as in the clairvoyant bound."""


def learn_refunds(
    contenders: Sequence[Contender],
    groups: Sequence[Sequence[int]],
    trials: Sequence[Played],
    effort: float,
    generator: np.random.Generator,
    pace: Pace,
) -> list[Refunds]:
    """Each terminal's refunds. A group of like terminals shares one guess.

    A terminal's trial path shows what is at stake, and in the end whether the guess beats none.
    """
    firsts = [(contenders[group[0]], trials[group[0]]) for group in groups]
    gaps = np.array([one.gaps(on, one.seer(on)).mean() for one, on in firsts])
    costs = np.array([one.costs(on).mean() for one, on in firsts])
    waits = np.array([one.terminal.deadline > 1 for one, _ in firsts])
    # Most of a very large gap is the scheme's own, and no guess closes that.
    stakes = np.minimum(gaps, np.abs(costs - gaps)) * (waits & (gaps > _NEGLIGIBLE * costs))
    # What is left of a stake falls about as the root of the work.
    shares = (stakes.clip(0) * (costs > 0) * [len(group) for group in groups]) ** (2 / 3)
    shares *= (effort > 0) / (shares.sum() or 1)
    refunds: list[Refunds] = [no_refunds] * len(contenders)
    for index in np.flatnonzero(shares).tolist():
        (first, trial), share, before = firsts[index], shares[index], shares[:index].sum()

        def own_pace(done: float, share: float = share, before: float = before) -> float:
            return (pace(before + share * done) - before) / share

        members = [contenders[at] for at in groups[index]]
        guess, least = _learn(members, trial, share, effort, generator, own_pace), gaps[index]
        for ceiling in _CEILINGS:
            tried = guess(trial, first.priced, ceiling)
            if (gap := first.gaps(trial, first.seer(trial, tried)).mean()) < least:
                least = gap * _CLEARLY_BETTER
                for at in groups[index]:
                    refunds[at] = partial(guess, curve=contenders[at].priced, ceiling=ceiling)
    return refunds


def _learn(
    members: Sequence[Contender],
    trial: Played,
    share: float,
    effort: float,
    generator: np.random.Generator,
    pace: Pace,
) -> Callable[..., Floats]:
    """Train one guess on short fresh paths of some like terminals in turn, and give its refunds."""
    from agents.foresight.guess import Guess  # It loads torch.

    first = members[0]
    slots = max(_LESSON_SLOTS, _LESSON_DEADLINES * first.terminal.deadline)
    outlook = Outlook(first.terminal, first.priced, trial)
    example = next(outlook.along(trial, first.priced, slots))
    guess = Guess(outlook, example, generator)
    rows = slots * len(example.owner) / (example.slots[-1] + 1)
    affordable = _WORK * share / (rows + _SLOT_WORK * slots + _STEP_WORK)
    steps = int(effort * np.clip(affordable, _FEWEST_STEPS, _MOST_STEPS)) + 1
    kept = min(steps // _REPEATS, int(_KEPT_DRAWS / rows)) + 1
    lessons: dict[int, tuple[Contender, Played, list[Draws]]] = {}
    for step in range(steps):
        if (done := max(step / steps, pace(step / steps))) >= 1:
            break
        if step // kept % _REPEATS == 0:
            one = members[step % len(members)]
            played = one.play(generator, slots)
            lessons[step % kept] = one, played, [*outlook.along(played, one.priced, slots)]
        one, played, listed = lessons[step % kept]
        for draws in listed:
            guess.learn(played, one.priced, draws, 1 - done)
    return guess.refunds
