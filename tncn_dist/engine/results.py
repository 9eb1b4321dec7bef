"""What a finished run leaves behind: `results.json` and the model's folder."""

import contextlib
import dataclasses
import platform
import shutil
from importlib import metadata
from typing import Any

import pyarrow.parquet as pq

from tncn_dist.config.fields import Config
from tncn_dist.data.storage import Folder
from tncn_dist.engine.position import Position
from tncn_dist.engine.replica import Replica
from tncn_dist.runs import pairs
from tncn_dist.runs.folder import FORMAT_VERSION, MODEL, NODES, RESULTS, TRAINED, Job, writing_to
from tncn_dist.version import __version__


def protocol_of(config: Config) -> dict[str, Any]:
    """What a figure has to be quoted with."""
    uniform = 1 if config.eval.metric == "ap" else config.eval.uniform_negatives
    return {
        "protocol": config.protocol,
        "eval_batch_size": config.eval.batch_size,
        "negatives": f"{uniform} uniform" if uniform else "stored",
    }


def summarise(job: Job, replica: Replica, at: Position, test: dict[str, Any] | None) -> dict[str, Any]:
    manifest, history = replica.shards.manifest, replica.history
    versions = {"tncn-dist": __version__, "python": platform.python_version()}
    for name in ("torch", "ray", "pyarrow", "numpy", "deepspeed", "torch_sparse"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return {
        "format_version": FORMAT_VERSION,
        "model": job.config.model.name,
        **protocol_of(job.config),
        "val": at.epochs[at.best_epoch - 1]["val"],
        "test": test,
        "best_epoch": at.best_epoch,
        "epochs": at.epochs,
        "test_costs": at.costs,
        "pairs_forgotten": None if history.pair_table is None else int(history.pair_table.forgotten),
        "data": {
            "name": manifest.name,
            "fingerprint": manifest.fingerprint,
            "num_nodes": manifest.num_nodes,
            "events": {split: len(manifest.split(split)) for split in ("train", "val", "test")},
        },
        "init_from": job.origin
        and {key: vars(job.origin)[key] for key in ("run", "weights", "trained_until")},
        "workers": replica.group.size,
        "device": replica.group.device.type,
        "step": replica.step_forms(),
        "config": dataclasses.asdict(job.config),
        "versions": versions,
    }


def store(run: Folder, replica: Replica, best_trained: str | None, summary: dict[str, Any]) -> None:
    """`results.json` comes last: a run that has it is complete. `best_trained` is copied, if it is given."""
    model = run / MODEL
    with writing_to(run):
        if best_trained is not None:
            with (
                run.filesystem.open_input_file(best_trained) as source,
                model.writing(TRAINED, large=True) as file,
            ):
                shutil.copyfileobj(source, file, 1 << 24)
        with model.writing(NODES) as file:
            pq.write_table(replica.shards.nodes(), file, write_page_checksum=True)
        pairs.write(model, pairs.of_stream(replica.shards))
        run.write_json(RESULTS, summary)
