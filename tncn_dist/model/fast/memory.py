"""TNCN's memory table, tuned."""

import torch
import torch.nn.functional as F
from torch import Tensor

from tncn_dist.model.fast.projections import Projections
from tncn_dist.model.tncn import TNCN
from tncn_dist.state.batch import Batch
from tncn_dist.state.memory import NodeMemory
from tncn_dist.state.tensors import take


class TunedMemory(NodeMemory):
    """It tells the kept projections which rows it writes, and advances through blocks in few operators."""

    def __init__(self, model: TNCN, projections: Projections) -> None:
        super().__init__(model.info.num_nodes, model.settings.memory_dim, model.update_memory)
        vars(self).update(model=model, projections=projections)  # not part of this table's state

    model: TNCN
    projections: Projections

    def commit(self, batch: Batch, rows: list[Tensor]) -> None:
        with self.projections.changing(self.vectors, batch.touched):
            super().commit(batch, rows)

    def advance(self, inputs: Tensor, features: Tensor, gap: Tensor, out: Tensor, step: int) -> None:
        """Every worker runs every block in turn, so a block has six operators and the rest comes first."""
        if self.model.bf16:
            return super().advance(inputs, features, gap, out, step)
        encoder, dim = self.model.encoder, out.shape[1]
        gates, recurrent = encoder.cell.gates, encoder.cell.recurrent
        # What does not depend on memory goes through the gates at once. The recurrent map is a fourth gate.
        known = torch.cat([encoder.features.edges(features), encoder.time(gap)], 1)
        sums = known.new_empty(known.shape[0], 4 * dim)
        torch.addmm(gates.bias, known, gates.weight[:, 2 * dim :].T, out=sums[:, : 3 * dim])
        sums[:, 3 * dim :] = recurrent.bias
        weight = torch.cat([gates.weight[:, : 2 * dim], F.pad(recurrent.weight, (0, dim))]).T
        for index, total, result in zip(inputs.split(step), sums.split(step), out.split(step), strict=True):
            memories = take(self.sources()[0], index).flatten(1)
            total.addmm_(memories, weight)[:, : 2 * dim].sigmoid_()
            reset, update, new, state = total.chunk(4, 1)
            torch.lerp(torch.addcmul(new, reset, state).tanh_(), memories[:, :dim], update, out=result)
