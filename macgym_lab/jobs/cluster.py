"""Jobs on Dask that bring their files back as bytes, so that workers need no shared disk."""

import logging
import os
import shutil
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from macgym import InputError
from macgym.support.storage import PARTIAL_SUFFIX, write_atomically
from macgym_lab.jobs.seeds import cores
from macgym_lab.output.folders import OutFolder

#: The content of each file, by relative path.
Files = Mapping[str, bytes]

# Torch's random state is global, so a worker with several threads must take jobs in turn.
_ONE_JOB = threading.Lock()


def fill_folders(
    jobs: Mapping[Path, Callable[[], Files]], address: str | None, workers: int | None
) -> Iterator[tuple[Path, str]]:
    """Run jobs, and save each one's files. A job's folder exists only once it is whole.

    Dask gives a dead worker's jobs to another, and a job that fails costs the others nothing.

    Args:
        jobs: For each folder that does not exist yet, what makes its files.
        address: A Dask scheduler's. By default workers are started here, on loopback.
        workers: How many to start: by default one for each core. With 0 and no `address`, the
            jobs run in this process, and Dask is not needed.

    Yields:
        Each folder as its job ends, and the job's error, which is empty if it had none.

    Raises:
        InputError: If a file is in a folder's way, Dask is not installed, or its scheduler cannot
            be reached.
    """
    for folder in jobs:
        OutFolder(folder)  # Refuses now, and not after the work, if a file is in the way.
    if not jobs:
        return
    if workers == 0 and not address:
        for folder, job in jobs.items():
            yield folder, _collect(folder, job)
        return
    with _client(address, min(workers or cores(), len(jobs))) as client:
        from distributed import as_completed

        futures = {client.submit(job, pure=False): folder for folder, job in jobs.items()}
        for future in as_completed(list(futures)):
            folder = futures.pop(future)
            error = _collect(folder, future.result)
            future.release()
            yield folder, error


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """Give a job on a worker a temporary folder, and the process to itself.

    Yields:
        An empty folder, which is deleted afterwards.
    """
    with _ONE_JOB, tempfile.TemporaryDirectory() as scratch:
        yield Path(scratch)


def read_all(folder: Path) -> dict[str, bytes]:
    """Pack a folder up.

    Args:
        folder: Any.

    Returns:
        Its files, hidden ones included.
    """
    paths = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def write_all(folder: Path, files: Files) -> None:
    """Unpack files.

    Args:
        folder: Where to. It must be the caller's own: files there are replaced.
        files: What `read_all` gave.
    """
    for name, content in files.items():
        write_atomically(folder / name, content)


def _collect(folder: Path, result: Callable[[], Files]) -> str:
    try:
        files = result()
    except Exception as error:
        return str(error) or type(error).__name__
    staging = folder.with_name(f".{folder.name}.{uuid.uuid4().hex}{PARTIAL_SUFFIX}")
    try:
        write_all(staging, files)
        if os.path.lexists(folder):
            return "the folder appeared while its job was running, and was left as it is"
        staging.rename(folder)
    finally:
        shutil.rmtree(staging, ignore_errors=True)
    return ""


@contextmanager
def _client(address: str | None, workers: int) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('workers need Dask: in the checkout, run pip install ".[sweep]"') from None
    local: dict[str, Any] = {
        "n_workers": workers,
        "threads_per_worker": 1,
        "dashboard_address": None,
        "host": "127.0.0.1",
        "silence_logs": logging.CRITICAL,  # A job's error is reported once, by the caller.
    }
    try:
        client = Client(address, timeout=15) if address else Client(**local)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {address or 'this machine'}: {error}"
        ) from None
    with client:
        yield client
