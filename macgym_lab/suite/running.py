"""Training and scoring an agent on each task and seed."""

import hashlib
import json
import os
import pickle
import sys
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from baselines import Scheme
from macgym import InputError, Law
from macgym.envs.tasks import CELL_FOLDER, SUITES, CellTask, SuiteTask, find_task
from macgym.errors import require_count, unknown
from macgym.scoring.yardstick import BOUNDS
from macgym.support.clashes import require_own
from macgym.support.importing import blaming
from macgym.support.storage import to_json
from macgym_lab.comparison import compare
from macgym_lab.jobs.cluster import fill_folders, read_all, scratch_folder
from macgym_lab.output.console import Update
from macgym_lab.output.folders import OutFolder, slug
from macgym_lab.suite.budgeted import play_budgeted
from macgym_lab.suite.contestants import (
    Contestant,
    Function,
    OwnAgent,
    cell_contestants,
    contestant_for,
)
from macgym_lab.suite.gaps import AgentGaps, CellResult, SeedGap, TaskGap
from macgym_lab.suite.report import SUITE_FILES, save_suite
from macgym_lab.suite.results import SeedScore, SuiteResult, TaskScore

SCORE_FILE = "score.json"
SLOTS = 200_000


class _Job(NamedTuple):
    contestant: Contestant
    task: SuiteTask
    seed: int


def run_suite(
    agent: str | OwnAgent | Sequence[str | OwnAgent] = "pathwise",
    seeds: int | Iterable[int] = 3,
    out: str | os.PathLike[str] | None = None,
    *,
    tasks: Sequence[str] | None = None,
    steps: int | None = None,
    hyperparameters: Mapping[str, Any] | None = None,
    rates: str | None = None,
    address: str | None = None,
    workers: int | None = None,
    progress: Update | None = None,
    suite: str | None = None,
    bound: str = "foresight",
) -> SuiteResult | CellResult:
    """Train an agent on each task and seed, and score it.

    Args:
        agent: A built-in agent's name, or a function `agent(task, seed)`, also as
            "module:function" or "file.py:function". On the first suite it returns anything that
            `compare` takes as a row; schedulers that bring no law play under the real-rate one. If
            it has a parameter `steps`, it is also called with 0, for the untrained score. On the
            cell suite it returns, or yields as it learns, a scheduler or a Stable-Baselines3 model
            for terminal 0; and there may be several agents, or "all".
        seeds: How many, counted from 0, or the seeds themselves.
        out: A folder for the scores, runs, plot and report. A second call resumes there.
        tasks: Ids or short names. By default all of the suite.
        steps: The agent's budget for each terminal, in place of its own or the task's.
        hyperparameters: Overrides of a built-in agent's defaults, or keywords for a function.
        rates: "grid" or "real" for a built-in agent. By default real, if it can learn those.
        address: A Dask scheduler's. By default workers are started here.
        workers: How many to start: by default one for each core. With 0, or if Dask is not
            installed, everything runs in this process.
        progress: Called with the jobs done, their number, and the latest one.
        suite: "first" or "cell". By default that of the `tasks`, or else the first.
        bound: For a task of the first suite that is past the solver, as for `agents.yardstick`.

    Returns:
        The first suite's scores, or the cell suite's gaps. A job that fails is listed in
        `failures`, and a second call retries it.

    Raises:
        InputError: Before any training: for an unknown agent or task, a folder that holds scores
            of other settings, or a file of yours that would be overwritten.
    """
    if not isinstance(seeds, Iterable):
        require_count("seeds", seeds)
    listed = list(dict.fromkeys(seeds if isinstance(seeds, Iterable) else range(seeds)))
    for seed in listed:
        require_count("seed", seed, least=0)
    chosen = chosen_tasks(suite, tasks)
    if not (chosen and listed):
        raise InputError("the suite needs at least one task and one seed")
    if bound not in BOUNDS:
        raise unknown("bound", bound, BOUNDS)
    if workers is not None:
        require_count("workers", workers, least=0)
    elif not find_spec("distributed"):
        workers = 0
    contestants: Sequence[Contestant]
    if cell := isinstance(chosen[0], CellTask):
        if rates not in (None, "real") or bound != "foresight":
            raise InputError("the cell suite has real `rates`, and each task brings its `bound`")
        contestants = cell_contestants(agent, hyperparameters or {})
        chosen = [_with_budget(task, steps) for task in chosen]
    elif isinstance(agent, str) or callable(agent):
        contestants = [contestant_for(agent, steps, hyperparameters or {}, rates)]
    else:
        raise InputError("the first suite takes one `agent` at a time")
    progress = progress or (lambda *_: None)
    with tempfile.TemporaryDirectory() as scratch:
        root = OutFolder(scratch if out is None else out, SUITE_FILES).path
        jobs = {
            root / task.name / slug(each.name) / f"seed-{seed}": _Job(each, task, int(seed))
            for seed in listed  # Seed by seed, so that an interrupted call has covered every task.
            for each in contestants
            for task in chosen
        }
        scores, reused, failures = _run(jobs, address, workers, progress)

    def of(contestant: Contestant, task: SuiteTask) -> list[Any]:
        own = (at for at, job in jobs.items() if job.contestant is contestant and job.task is task)
        return [scores[folder] for folder in own if folder in scores]

    result: SuiteResult | CellResult
    if cell:
        rows = [
            [TaskGap(t, of(each, t)) for t in chosen if isinstance(t, CellTask)]
            for each in contestants
        ]
        agents = [
            AgentGaps(each.name, row, all(len(own.seeds) == len(listed) for own in row))
            for each, row in zip(contestants, rows, strict=True)
        ]
        result = CellResult(agents, reused, failures)
    else:
        (one,), tighten = contestants, partial(_tightened, bound, progress)
        lines = [
            TaskScore(task, tighten(task, of(one, task)), one.tuned_on(task)) for task in chosen
        ]
        result = SuiteResult(one.name, lines, reused, failures)
    if out is not None:
        save_suite(result, out)
    return result


