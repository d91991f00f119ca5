"""What the suite runs: a built-in agent, or a function of the user's."""

import hashlib
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Protocol

from baselines import Scheme
from macgym import InputError
from macgym.envs.tasks import SuiteTask
from macgym.errors import require_count, unknown
from macgym.support.clashes import require_own
from macgym.support.importing import blaming, imported
from macgym_lab.comparison.own_rows import OwnRow
from macgym_lab.output.folders import slug
from macgym_lab.suite.cell_agents import CELL_AGENTS

#: Called as `agent(task, seed)`. `run_suite` says what it hands in.
OwnAgent = Callable[..., Any]


@dataclass(frozen=True)
class Entry:
    """What an agent hands in for one task and seed.

    Args:
        trained: What is scored.
        untrained: The same before any training: a row to score, its power, or None if unknown.
    """

    trained: OwnRow
    untrained: OwnRow | float | None


class Contestant(Protocol):
    """An agent, as the suite sees it."""

    @property
    def name(self) -> str:
        """What tables and folders call it."""

    def identity(self) -> dict[str, Any]:
        """All that a saved score depends on, but for the task and the seed."""

    def tuned_on(self, task: SuiteTask) -> bool | None:
        """Whether its defaults were tuned on a task, or None if that is not known."""

    def enter(self, task: SuiteTask, seed: int, folder: Path) -> Entry:
        """Train on a task. Whatever is left in `folder` is kept with the score."""


def contestant_for(
    agent: str | OwnAgent, steps: int | None, hyperparameters: Mapping[str, Any], rates: str | None
) -> Contestant:
    """Check an agent and its settings, before any work.

    Args:
        agent: A built-in agent's name, a function, or "module:function" or "file.py:function".
        steps: Its budget for each terminal, or None for its own.
        hyperparameters: Overrides of a built-in agent's defaults, or keywords for a function.
        rates: "grid" or "real" for a built-in agent. By default real, if it can learn those.

    Returns:
        The agent, ready to be sent to workers.

    Raises:
        InputError: If it cannot be found, or does not take these settings.
    """
    if isinstance(agent, str) and ":" not in agent:
        return _BuiltIn.of(agent, steps, hyperparameters, rates)
    if rates is not None:
        raise InputError("`rates` is for the built-in agents; a function chooses its own actions")
    options = dict(hyperparameters)
    if steps is not None:
        require_count("steps", steps)
        options["steps"] = steps
    return _checked(_own(agent, options), options)


def cell_contestants(
    agents: str | OwnAgent | Sequence[str | OwnAgent], hyperparameters: Mapping[str, Any]
) -> list["Function"]:
    """Check the agents of the cell suite, before any work.

    Args:
        agents: One or several. A text may list names with commas, and "all" is every built-in one.
        hyperparameters: Keywords for each.

    Returns:
        The agents, ready to be sent to workers.

    Raises:
        InputError: If one cannot be found, does not take the keywords, or shares another's name.
    """
    listed: list[Any] = [*agents] if isinstance(agents, Sequence) else [agents]
    if isinstance(agents, str):
        listed = [name.strip() for name in agents.split(",")]
    listed = [own for each in listed for own in (CELL_AGENTS if each == "all" else [each])]
    if "steps" in hyperparameters:
        raise InputError("the budget is set by `steps`, and not among the `hyperparameters`")
    found = []
    for agent in dict.fromkeys(listed):
        if not isinstance(agent, str) or ":" in agent:
            found.append(_own(agent, hyperparameters))
        elif agent in CELL_AGENTS:
            found.append(Function(agent, CELL_AGENTS[agent], hyperparameters, None))
        else:
            raise unknown("agent of the cell suite", agent, [*CELL_AGENTS, "all"])
    if not found or len({slug(each.name) for each in found}) < len(found):
        raise InputError("the suite needs at least one agent, and each needs a name of its own")
    return [_checked(each, each.keywords(0)) for each in found]


def _own(agent: str | OwnAgent, options: Mapping[str, Any]) -> "Function":
    function = imported(agent) if isinstance(agent, str) else agent
    name = agent if isinstance(agent, str) else getattr(agent, "__name__", type(agent).__name__)
    return Function(name, function, options, _source_checksum(function))


def _checked(agent: "Function", keywords: Mapping[str, Any]) -> "Function":
    try:
        inspect.signature(agent.function).bind("task", "seed", **keywords)
    except (TypeError, ValueError) as error:
        call = ", ".join(["task", "seed", *(f"{key}=..." for key in keywords)])
        raise InputError(f"{agent.name} cannot be called with ({call}): {error}") from None
    return agent


@dataclass(frozen=True)
class _BuiltIn:
    settings: Any

    @classmethod
    def of(
        cls, name: str, steps: int | None, hyperparameters: Mapping[str, Any], rates: str | None
    ) -> "_BuiltIn":
        require_own("agents")
        from agents import Settings
        from agents.loops.training import completed
        from agents.registry import find_agent

        rates = rates or ("grid" if find_agent(name).real_steps is None else "real")
        settings = Settings(name, steps=steps, hyperparameters=dict(hyperparameters), rates=rates)
        return cls(completed(settings))

    @property
    def name(self) -> str:
        return str(self.settings.agent)

    def identity(self) -> dict[str, Any]:
        settings = asdict(self.settings)
        return {key: settings[key] for key in ("agent", "steps", "hyperparameters", "rates")}

    def tuned_on(self, task: SuiteTask) -> bool:
        return self.name in task.tuned_on

    def enter(self, task: SuiteTask, seed: int, folder: Path) -> Entry:
        from agents import train

        run = train(task.scenario, replace(self.settings, seed=seed), folder, bound="clairvoyant")
        return Entry(Scheme(run.schedulers, run.law), run.result.untrained if run.result else None)


@dataclass(frozen=True)
class Function:
    """A `Contestant` that is a function, with its keywords and the checksum of its file."""

    name: str
    function: OwnAgent
    options: Mapping[str, Any]
    source: str | None

    @property
    def takes_steps(self) -> bool:
        """Whether it has a parameter `steps`."""
        return "steps" in inspect.signature(self.function).parameters

    def keywords(self, steps: int) -> Mapping[str, Any]:
        """Its options, with this many `steps` if it takes them."""
        return {**self.options, "steps": steps} if self.takes_steps else self.options

    def identity(self) -> dict[str, Any]:
        return {"agent": self.name, "options": repr(dict(self.options)), "source": self.source}

    def tuned_on(self, task: SuiteTask) -> None:
        return None

    def enter(self, task: SuiteTask, seed: int, folder: Path) -> Entry:
        untrained = None
        with blaming(self.name):
            if self.takes_steps:
                untrained = self.function(task, seed, **self.keywords(0))
            return Entry(self.function(task, seed, **self.options), untrained)


def _source_checksum(function: OwnAgent) -> str | None:
    """Of the file that defines it, so that scores saved before an edit are not taken for new."""
    inner = inspect.unwrap(getattr(function, "func", function))
    try:
        path = inspect.getfile(inner if inspect.isroutine(inner) else type(inner))
        return hashlib.sha256(Path(path).read_bytes()).hexdigest()[:16]
    except (OSError, TypeError):
        return None
