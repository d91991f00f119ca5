"""The yardstick at any size: past the solver, a reference is learned and certified, once."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from agents.reference import learn_reference
from agents.store.scheduler_file import dump_scheduler, load_scheduler
from macgym import Bracket, Law, Scenario, Scheduler, Yardstick
from macgym.scenario import ScenarioLike
from macgym.scoring.bracket import bracket_key
from macgym.scoring.yardstick import KnownScheme
from macgym.solver.memory import looked_up, remember

Certified = tuple[Bracket, Sequence[Scheduler]]
Report = Callable[[str], None]


def yardstick(
    scenario: ScenarioLike,
    seed: int = 0,
    raw: bool = False,
    bound: str = "foresight",
    progress: Report | None = None,
    **options: Any,
) -> Yardstick:
    """A `macgym.Yardstick` that makes its own bracket where the solver does not reach.

    That takes minutes, when the bound or the reference is first read, and is then cached on disk.

    Args:
        scenario: A `Scenario`, a built-in name or a path.
        seed: Picks the draws that schemes are scored on. The bracket is the same for every seed.
        raw: Score on the traces' second halves, unrounded, against the clairvoyant bound.
        bound: "clairvoyant" takes seconds, but is loose and comes with no reference.
        progress: Called with what is being worked on.
        options: The other arguments of `macgym.Yardstick`.

    Returns:
        The yardstick.

    Example:
        >>> import agents
        >>> round(agents.yardstick("unit-delay").real_optimum, 1)
        90.0
    """
    loaded = Scenario.load(scenario)

    def bracket() -> Certified:
        return kept_reference(loaded) or _learned(loaded, progress)

    return Yardstick(loaded, seed, raw, bracket, bound=bound, progress=progress, **options)


def kept_reference(scenario: Scenario, law: Law | None = None) -> Certified | None:
    """The bracket and schedulers that `keep_reference` was given, in any process, or None."""
    if not (kept := looked_up(bracket_key(scenario, law))):
        return None
    bracket, files = kept
    each = enumerate(zip(files, scenario.stated.terminals, strict=True))
    return bracket, [load_scheduler(*own, index, bracket.law) for index, own in each]


def keep_reference(
    scenario: Scenario, bracket: Bracket, schedulers: Sequence[Scheduler], law: Law | None = None
) -> Bracket:
    """Make a certified scheme the yardstick of its scenario, or of a fixed `law` on it.

    Returns:
        The bracket with the cost on the yardstick's own draws, as every command then shows it.
    """
    plain = Yardstick(scenario, bound="clairvoyant")
    measured = plain.measured_once(
        bracket_key(scenario, bracket.law), lambda: KnownScheme(schedulers, bracket.law)
    )
    own = measured.evaluation
    anchored = replace(
        bracket,
        power=own.power,
        cost=own.cost,
        ci95=own.ci95,
        cost_ci95=own.cost_ci95,
        terminals=own.terminals,
    )
    remember(bracket_key(scenario, law), (anchored, [*map(dump_scheduler, schedulers)]))
    return anchored


def _learned(scenario: Scenario, progress: Report | None) -> Certified:
    found = learn_reference(scenario, progress=progress and (lambda stage, *_: progress(stage)))
    if found.stopped == "interrupt":
        raise KeyboardInterrupt
    return keep_reference(scenario, found.bracket, found.schedulers), found.schedulers