def chosen_tasks(suite: str | None, names: Sequence[str] | None) -> list[SuiteTask]:
    """The tasks with some names, or all of a suite.

    Args:
        suite: Its name. By default that of the tasks, or else the first.
        names: Ids or short names.

    Returns:
        Each task once.

    Raises:
        InputError: If the suite or a task is unknown, or a task is of another suite.
    """
    if suite is not None and suite not in SUITES:
        raise unknown("suite", suite, SUITES)
    if names is None:
        return list(SUITES[suite or "first"])
    chosen = list(dict.fromkeys(map(find_task, [names] if isinstance(names, str) else names)))
    for task in chosen:
        own = next(name for name, tasks in SUITES.items() if task in tasks)
        if own != (suite := suite or own):
            raise InputError(
                f"{task.name} is a task of the {own} suite, and not of the {suite} one"
            )
    return chosen


def _with_budget(task: SuiteTask, steps: int | None) -> SuiteTask:
    if steps is None or not isinstance(task, CellTask):
        return task
    require_count("steps", steps)
    return replace(task, budget=steps)


def _run(
    jobs: Mapping[Path, _Job], address: str | None, workers: int | None, progress: Update
) -> tuple[dict[Path, Any], int, dict[str, str]]:
    """The score in each job's folder, how many were there before, and the errors of the rest."""
    scores = {at: _saved(at, *job) for at, job in jobs.items() if os.path.lexists(at)}
    reused, failures, plays = len(scores), {}, {}
    far = (address or workers != 0) and find_spec("distributed")
    for name, each in {job.contestant.name: job.contestant for job in jobs.values()}.items():
        if far:
            plays[name] = partial(_play_packed, _packed(each, whole=bool(address)))
        else:
            plays[name] = partial(play_task, each)
    waiting = {
        folder: partial(plays[contestant.name], task, seed)
        for folder, (contestant, task, seed) in jobs.items()
        if folder not in scores
    }
    progress(reused, len(jobs), "waiting for the first result")
    for folder, error in fill_folders(waiting, address, workers):
        contestant, task, seed = jobs[folder]
        label = f"{contestant.name} on " * (len(plays) > 1) + f"{task.name}, seed {seed}"
        if error:
            failures[label] = error
        else:
            scores[folder] = _saved(folder, contestant, task, seed)
        progress(len(scores) + len(failures), len(jobs), label)
    return scores, reused, dict(sorted(failures.items()))


def _tightened(
    bound: str, progress: Update, task: SuiteTask, scores: list[SeedScore]
) -> list[SeedScore]:
    """Jobs use the clairvoyant bound, so that a bracket is made once and not by every worker."""
    if bound == "clairvoyant" or all(each.optimum is not None for each in scores):
        return scores
    require_own("agents")
    from agents import yardstick

    def report(stage: str) -> None:
        progress(0, None, f"the bound of {task.name}: {stage}")

    own = partial(yardstick, task.scenario, progress=report, slots=SLOTS, grid=False)
    return [replace(each, lower_bound=own(each.seed).bound.cost, certified=True) for each in scores]


