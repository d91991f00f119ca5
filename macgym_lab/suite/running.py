"""Training and scoring an agent on each task and seed."""

import json
import os
import pickle
import sys
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from baselines import Scheme
from macgym import InputError, Law
from macgym.envs.tasks import TASKS, SuiteTask, find_task
from macgym.errors import require_count
from macgym.support.storage import to_json
from macgym_lab.comparison import compare
from macgym_lab.jobs.cluster import fill_folders, read_all, scratch_folder
from macgym_lab.output.console import Update
from macgym_lab.output.folders import OutFolder, slug
from macgym_lab.suite.contestants import Contestant, OwnAgent, blaming, contestant_for
from macgym_lab.suite.report import SUITE_FILES, save_suite
from macgym_lab.suite.results import SeedScore, SuiteResult, TaskScore

SCORE_FILE = "score.json"
SLOTS = 200_000


def run_suite(
    agent: str | OwnAgent = "pathwise",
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
) -> SuiteResult:
    """Train an agent on each task and seed, and score it.

    Args:
        agent: A built-in agent's name, or a function `agent(task, seed)`, also as
            "module:function" or "file.py:function". It gets a `SuiteTask` and returns anything
            that `compare` takes as a row; schedulers that bring no law play under the real-rate
            one. If it has a parameter `steps`, it is also called with 0, for the untrained score.
        seeds: How many, counted from 0, or the seeds themselves.
        out: A folder for the scores, runs, plot and report. A second call resumes there.
        tasks: Ids or short names. By default all ten.
        steps: The agent's budget for each terminal, in place of its own.
        hyperparameters: Overrides of a built-in agent's defaults, or keywords for a function.
        rates: "grid" or "real" for a built-in agent. By default real, if it can learn those.
        address: A Dask scheduler's. By default workers are started here.
        workers: How many to start: by default one for each core. With 0, or if Dask is not
            installed, everything runs in this process.
        progress: Called with the jobs done, their number, and the latest one.

    Returns:
        The scores. A job that fails is listed in `failures`, and a second call retries it.

    Raises:
        InputError: Before any training: for an unknown agent or task, a folder that holds scores
            of other settings, or a file of yours that would be overwritten.
    """
    if not isinstance(seeds, Iterable):
        require_count("seeds", seeds)
    listed = list(dict.fromkeys(seeds if isinstance(seeds, Iterable) else range(seeds)))
    for seed in listed:
        require_count("seed", seed, least=0)
    names = [tasks] if isinstance(tasks, str) else tasks
    chosen = TASKS if names is None else list(dict.fromkeys(map(find_task, names)))
    if not (chosen and listed):
        raise InputError("the suite needs at least one task and one seed")
    if workers is not None:
        require_count("workers", workers, least=0)
    elif not find_spec("distributed"):
        workers = 0
    contestant = contestant_for(agent, steps, hyperparameters or {}, rates)
    with tempfile.TemporaryDirectory() as scratch:
        root = OutFolder(scratch if out is None else out, SUITE_FILES).path
        jobs = {
            root / task.name / slug(contestant.name) / f"seed-{seed}": (task, int(seed))
            for seed in listed  # Seed by seed, so that an interrupted call has covered every task.
            for task in chosen
        }
        result = _run(contestant, jobs, address, workers, progress or (lambda *_: None))
    if out is not None:
        save_suite(result, out)
    return result


def _run(
    contestant: Contestant,
    jobs: Mapping[Path, tuple[SuiteTask, int]],
    address: str | None,
    workers: int | None,
    progress: Update,
) -> SuiteResult:
    scores = {
        folder: _saved(folder, contestant, *job)
        for folder, job in jobs.items()
        if os.path.lexists(folder)
    }
    reused, failures = len(scores), {}
    play = partial(play_task, contestant)
    if (address or workers != 0) and find_spec("distributed"):
        play = partial(_play_packed, _packed(contestant, whole=bool(address)))
    waiting = {folder: partial(play, *job) for folder, job in jobs.items() if folder not in scores}
    progress(reused, len(jobs), "waiting for the first result")
    for folder, error in fill_folders(waiting, address, workers):
        task, seed = jobs[folder]
        if error:
            failures[f"{task.name}, seed {seed}"] = error
        else:
            scores[folder] = _saved(folder, contestant, task, seed)
        progress(len(scores) + len(failures), len(jobs), f"{task.name}, seed {seed}")
    tasks = [
        TaskScore(
            task,
            [scores[folder] for folder, job in jobs.items() if job[0] is task and folder in scores],
            contestant.tuned_on(task),
        )
        for task in dict.fromkeys(task for task, _ in jobs.values())
    ]
    return SuiteResult(contestant.name, tasks, reused, dict(sorted(failures.items())))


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
            found = compare(
                task.scenario, own, schemes=["robust", "dd"], slots=SLOTS, seed=seed, grid=False
            )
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
    record = {"made_by": _identity(contestant, task, seed), "score": asdict(score)}
    return {**files, SCORE_FILE: to_json(record).encode()}


def _identity(contestant: Contestant, task: SuiteTask, seed: int) -> Any:
    return json.loads(to_json({"task": task.id, "seed": seed, **contestant.identity()}))


def _saved(folder: Path, contestant: Contestant, task: SuiteTask, seed: int) -> SeedScore:
    try:
        record = json.loads((folder / SCORE_FILE).read_bytes())
        made_by, score = dict(record["made_by"]), SeedScore(**record["score"])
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
