"""The GRU that turns a node's last message into its new memory."""

import torch
from torch import Tensor, nn


class MemoryCell(nn.Module):
    """A GRU cell whose input starts with its own hidden state, as TGN's identity message does.

    `nn.GRUCell` would multiply that state twice for each of the reset and update gates. One matrix does
    the work of both here.
    """

    def __init__(self, message_dim: int, dim: int) -> None:
        super().__init__()
        self.dim = dim
        self.gates = nn.Linear(message_dim, 3 * dim)  # reset, update, new
        self.recurrent = nn.Linear(dim, dim)
        for parameter in self.parameters():
            nn.init.uniform_(parameter, -(dim**-0.5), dim**-0.5)

    def forward(self, message: Tensor) -> Tensor:
        """[n, message_dim] to float32 [n, dim]."""
        previous = message[:, : self.dim]
        reset, update, new = self.gates(message).float().chunk(3, 1)
        new = torch.addcmul(new, reset.sigmoid(), self.recurrent(previous).float()).tanh_()
        return torch.lerp(new, previous, update.sigmoid())
