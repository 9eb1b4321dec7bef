"""Sketches of the nodes within one and two events of each node, over all history."""

import torch
from torch import Tensor

from tncn_dist.state import keyed
from tncn_dist.state.batch import Batch
from tncn_dist.state.table import Table
from tncn_dist.state.tensors import take

#: A sketch is this many MinHash values, and then this many HyperLogLog registers.
WIDTH = 128
_MINHASH, _REGISTER = keyed.key(0, "minhash"), keyed.key(0, "hyperloglog")


def sketch_of(nodes: Tensor) -> Tensor:
    """The sketch of each node alone, float32 [..., 2 WIDTH].

    A register of rank r is held as 2^-r. So in both halves the empty set is all ones, and the sketch of a
    union is the minimum, which is the same in whatever order it is taken.
    """
    nodes, column = nodes.unsqueeze(-1), torch.arange(WIDTH, device=nodes.device)
    hashes = (keyed.draw(_MINHASH, nodes * WIDTH + column) >> (keyed.BITS - 24)).float() / 2**24
    drawn = keyed.draw(_REGISTER, nodes)
    rest = drawn // WIDTH | 2**39
    registers = torch.where(drawn % WIDTH == column, 0.5 / (rest & -rest).float(), 1)
    return torch.cat([hashes, registers], -1)


def size_of(registers: Tensor) -> Tensor:
    """HyperLogLog's estimate from [..., WIDTH], with linear counting for small sets (Flajolet et al.)."""
    raw, empty = 0.7213 / (1 + 1.079 / WIDTH) * WIDTH**2 / registers.sum(-1), registers.floor().sum(-1)
    return torch.where((raw <= 2.5 * WIDTH) & (empty > 0), WIDTH * (WIDTH / empty.clamp(min=1)).log(), raw)


class Sketches(Table):
    """An event adds each end to the other's first hop, and that end's earlier partners to its second.

    So two hops follow the order of time, and an event costs the same however many partners its ends have.
    Like the memory, the sketches are read as of the batch's start.
    """

    def __init__(self, num_nodes: int) -> None:
        super().__init__()
        self.hops = self.node_column("hops", num_nodes, (2, 2 * WIDTH), torch.float32, 1)

    def read(self, nodes: Tensor) -> Tensor:
        """[..., 2, 2 WIDTH]: the nodes within one event, and within two, the node itself among them."""
        return torch.minimum(take(self.hops, nodes), sketch_of(nodes).unsqueeze(-2))

    def commit(self, batch: Batch, rows: list[Tensor]) -> None:
        nodes, partners = batch.ends.flatten(), batch.ends.flip(1).flatten()
        own = sketch_of(partners)
        new = torch.stack([own, torch.minimum(own, take(self.hops, partners)[:, 0])], 1)
        self.hops.scatter_reduce_(0, nodes.view(-1, 1, 1).expand_as(new), new, "amin")
