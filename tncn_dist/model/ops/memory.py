"""The GRU that updates a node's memory."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tncn_dist.state.tensors import take


class MemoryCell(nn.Module):
    """A GRU cell. Its message m starts with its own state s, so one matrix reads both.

    r, z, c = split(W m);   new = tanh(c + sigmoid(r) * U s);   s' = lerp(new, s, sigmoid(z))
    """

    def __init__(self, message_dim: int, dim: int) -> None:
        super().__init__()
        self.dim = dim
        self.gates = nn.Linear(message_dim, 3 * dim)
        self.recurrent = nn.Linear(dim, dim)
        for parameter in self.parameters():
            nn.init.uniform_(parameter, -(dim**-0.5), dim**-0.5)

    def forward(self, message: Tensor) -> Tensor:
        """[n, message_dim] to float32 [n, dim]."""
        previous = message[:, : self.dim]
        reset, update, new = self.gates(message).float().chunk(3, 1)
        return _next_state(previous, reset.sigmoid(), update.sigmoid(), new, self.recurrent(previous).float())

    def chain(self, table: Tensor, rows: Tensor, rest: Tensor, out: Tensor, step: int) -> None:
        """Fill `out` [n, dim], which lies in `table`, `step` rows at a time. Each may read earlier results.

        A message is the two `rows` [n, 2] of the table, followed by `rest`. Every worker runs the whole
        chain, so all that does not depend on the table comes first, and a link has six operators.
        """
        dim, gates = self.dim, self.gates
        sums = rest.new_empty(rest.shape[0], 4 * dim)  # U s is a fourth gate
        torch.addmm(gates.bias, rest, gates.weight[:, 2 * dim :].T, out=sums[:, : 3 * dim])
        sums[:, 3 * dim :] = self.recurrent.bias
        weight = torch.cat([gates.weight[:, : 2 * dim], F.pad(self.recurrent.weight, (0, dim))]).T
        for index, total, result in zip(rows.split(step), sums.split(step), out.split(step), strict=True):
            memories = take(table, index).flatten(1)
            total.addmm_(memories, weight)[:, : 2 * dim].sigmoid_()
            reset, update, new, recurrent = total.chunk(4, 1)
            _next_state(memories[:, :dim], reset, update, new, recurrent, result)


def _next_state(
    previous: Tensor, reset: Tensor, update: Tensor, new: Tensor, recurrent: Tensor, out: Tensor | None = None
) -> Tensor:
    return torch.lerp(torch.addcmul(new, reset, recurrent).tanh_(), previous, update, out=out)
