"""The driver's side of training: folders, logs and the launch."""

import contextlib
from collections.abc import Iterator
from typing import Any

from tncn_dist.config.fields import RULES, Config, Resources
from tncn_dist.data.manifest import Manifest
from tncn_dist.data.storage import Folder
from tncn_dist.driver import launch
from tncn_dist.driver.warm_start import WarmStart
from tncn_dist.engine import loop
from tncn_dist.engine.messages import Record, note, warning
from tncn_dist.runs import folder as run_folder
from tncn_dist.runs import resumption
from tncn_dist.runs.display import Display
from tncn_dist.runs.folder import Job, StoredRun
from tncn_dist.runs.journal import Journal

#: With fewer events a step than this, a GPU mostly waits.
EVENTS_A_GPU = 1600
#: A large batch that leaves fewer steps an epoch costs accuracy.
FEWEST_STEPS = 10


def train_once(
    data: Folder,
    out: Folder,
    config: Config,
    resources: Resources,
    resume: bool,
    display: Display,
    start: WarmStart | None = None,
) -> dict[str, Any]:
    job, manifest = Job(data.uri, out.uri, config, start.origin if start else None), Manifest.load(data)
    with run_folder.locked(out):
        if resumption.claim(job, manifest, resume):
            if start is not None:
                start.keep_in(out)
            with (
                Journal(out, lambda text: display.show(warning(text))) as journal,
                contextlib.closing(display),
            ):

                def listen(record: Record) -> None:
                    if record.get("phase") == "test" and not config.eval.test:
                        record = {**record, "unscored": True}
                    display.show(record)
                    journal.write(record)

                for record in (*_opening(job, manifest, resources), *(start.notes if start else ())):
                    listen(record)
                results = launch.launch(loop.train, job, resources, listen, out)
                listen({"event": "finish", **{key: results[key] for key in ("best_epoch", "val", "test")}})
        else:
            display.show(note(f"{out} has already finished"))
        return {**StoredRun.open(out.uri).results(), "run": out.uri}


def _opening(job: Job, manifest: Manifest, resources: Resources) -> Iterator[Record]:
    config, workers = job.config, resources.workers
    where = f"{workers} {'GPU' if resources.use_gpu else 'CPU'} worker{'s' * (workers > 1)}"
    yield note(
        f"{config.model.name} on {manifest.name} ({manifest.num_events:,} events, "
        f"{manifest.num_nodes:,} nodes), batch {config.train.batch_size:,}, seed {config.seed}, "
        f"{where if workers else 'on the CPU in this process'}\nwriting to {job.out}"
    )
    uses_stored = config.eval.metric == "mrr" and not config.eval.uniform_negatives
    if not manifest.split("val"):
        yield note("the shards have no validation split, so every epoch runs and the last one is the model")
        if config.train.holdout and not manifest.split("test"):
            yield warning("train.holdout cannot take effect, because there are no validation or test events")
    elif uses_stored and manifest.summary.get("negatives", {}).get("fewest") == 0:
        yield warning("some events have no negatives, and any model ranks them first: the MRR is inflated")
    train = config.train
    if config.model.name in RULES:
        return
    if idle := [key for key in ("rank_among", "historical_lag") if getattr(train, key)]:
        keys = " and ".join(f"train.{key}" for key in idle)
        if not train.historical_negatives:
            yield warning(f"{keys} cannot take effect, because train.historical_negatives is 0")
        elif train.rank_among and train.loss != "softmax":
            yield warning("train.rank_among cannot take effect, because train.loss is not softmax")
    steps = -(-manifest.train_end // train.batch_size)
    if train.batch_size > EVENTS_A_GPU and steps < FEWEST_STEPS:
        yield warning(f"an epoch has too few steps to learn well ({steps}): lower --batch-size")
    share = train.batch_size // max(workers, 1)
    if resources.use_gpu and workers > 1 and share < EVENTS_A_GPU:
        yield warning(
            f"each GPU gets {share:,} events a step, and needs about {EVENTS_A_GPU:,} to be kept busy: "
            "see --batch-size in docs/clusters.md"
        )
