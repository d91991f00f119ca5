"""Running several seeds in parallel, and summing them up."""

import multiprocessing
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from macgym_lab.console import Update
from macgym_lab.tables import percent

_Result = TypeVar("_Result")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parallel(jobs: Sequence[Callable[[], _Result]], update: Update) -> list[_Result]:
    """The jobs' results, in order, from one process for each core."""
    pool = ProcessPoolExecutor(min(len(jobs), cores()), multiprocessing.get_context("spawn"))
    others = set(multiprocessing.active_children())
    try:
        futures = [pool.submit(job) for job in jobs]
        update(0, len(jobs), f"0 of {len(jobs)} seeds")
        for done, future in enumerate(as_completed(futures), 1):
            future.result()
            update(done, len(jobs), f"{done} of {len(jobs)} seeds")
    except BaseException:
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()  # Otherwise each would go on to the job already queued for it.
        raise
    finally:
        pool.shutdown(cancel_futures=True)
    return [future.result() for future in futures]


@dataclass(frozen=True)
class Summary:
    """The median over seeds, its 95% percentile-bootstrap interval, and the largest value."""

    median: float
    low: float
    high: float
    worst: float

    @classmethod
    def of(cls, values: Sequence[float]) -> "Summary":
        resampled = np.random.default_rng(0).choice(values, (10_000, len(values)))
        low, high = np.quantile(np.median(resampled, axis=1), [0.025, 0.975]).tolist()
        return cls(float(np.median(values)), low, high, float(max(values)))

    def as_gap(self) -> dict[str, object]:
        return {"gap": self.median, "gap_interval": [self.low, self.high], "worst_gap": self.worst}

    def __str__(self) -> str:
        interval = f"95% bootstrap interval {percent(self.low)} to {percent(self.high)}"
        return f"median gap {percent(self.median)} ({interval}), worst {percent(self.worst)}"
