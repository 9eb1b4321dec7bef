"""Takes the first steps of a model at Comment's size, on a GPU with so much memory, and prints JSON.

Usage: python -m tests.gpu.comment_steps SHARDS MODEL WORKERS GIB [KEY=VALUE ...]
"""

import contextlib
import itertools
import json
import sys
from dataclasses import replace

import numpy as np
import pyarrow as pa
import torch

import tncn_dist
from data_prep.tgb_data.catalogue import SIZES
from tncn_dist.config.loading import CONFIGS, load_config
from tncn_dist.data.shards import Shards
from tncn_dist.driver import room
from tncn_dist.driver.footprint import footprint
from tncn_dist.engine.group import Group
from tncn_dist.engine.replica import Replica
from tncn_dist.engine.static.sizes import Sizes

NODES, EVENTS, *_ = SIZES["comment"]
STEPS, TRAIN_EVENTS, VAL_EVENTS = 10, 10 * 102_400, 10 * 51_200


def write_shards(out):
    """Comment's nodes, none of which comes twice in a batch, and enough events for STEPS of each kind."""
    ends = np.arange(2 * (TRAIN_EVENTS + VAL_EVENTS)) % NODES
    columns = {"src": ends[::2], "dst": ends[1::2], "time": np.arange(len(ends) // 2)}
    table = pa.table(columns | dict.fromkeys(("a", "b", "c"), np.ones(len(ends) // 2)))
    return tncn_dist.prepare(table, out, features=["a", "b", "c"], val_from=TRAIN_EVENTS, test_fraction=0)


def main(data, model, workers, gib, *settings):
    settings = {"model.name": model, **dict(setting.split("=") for setting in settings)}
    config, device = load_config([CONFIGS / "comment.yaml"], settings), torch.device("cuda", 0)
    free = int(float(gib) * 2**30)
    ballast = torch.empty(max(torch.cuda.mem_get_info(device)[0] - free, 0), dtype=torch.uint8, device=device)
    shards, group, warned = Shards(data, config.model), Group(device, 0, int(workers)), []
    shards.info = replace(shards.info, all_events=EVENTS)  # it sizes the pair table
    need = footprint(config, shards.info, group.size, Sizes.of(shards))

    with group.muted(), contextlib.closing(Replica(shards, config, group, warn=warned.append)) as replica:
        for epoch in (1, 2):
            batches = replica.training.batches(config.train.batch_size)
            for step, events in enumerate(itertools.islice(batches, STEPS)):
                replica.trainer.step(events, epoch, step)
            evaluator = replica.evaluator("val")
            for batch in itertools.islice(evaluator.batches(), STEPS):
                evaluator.step(*batch)
        torch.cuda.synchronize()
    figures = {"predicted": need.peak(free), "peak": torch.cuda.max_memory_allocated() - ballast.nbytes}
    print(json.dumps({**figures, "fits": room.fits(need, free), **replica.step_forms(), "warned": warned}))


if __name__ == "__main__":
    main(*sys.argv[1:])
