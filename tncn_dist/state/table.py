"""The base of every table of the state."""

import torch
from torch import Tensor, nn


class Table(nn.Module):
    """Tensors with a starting value. As buffers they get `state_dict` and `load_state_dict`."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.device = device
        self._fills: dict[str, float] = {}

    def column(self, name: str, shape: tuple[int, ...], dtype: torch.dtype, fill: float = 0) -> Tensor:
        tensor = torch.full(shape, fill, dtype=dtype, device=self.device)
        self.register_buffer(name, tensor)
        self._fills[name] = fill
        return tensor

    def reset(self) -> None:
        for name, fill in self._fills.items():
            self.get_buffer(name).fill_(fill)
