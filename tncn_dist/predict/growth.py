"""Room for nodes that the prepared stream did not have."""

import dataclasses

import torch

from tncn_dist.config.fields import Config
from tncn_dist.config.loading import with_settings
from tncn_dist.data.events import StreamInfo
from tncn_dist.model.build import build_model
from tncn_dist.model.protocol import LinkModel
from tncn_dist.model.tncn import TNCN
from tncn_dist.state.history import History


def with_room(
    config: Config, info: StreamInfo, model: LinkModel, history: History, num_nodes: int
) -> tuple[StreamInfo, LinkModel, History]:
    """The same model and history in tables for `num_nodes`. New nodes have no events and zero features."""
    wider = dataclasses.replace(info, num_nodes=num_nodes)
    # The pair table has no row for each node, so it is kept as it is, and no second one is made.
    slim = with_settings(config, {"model.max_pairs": 1})
    new_model = build_model(slim, wider, history.device)
    new_model.load_state_dict(model.state_dict())
    if isinstance(model, TNCN) and isinstance(new_model, TNCN):
        new_model.encoder.node_features[: info.num_nodes + 1] = model.encoder.node_features
    tables = new_model.new_history(history.device).tables
    for name, old in history.tables.items():
        if name == "pairs":
            tables[name] = old
            continue
        for key, column in old.state_dict().items():
            tables[name].get_buffer(key)[: column.shape[0]] = column
    grown = History(history.device, **tables)
    grown.clock.copy_(history.clock)
    if "neighbors" in tables:
        grown.neighbors.ids.masked_fill_(torch.eq(grown.neighbors.ids, info.num_nodes), num_nodes)
    return wider, new_model, grown
