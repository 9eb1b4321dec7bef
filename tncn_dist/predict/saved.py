"""Loads a run's model or a saved one, and saves one (docs/formats.md).

All that `observe` changes lies in one file, so saving over an earlier day's model is one replacement.
"""

import dataclasses
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import torch

from tncn_dist.config.loading import with_settings
from tncn_dist.config.user_models import named_again
from tncn_dist.data.shards import feature_matrix
from tncn_dist.data.storage import Folder, PathLike, check_version
from tncn_dist.errors import DataError, UserError
from tncn_dist.model.build import build_model
from tncn_dist.predict.ids import NodeIds
from tncn_dist.predict.past import PastPairs
from tncn_dist.predict.state import State
from tncn_dist.runs import folder as layout
from tncn_dist.runs import pairs, tensor_file
from tncn_dist.runs.folder import FINAL, MODEL, NODES, PAIRS, RUN, StoredRun, writing_to
from tncn_dist.runs.tensor_file import TensorFile, prefixed

FORMAT_VERSION = 1


def load(run: PathLike, device: torch.device, model_class: Any, max_pairs: int | None) -> State:
    stored = StoredRun.open(run)
    stored.check_has_model()
    config = named_again(stored.config, model_class)
    if max_pairs is not None:
        if not isinstance(max_pairs, int | np.integer) or max_pairs < 1:
            raise UserError(f"max_pairs is {max_pairs}: it must be a whole number of at least 1")
        settings = dataclasses.replace(config.model, max_pairs=int(max_pairs))
        config = dataclasses.replace(config, model=settings)
    stored = dataclasses.replace(stored, config=config)
    folder, info, description = stored.folder / MODEL, stored.info, stored.folder.read_json(RUN)
    if stored.is_saved_model:
        check_version(description["saved"], FORMAT_VERSION, stored.folder / RUN)
    try:
        content = folder.read(NODES)
        nodes = pq.ParquetFile(pa.BufferReader(content), page_checksum_verification=True).read()
    except (pa.ArrowException, OSError) as error:
        raise DataError(f"{folder / NODES} is damaged: {error}") from None
    ids = NodeIds(nodes["id"].to_pylist(), stored.manifest.num_sources)
    for_scoring = with_settings(config, {"model.cn_backend": "rows", "engine.compile": False})
    model = build_model(for_scoring, info, device)
    model.set_node_features(feature_matrix(nodes, info.node_dim) if info.node_dim else None)
    history, file = model.new_history(device), TensorFile(folder, FINAL)
    if stored.is_saved_model:
        if file.note.get("fingerprint") != stored.manifest.fingerprint:
            raise DataError(f"{stored.folder} holds files of two models, as a save was cut short: save again")
        past = PastPairs(pairs.read(file), file.note["has_all_pairs"], stored, history)
    elif folder.has(PAIRS):
        past = PastPairs(pairs.read(TensorFile(folder, PAIRS)), True, stored, history)
    else:
        past = PastPairs(np.zeros(0, np.int64), False, stored, history)

    state = State(stored, description, content, ids, model, history, past)
    for name, role in file.note.get("new_nodes", ()):
        ids.append(name, role)
    if file.note.get("rows", 0) > history.num_nodes:
        state.grow(file.note["rows"])
    pairs.fit_pair_table(history, file)
    file.read_into(prefixed(model=model.state_dict(), history=history.state_dict()))
    if history.pair_table is not None and (max_pairs is not None or stored.is_saved_model):
        history.pair_table.max_pairs = max_pairs or file.note["max_pairs"]  # a user's class has its own limit
    past.recover()
    return state


def check_target(out: PathLike, overwrite: bool) -> Folder:
    folder = Folder.at(out)
    if folder.names():
        if not (folder.has(RUN) and StoredRun.open(out).is_saved_model):
            raise UserError(f"{folder} is not empty, and holds no saved model: save to a new folder")
        if not overwrite:
            raise UserError(
                f"{folder} holds a saved model: choose a new folder, or replace it with --overwrite "
                "(overwrite=True in Python)"
            )
    return folder


def save(state: State, out: PathLike, overwrite: bool) -> None:
    """`run.json` comes last: a folder that has it is complete."""
    folder, stored, ids, history = check_target(out, overwrite), state.stored, state.ids, state.history
    tensors = prefixed(model=state.model.state_dict(), history=history.state_dict())
    note = {
        "fingerprint": stored.manifest.fingerprint,
        "rows": history.num_nodes,
        "new_nodes": [[ids.names[n], ids.role_of(n)] for n in range(stored.manifest.num_nodes, len(ids))],
        "has_all_pairs": state.past.is_whole,
        "max_pairs": int(history.pair_table.max_pairs) if history.pair_table is not None else None,
    }
    description = state.description | {
        "format_version": layout.FORMAT_VERSION,
        "config": dataclasses.asdict(stored.config),
        "data": stored.data,
        "saved": {"format_version": FORMAT_VERSION},
    }
    tensors[pairs.KEYS] = torch.from_numpy(state.past.keys())
    tensor_file.write(folder / MODEL, FINAL, tensors, note)
    with writing_to(folder):
        with (folder / MODEL).writing(NODES) as file:
            file.write(state.nodes_file)
        folder.write_json(RUN, description)
