"""All terminals' networks in one torch module, so that one pass serves them all."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import Parameter

from agents.pathwise.scheduler import Weights
from macgym.support.arrays import Floats


class Networks(torch.nn.Module):
    """A network for each terminal, as in `Weights`. Each starts as its direct path alone.

    Args:
        direct: The first weights from features to output, a row for each terminal.
        width: The units in each hidden layer.
        generator: Draws the hidden weights.
    """

    def __init__(self, direct: Floats, width: int, generator: np.random.Generator) -> None:
        super().__init__()
        terminals, inputs = direct.shape

        def drawn(rows: int) -> Parameter:
            values = generator.normal(0, rows**-0.5, (terminals, rows, width))
            return Parameter(torch.tensor(values, dtype=torch.float32))

        self.first, self.second = drawn(inputs), drawn(width)
        self.bias = Parameter(torch.zeros(terminals, width, dtype=torch.float32))
        self.last = Parameter(torch.zeros(terminals, width, dtype=torch.float32))
        self.direct = Parameter(torch.tensor(direct, dtype=torch.float32))

    def forward(self, features: Tensor) -> Tensor:
        """An output for each row of features, which are indexed by terminal, row and column."""
        columns = features.mT  # With rows along the last axis, the thin products are faster.
        hidden = torch.bmm(self.first.mT, columns).relu_()
        hidden = torch.bmm(self.second.mT, hidden).add_(self.bias[..., None]).relu_()
        return (torch.bmm(self.last[:, None], hidden) + self.direct[:, None] @ columns)[:, 0]

    def weights(self, terminal: int) -> Weights:
        """One terminal's weights, as arrays that follow the parameters when those change."""
        return Weights(
            *(getattr(self, name).detach().numpy()[terminal] for name in Weights._fields)
        )
