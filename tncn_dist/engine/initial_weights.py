"""Puts the weights of an earlier run into a model of a stream that has other nodes."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from tncn_dist.engine.replica import Replica
from tncn_dist.errors import UserError
from tncn_dist.model.build import build_model
from tncn_dist.runs.weights import Weights


@torch.no_grad()
def take_over(replica: Replica, earlier: Weights) -> None:
    """A weight with a row for each node follows its nodes, and new nodes keep the rows of the seed."""
    own = replica.model.state_dict()
    if odd := sorted(set(own) ^ set(earlier.tensors)):
        raise UserError(f"the earlier weights do not fit this model: only one of the two has {odd[0]}")
    spare_rows = {} if np.array_equal(earlier.rows, np.arange(earlier.num_nodes)) else _by_node(replica)
    known = torch.tensor(np.flatnonzero(earlier.rows >= 0))
    for name, tensor in own.items():
        given = earlier.tensors[name]
        if name in spare_rows and given.shape[1:] == tensor.shape[1:] and len(given) >= earlier.num_nodes:
            moved = tensor.cpu().clone()
            moved[known] = given[torch.tensor(earlier.rows)[known]]
            if spare := spare_rows[name]:
                moved[-spare:] = given[-spare:]
            given = moved
        if given.shape != tensor.shape:
            raise UserError(
                f"the earlier weights do not fit this model: {name} has the shape {list(given.shape)} there "
                f"and {list(tensor.shape)} here"
            )
        tensor.copy_(given)
    if replica.trainer is not None:  # ZeRO keeps a copy of the weights, which it renews with its state
        optimizer = replica.trainer.optimizer
        optimizer.load_state_dict(optimizer.state_dict(), 0)


def _by_node(replica: Replica) -> dict[str, int]:
    """The weights that get a row more with each node, and how many rows they have after the last node's."""
    info, own = replica.model.info, replica.model.state_dict()
    larger = build_model(replica.config, replace(info, num_nodes=info.num_nodes + 1), torch.device("cpu"))
    changed: dict[str, Tensor] = {k: t for k, t in larger.state_dict().items() if t.shape != own[k].shape}
    for name, tensor in changed.items():
        if tensor.shape != (len(own[name]) + 1, *own[name].shape[1:]) or len(own[name]) < info.num_nodes:
            raise UserError(
                f"the weight {name} depends on the number of nodes, but has not one row for each, so it "
                "cannot be moved to a stream with other nodes"
            )
    return {name: len(own[name]) - info.num_nodes for name in changed}
