"""Training many runs on Dask, with no shared disk.

A job carries its scenario as bytes and brings its run back as bytes. The caller saves each run
under a temporary name and renames it, so a run's folder exists only when it is whole.
"""

import shutil
import tempfile
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from agents import Settings, train
from agents.loops.training import check_same, completed
from agents.store.records import Result
from agents.store.runs import RunFolder
from macgym import InputError, Scenario
from macgym.limits import check_solvable
from macgym.support.storage import PARTIAL_SUFFIX, write_atomically
from macgym_lab.console import Update
from macgym_lab.folders import slug
from macgym_lab.seeds import cores

# Torch's random state is global, so a worker with several threads must take jobs in turn.
_ONE_JOB = threading.Lock()


@dataclass(frozen=True)
class Job:
    scenario: Scenario
    settings: Settings
    folder: Path


@dataclass(frozen=True)
class Outcome:
    """`reused` marks a result that an earlier call had saved. A failed job has an `error`."""

    job: Job
    result: Result | None
    reused: bool = False
    error: str = ""


def plan(
    scenarios: Sequence[Scenario],
    agents: Sequence[str],
    seeds: Sequence[int],
    base: Settings,
    out: Path,
) -> list[Job]:
    """A job for each scenario, agent and seed."""
    folders = [slug(scenario.name) for scenario in scenarios]
    for scenario, folder in zip(scenarios, folders, strict=True):
        check_solvable(scenario)
        if folders.count(folder) > 1:
            raise InputError(
                f"two scenarios would share the folder {folder}; give one another `name`"
            )
    return [
        Job(
            scenario,
            completed(replace(base, agent=agent, seed=seed)),
            out / folder / agent / f"seed-{seed}",
        )
        for scenario, folder in zip(scenarios, folders, strict=True)
        for agent in dict.fromkeys(agents)
        for seed in seeds
    ]


def run_sweep(
    jobs: Sequence[Job], address: str | None, workers: int | None, update: Update
) -> list[Outcome]:
    """Run the jobs that have no saved result. Dask gives a dead worker's jobs to another."""
    outcomes = {
        job.folder: Outcome(job, _saved(job), reused=True) for job in jobs if job.folder.exists()
    }
    waiting = [job for job in jobs if job.folder not in outcomes]
    if waiting:
        with _client(address, min(workers or cores(), len(waiting))) as client:
            from distributed import as_completed

            files = {id(job.scenario): job.scenario.to_files() for job in waiting}
            futures = {
                client.submit(
                    train_remotely, files[id(job.scenario)], job.settings, pure=False
                ): job
                for job in waiting
            }
            update(len(outcomes), len(jobs), "waiting for the first result")
            for future in as_completed(list(futures)):
                job = futures.pop(future)
                outcomes[job.folder] = _collect(job, future)
                future.release()
                update(len(outcomes), len(jobs), str(job.folder))
    return [outcomes[job.folder] for job in jobs]


def train_remotely(scenario_files: Mapping[str, bytes], settings: Settings) -> dict[str, bytes]:
    """What a worker runs: the files of a finished run, by relative path."""
    with _ONE_JOB, tempfile.TemporaryDirectory() as scratch:
        source, run = Path(scratch, "scenario"), Path(scratch, "run")
        _write_all(source, scenario_files)
        train(source, settings, run)
        return {
            path.relative_to(run).as_posix(): path.read_bytes()
            for path in run.rglob("*")
            if path.is_file()
        }


def _collect(job: Job, future: Any) -> Outcome:
    try:
        files = future.result()
    except Exception as error:  # One failed job must not cost the others their results.
        return Outcome(job, None, error=str(error) or type(error).__name__)
    staging = job.folder.with_name(f".{job.folder.name}{PARTIAL_SUFFIX}")
    shutil.rmtree(staging, ignore_errors=True)
    _write_all(staging, files)
    staging.rename(job.folder)
    return Outcome(job, _saved(job))


def _write_all(folder: Path, files: Mapping[str, bytes]) -> None:
    for name, content in files.items():
        write_atomically(folder / name, content)


def _saved(job: Job) -> Result:
    folder = RunFolder(job.folder)
    run = folder.load()
    check_same(run, job.scenario, job.settings, folder)
    if run.result is None:
        raise InputError(f"{job.folder} is unfinished; finish it with `macgym train --resume`")
    return run.result


@contextmanager
def _client(address: str | None, workers: int) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('sweeps need Dask: in the checkout, run pip install ".[sweep]"') from None
    local: dict[str, Any] = {
        "n_workers": workers,
        "threads_per_worker": 1,
        "dashboard_address": None,
        "host": "127.0.0.1",
    }
    try:
        client = Client(address, timeout=15) if address else Client(**local)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {address or 'this machine'}: {error}"
        ) from None
    with client:
        yield client
