"""Learned schedulers as plain arrays."""

import numpy as np

from agents.features.network import ACTIVATIONS, Network, NetworkScheduler
from agents.features.observations import feature_count
from agents.store.archive import pack, unpack
from macgym import Law, Scheduler, TableScheduler, Terminal
from macgym.scheduling.states import StateSpace


def dump_scheduler(scheduler: Scheduler) -> bytes:
    if isinstance(scheduler, TableScheduler):
        return pack({"table": scheduler.table})
    assert isinstance(scheduler, NetworkScheduler)
    return pack(scheduler.network._asdict())


def load_scheduler(content: bytes, terminal: Terminal, index: int, law: Law) -> Scheduler:
    """Compiled code trusts these arrays' sizes, so anything amiss raises ValueError here."""
    arrays = unpack(content)
    if "table" in arrays:
        space, table = StateSpace(terminal), arrays["table"].astype(np.int32)
        if table.shape != space.shape or np.any(
            np.clip(table, space.moves.due, space.immediate_table()) != table
        ):
            raise ValueError("the table does not fit its terminal")
        return TableScheduler(space, table)
    widths, weights = arrays["widths"].astype(np.int64), arrays["weights"].astype(float)
    activation, continuous = int(arrays["activation"]), bool(arrays["continuous"])
    ends = [feature_count(terminal), 1 if continuous else terminal.max_units + 1]
    if (
        widths.ndim != 1
        or widths[[0, -1]].tolist() != ends
        or not 0 < widths.min() <= widths.max() < 10**6
        or weights.shape != ((widths[:-1] + 1) @ widths[1:],)
        or activation not in range(len(ACTIVATIONS))
    ):
        raise ValueError("the network does not fit its terminal")
    return NetworkScheduler(Network(widths, weights, activation, continuous), terminal, index, law)
