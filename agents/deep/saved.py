"""Playing a run's `model.zip` as it was trained. Importing this does not load torch."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np

from agents.features.export import scheduler_from_arrays
from agents.learner import Task
from agents.store.runs import Run, load_run
from macgym import InputError, Scheduler, Terminal
from macgym.adapters.players import is_own_model
from macgym.envs.ready.extent import extent_of
from macgym.law import law_from_dict

if TYPE_CHECKING:
    from agents.deep.shaped_env import ShapedVecEnv

_USE_ITS_ENV = (
    "this model comes from `agents.train`, whose environment has masks and actions of its own. "
    "Pass env=agents.training_env(run, terminal), or use agents.load_run(run).schedulers."
)


def training_env(
    run: Run | str | os.PathLike[str], terminal: int = 0, num_envs: int = 100
) -> "ShapedVecEnv":
    """The environment in which one terminal's deep agent was trained, under the run's last law.

    Args:
        run: A run of `ppo`, `dqn` or `sac`, or its folder.
        terminal: Whose environment it is, counted from 0.
        num_envs: The number of copies.

    Returns:
        A Stable-Baselines3 `VecEnv`, for `macgym.score`, `ModelScheduler` or further training.

    Raises:
        InputError: If the run cannot be read, is another agent's, or has no such terminal.
    """
    from agents.deep.dqn import Dqn
    from agents.deep.ppo import Ppo
    from agents.deep.sac import Sac
    from agents.deep.shaped_env import ShapedVecEnv

    run = run if isinstance(run, Run) else load_run(run)
    settings = run.settings
    learner = {"ppo": Ppo, "dqn": Dqn, "sac": Sac}.get(settings.agent)
    if learner is None:
        raise InputError(f"{settings.agent} has no Stable-Baselines3 model: use `run.schedulers`")
    run.scenario.terminal(terminal)
    task = Task(
        run.scenario.raw_split().fitted if settings.raw else run.scenario,
        terminal,
        run.law,
        settings.steps or 1,
        settings.seed,
        settings.hyperparameters,
        settings.replay,
        rates=settings.rates,
        raw=settings.raw,
    )
    scale = {**learner.defaults_for(task), **settings.hyperparameters}["reward_scale"]
    return ShapedVecEnv(task, num_envs, learner.continuous, scale)


def own_scheduler(model: Any, terminal: Terminal, env: Any = None) -> Scheduler | None:
    """The policy of a model that `agents.train` saved, exactly as it played in training.

    Args:
        model: Any Stable-Baselines3 model.
        terminal: The terminal that it is to schedule.
        env: What `training_env` gave. A model from a format-1 run needs it.

    Returns:
        The scheduler, or None if the model was trained elsewhere.

    Raises:
        InputError: If the model is for another terminal, or needs its environment.
    """
    env = getattr(model, "env", None) if env is None else env
    own = is_own_model(model)
    note = getattr(model, "macgym_training", None) if own else None
    if hasattr(type(env), "scheduler_of"):
        if model.observation_space != env.observation_space or not _same_states(
            env.terminal, terminal, env.real
        ):
            raise InputError(f"the model, its environment and {terminal} do not belong together")
        if note:
            _check_terminal(note, env.terminal)
        arrays = env.scheduler_of(_network(model)).to_arrays()
        index, law = env.vector.problem.index, env.vector.law
    elif note and env is None:
        _check_terminal(note, terminal)
        arrays = _network(model)._asdict() | ({"extent": note["extent"]} if note["real"] else {})
        index, law = note["index"], law_from_dict(note["law"])
    elif own:
        raise InputError(_USE_ITS_ENV)
    else:
        return None
    try:
        return scheduler_from_arrays(arrays, terminal, index, law)
    except ValueError:
        raise InputError(f"the model's spaces are not those of {terminal}") from None


def _network(model: Any) -> Any:
    from agents.deep.export import network_of

    return network_of(model)


def _same_states(trained: Terminal, given: Terminal, real: bool) -> bool:
    return trained.deadline == given.deadline if real else trained.has_states_of(given)


def _check_terminal(note: dict[str, Any], terminal: Terminal) -> None:
    grid, own = [note["step"], *note["extent"]], [terminal.step, *extent_of(terminal)]
    if note["deadline"] != terminal.deadline or not (
        note["real"] or np.allclose(grid, own, atol=0)
    ):
        raise InputError(f"the model is for terminal {note['index']} of its run, not {terminal}")