def play_task(contestant: Contestant, task: SuiteTask, seed: int) -> dict[str, bytes]:
    """What a worker runs: train, and then score on draws that training never met.

    Args:
        contestant: The agent.
        task: What it trains on.
        seed: For its training, and for the draws that it and the yardsticks are scored on.

    Returns:
        `score.json`, and the files of a built-in agent's run.

    Raises:
        InputError: If the agent fails, or what it hands in breaks the rules of the channel.
    """
    if isinstance(task, CellTask) and isinstance(contestant, Function):
        files, score = dict[str, bytes](), asdict(play_budgeted(contestant, task, seed))
    else:
        files, score = _play_whole(contestant, task, seed)
    record = {"made_by": _identity(contestant, task, seed), "score": score}
    return {**files, SCORE_FILE: to_json(record).encode()}


def _play_whole(
    contestant: Contestant, task: SuiteTask, seed: int
) -> tuple[dict[str, bytes], dict[str, Any]]:
    with scratch_folder() as scratch:
        entry = contestant.enter(task, seed, scratch / "run")
        files = read_all(scratch / "run")
        own = {"trained": entry.trained}
        if not isinstance(entry.untrained, float | None):
            own["untrained"] = entry.untrained
        for given in own.values():
            if isinstance(given, Scheme) and (given.bound or not isinstance(given.law, Law)):
                raise InputError("the suite takes only schemes that separate terminals can run")
        with blaming(contestant.name):
            quick: dict[str, Any] = {"slots": SLOTS, "grid": False, "bound": "clairvoyant"}
            found = compare(task.scenario, own, schemes=["robust", "dd"], seed=seed, **quick)
    rows = {row.scheme: row for row in found.rows}
    trained = rows["trained"]
    if trained.outages or trained.late:
        raise InputError(f"no score: {trained.outages} outages and {trained.late:g} late bits")
    assert found.lower_bound is not None
    score = SeedScore(
        seed=seed,
        power=trained.power,
        ci95=trained.ci95,
        robust=rows["robust"].power,
        optimum=found.real_optimum,
        lower_bound=found.lower_bound,
        dd=rows["dd"].power,
        untrained=entry.untrained
        if isinstance(entry.untrained, float | None)
        else rows["untrained"].power,
    )
    return files, asdict(score)


def _identity(contestant: Contestant, task: SuiteTask, seed: int) -> Any:
    identity = {"task": task.id, "seed": seed, **contestant.identity()}
    if isinstance(task, CellTask):
        shipped = (CELL_FOLDER / f"{task.name}.json").read_bytes()
        identity |= {"steps": task.budget, "bracket": hashlib.sha256(shipped).hexdigest()[:16]}
    return json.loads(to_json(identity))


def _saved(folder: Path, contestant: Contestant, task: SuiteTask, seed: int) -> SeedScore | SeedGap:
    try:
        record = json.loads((folder / SCORE_FILE).read_bytes())
        made_by, data = dict(record["made_by"]), record["score"]
        score = SeedGap.from_dict(data) if isinstance(task, CellTask) else SeedScore(**data)
        score.to_dict()
    except (OSError, ValueError, LookupError, TypeError, ArithmeticError):
        raise InputError(
            f"{folder} holds no readable {SCORE_FILE}. Move it, or choose another folder."
        ) from None
    for key, value in _identity(contestant, task, seed).items():
        if made_by.get(key) != value:
            change = f"with {key} = {made_by.get(key)}, not {value}"
            when = "before the agent's file was edited" if key == "source" else change
            raise InputError(f"{folder} was scored {when}. Choose another folder.")
    return score


def _packed(contestant: Contestant, whole: bool) -> bytes:
    """The agent as bytes, so that a worker that cannot load it fails a job and does not die.

    With `whole`, the module of a user's function goes along, since a far worker lacks the file.
    """
    import cloudpickle

    function = getattr(contestant, "function", None)
    module = sys.modules.get(getattr(getattr(function, "func", function), "__module__", ""))
    file = getattr(module, "__file__", None)
    with ExitStack() as stack, blaming(f"sending {contestant.name} to workers"):
        if whole and file and not file.startswith(sys.prefix):
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return bytes(cloudpickle.dumps(contestant))


def _play_packed(packed: bytes, task: SuiteTask, seed: int) -> dict[str, bytes]:
    with blaming("loading the agent on a worker"):
        contestant = pickle.loads(packed)
    return play_task(contestant, task, seed)
