"""Exported networks, read back from plain arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from agents.features.correction import CorrectionScheduler
from agents.features.network import ACTIVATIONS, DeepScheduler, Network, NetworkScheduler
from agents.features.observations import feature_count
from macgym import Law, Terminal
from macgym.envs.ready.compact import compact_scales
from macgym.envs.ready.extent import Extent

__all__ = ["DeepScheduler", "scheduler_from_arrays"]


def scheduler_from_arrays(
    arrays: Mapping[str, Any], terminal: Terminal, index: int, law: Law
) -> DeepScheduler:
    """The scheduler that `to_arrays` described. Compiled code trusts the sizes checked here.

    Args:
        arrays: What `to_arrays` gave, in any format of saved run.
        terminal: The terminal that it was trained for.
        index: That terminal's position in the scenario.
        law: The law that it was trained under.

    Returns:
        The scheduler.

    Raises:
        KeyError: If an array is missing.
        ValueError: If the arrays are no network for this terminal.
    """
    network = Network(
        np.asarray(arrays["widths"], np.int64),
        np.asarray(arrays["weights"], float),
        int(arrays["activation"]),
        bool(arrays["continuous"]),
        float(arrays.get("bound", np.inf)),
        bool(arrays.get("squashed", True)),
    )
    if "extent" not in arrays:
        _check(
            network, feature_count(terminal), 1 if network.continuous else terminal.max_units + 1
        )
        return NetworkScheduler(network, terminal, index, law)
    numbers = np.asarray(arrays["extent"], float)
    if numbers.shape != (len(Extent._fields),) or not np.all(np.isfinite(numbers) & (numbers > 0)):
        raise ValueError("the network's extent is not four positive numbers")
    extent = Extent(*numbers.tolist())
    _check(network, compact_scales(terminal.deadline, extent).width, 1)
    return CorrectionScheduler(network, terminal.deadline, extent, *law.cost_curve(index))


def _check(network: Network, inputs: int, outputs: int) -> None:
    widths = network.widths
    if (
        widths.ndim != 1
        or len(widths) < 2
        or widths[[0, -1]].tolist() != [inputs, outputs]
        or not 0 < widths.min() <= widths.max() < 10**6
        or network.weights.shape != ((widths[:-1] + 1) @ widths[1:],)
        or network.activation not in range(len(ACTIVATIONS))
        or not network.bound > 0
    ):
        raise ValueError("the network does not fit its terminal")
