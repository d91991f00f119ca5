"""What terminals tell each other so that all can work out the same new law."""

from collections.abc import Sequence

from agents.loops.players import Player
from agents.tabular.plug_in import PlugIn
from macgym import Law, Scenario, Usage, solve
from macgym.law import stack_for_samples
from macgym.solver.grid.search import DEFAULT_WORK
from macgym.sources.paths import SamplePath
from macgym.support.arrays import Floats

FIRST_EXCHANGE = 16
MAX_WINDOW = 10_000


def exchange_slots(slots: int, every: int) -> set[int]:
    """After 16, 32, 64, ... slots while that is below `every`, and then at each multiple of it."""
    early = (FIRST_EXCHANGE << doubling for doubling in range(every.bit_length()))
    return {slot for slot in early if slot < min(every, slots)} | set(range(every, slots, every))


def law_from_exchange(
    known: Scenario,
    players: Sequence[Player],
    paths: Sequence[SamplePath],
    rates: Floats,
    memory: int | None,
) -> Law:
    """The next law, from the paths and rates so far.

    Plug-in agents share their counts, and solve the estimated scenario. The others share their
    histogram of rate and gain over the latter half of the past.

    Args:
        known: The terminals without their statistics.
        players: One for each terminal.
        paths: Their draws so far.
        rates: A row of what each has sent.
        memory: The most slots to look back over, if the learners forget.

    Returns:
        A stack of whole layers.
    """
    estimates = [player.estimate() for player in players if isinstance(player, PlugIn)]
    if estimates:
        estimated = Scenario(estimates, known.step, known.name)
        return solve(estimated, work=DEFAULT_WORK / 10, interruptible=False).law
    window = min((rates.shape[1] + 1) // 2, memory or MAX_WINDOW, MAX_WINDOW)
    usages = [
        Usage.of_samples(sent[-window:], path.gains[-window:])
        for sent, path in zip(rates, paths, strict=True)
    ]
    return stack_for_samples(known, usages)
