"""Learning the guesses, with most effort where foresight is worth most."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from agents.foresight.contender import Contender
from agents.foresight.draws import Draws, Outlook, Played

if TYPE_CHECKING:
    from agents.foresight.guess import Guess

#: The work of all guesses, in listed draws. A slot counts as some more, and so does a step.
_WORK, _SLOT_WORK, _STEP_WORK = 30_000_000, 3, 3000
_FEWEST_STEPS, _MOST_STEPS = 60, 3000
_LESSON_SLOTS, _LESSON_DEADLINES = 1024, 10
#: How often each path is learned from, unless it would take more listed draws to keep them.
_REPEATS, _KEPT_DRAWS = 2, 3_000_000
#: Foresight that is worth less than this share of a terminal's cost is not charged for.
_NEGLIGIBLE = 2e-4

#: Takes the share of the work that is done, and gives the share of the time that is used.
Pace = Callable[[float], float]


def learn_guesses(
    groups: Sequence[Sequence[Contender]],
    trials: Sequence[Played],
    effort: float,
    generator: np.random.Generator,
    pace: Pace,
) -> list["Guess | None"]:
    """A guess for each group of like terminals, or None where no refunds do better.

    `trials` has a path of each group's first terminal, which shows what is at stake, and in the
    end judges the guess.
    """
    from agents.foresight.guess import Guess  # It loads torch.

    firsts = [group[0] for group in groups]
    stakes = np.array(
        [one.gaps(on, one.seer(on)).mean() for one, on in zip(firsts, trials, strict=True)]
    )
    wanted = [
        effort > 0 and one.terminal.deadline > 1 and stake > _NEGLIGIBLE * one.costs(on).mean() > 0
        for one, on, stake in zip(firsts, trials, stakes, strict=True)
    ]
    # What is left of a stake falls about as the root of the work.
    shares = np.where(wanted, np.abs(stakes) * [len(group) for group in groups], 0) ** (2 / 3)
    shares /= shares.sum() or 1
    guesses: list[Guess | None] = [None] * len(groups)
    for index in np.flatnonzero(shares):
        first, trial, before = firsts[index], trials[index], shares[:index].sum()
        outlook = Outlook(first.terminal, first.priced, trial)
        example = next(outlook.along(trial, first.priced, 4096))
        guess = Guess(outlook, example, generator)
        slots = max(_LESSON_SLOTS, _LESSON_DEADLINES * first.terminal.deadline)
        rows = slots * len(example.owner) / (example.slots[-1] + 1)
        steps = _WORK * shares[index] / (rows + _SLOT_WORK * slots + _STEP_WORK)
        steps = int(effort * np.clip(steps, _FEWEST_STEPS, _MOST_STEPS)) + 1
        kept = min(steps // _REPEATS, int(_KEPT_DRAWS / rows)) + 1
        lessons: dict[int, tuple[Contender, Played, list[Draws]]] = {}
        for step in range(steps):
            used = (pace(before + shares[index] * step / steps) - before) / shares[index]
            if used >= 1:
                break
            if step // kept % _REPEATS == 0:
                one = groups[index][step % len(groups[index])]
                played = one.play(generator, slots)
                lessons[step % kept] = one, played, [*outlook.along(played, one.priced, slots)]
            one, played, listed = lessons[step % kept]
            for draws in listed:
                guess.learn(played, one.priced, draws, 1 - max(step / steps, used))
        refunds = guess.refunds(trial, first.priced)
        if first.gaps(trial, first.seer(trial, refunds)).mean() < stakes[index]:
            guesses[index] = guess
    return guesses
