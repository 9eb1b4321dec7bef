"""The one upload of a static step: all that changes from step to step, in a buffer that never moves."""

import itertools
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from tncn_dist.data.events import Events
from tncn_dist.engine.group import Group
from tncn_dist.state.batch import Batch, Visibility

Field = tuple[tuple[int, ...], torch.dtype]
#: Steps that the host may be ahead of the device. Each needs its own staging buffer.
AHEAD = 8
ALIGNMENT = 256
COLUMNS = ("index", "src", "dst", "t", "features")


class Inputs:
    """A batch of at most `size` events and further named tensors, all views of one buffer on the device."""

    def __init__(self, group: Group, size: int, edge_dim: int, blank: int, **more: Field) -> None:
        self.group, self.size, self.blank = group, size, blank
        self.fields: dict[str, Field] = {
            **dict.fromkeys(COLUMNS[:-1], ((size,), torch.int64)),
            "features": ((size, edge_dim), torch.float32),
            **more,
        }
        sizes = [math.prod(shape) * dtype.itemsize for shape, dtype in self.fields.values()]
        starts = [0, *itertools.accumulate(-(-length // ALIGNMENT) * ALIGNMENT for length in sizes)]
        self._spans = [slice(start, start + length) for start, length in zip(starts, sizes, strict=False)]
        self.buffer = torch.zeros(starts[-1], dtype=torch.uint8, device=group.device)
        self.tensors = self._views(self.buffer)

        on_cuda = group.device.type == "cuda"
        staging = [self.buffer]
        if not self.buffer.is_cpu:
            staging = [torch.zeros(starts[-1], dtype=torch.uint8, pin_memory=on_cuda) for _ in range(AHEAD)]
        self._staging = itertools.cycle(
            [
                (
                    host,
                    {name: view.numpy() for name, view in self._views(host).items()},
                    torch.cuda.Event() if on_cuda else None,
                )
                for host in staging
            ]
        )

    def __getitem__(self, name: str) -> Tensor:
        return self.tensors[name]

    def batch(self, visibility: Visibility, most_touched: int | None = None) -> Batch:
        index, src, dst, t, features = (self[name] for name in COLUMNS)
        return Batch(index, src, dst, t, features, self.blank, visibility, True, most_touched)

    @contextmanager
    def filling(self, events: Events) -> Iterator[Mapping[str, np.ndarray]]:
        """Put in the events, padded to the full size. The caller writes the further fields."""
        host, arrays, copied = next(self._staging)
        if copied is not None:
            self.group.wait_for(copied)  # only while the device has AHEAD steps to do, so it never idles
        padding = events.index[-1], self.blank, self.blank, events.t[-1], 0
        for name, fill in zip(COLUMNS, padding, strict=True):
            arrays[name][: len(events)] = getattr(events, name)
            arrays[name][len(events) :] = fill
        yield arrays
        if host is not self.buffer:
            self.buffer.copy_(host, non_blocking=True)
        if copied is not None:
            copied.record()

    def _views(self, buffer: Tensor) -> dict[str, Tensor]:
        return {
            name: buffer[span].view(dtype).view(shape)
            for (name, (shape, dtype)), span in zip(self.fields.items(), self._spans, strict=True)
        }
