"""The driver's side of `tncn evaluate`: which stream, which of its events, and the launch."""

import contextlib
import re
import tempfile
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from data_prep.edgelist.model_times import format_time
from data_prep.edgelist.options import ReadOptions, read_options
from tncn_dist.config.fields import Config, Resources
from tncn_dist.config.loading import reopened
from tncn_dist.data.manifest import MANIFEST, Manifest
from tncn_dist.data.shards import Shards
from tncn_dist.data.storage import Folder, PathLike
from tncn_dist.driver import launch, longer_stream, paths, probe
from tncn_dist.driver.trained_run import TrainedRun
from tncn_dist.engine import loop
from tncn_dist.engine.messages import Listener, warning
from tncn_dist.errors import TncnError, UserError
from tncn_dist.runs import rankings
from tncn_dist.runs.display import Display
from tncn_dist.runs.folder import Job, StoredRun, writing_to
from tncn_dist.runs.origin import Replay
from tncn_dist.runs.rankings import USUAL_QUERIES, Ranking, Sample
from tncn_dist.runs.weights import weights_checksum

#: What `evaluate` may do differently from the run that it repeats.
EVALUATION_KEYS = ("protocol", "eval.", "engine.", "faults.", "model.cn_backend")


@dataclass(frozen=True)
class Request:
    data: PathLike | None = None  #: The run's shards, or those of a longer stream.
    events: Any = None  #: A file or table of newer events.
    reading: Mapping[str, Any] = field(default_factory=dict)  #: How to read them.
    settings: Mapping[str, Any] = field(default_factory=dict)
    sample: Sample | None = None  #: The queries of a ranking among all nodes, if one is wanted.


def evaluate(run: PathLike, request: Request, resources: Resources, display: Display) -> dict[str, Any]:
    if read_options(request.reading) != ReadOptions() and request.events is None:
        raise UserError("the flags for reading a file go with --events")
    earlier = TrainedRun(run)
    config = _config(earlier.stored, request.settings)
    launch.check_extras(config, resources)

    with contextlib.ExitStack() as stack:
        scratch = stack.enter_context(launch.scratch_in(earlier.folder))
        stack.enter_context(contextlib.closing(display))
        # Ray's workers all reach the run's folder. Without them it need not be writable.
        spare = (
            scratch if resources.workers else Folder.at(stack.enter_context(tempfile.TemporaryDirectory()))
        )
        job, is_resplit = _job(earlier, config, request, spare / "shards", display.show)
        job = replace(job, sample=request.sample)
        with launch.cluster(resources):
            if resources.use_gpu:
                probe.probe(resources, display)
            figures = dict(launch.launch(loop.evaluate, job, resources, display.show, scratch))
        if job.replay is not None:
            figures["scored"] = _scored(job, figures)
        if is_resplit:  # its events were the validation split of the rewritten shards
            by_split = [
                figures,
                figures["scored"],
                figures.get("all_nodes"),
                *figures.get("baselines", {}).values(),
            ]
            for part in filter(None, by_split):
                part["val"], part["test"] = None, part["val"]
        if job.sample is not None:
            figures["all_nodes"] = _keep_ranking(earlier, job, figures, display.show)
    return figures


def sample_of(all_nodes: bool, queries: int | str | None, seed: int | None) -> Sample | None:
    if not all_nodes:
        if queries is not None or seed is not None:
            raise UserError("--queries and --query-seed go with --all-nodes")
        return None
    count, drawn = str(USUAL_QUERIES if queries is None else queries), str(seed or 0)
    if not re.fullmatch("all|[1-9][0-9]*", count):
        raise UserError(f"--queries is {queries!r}: it must be a whole number above 0, or all")
    if not re.fullmatch("[0-9]+", drawn):
        raise UserError(f"--query-seed is {seed!r}: it must be a whole number of 0 or more")
    return Sample(None if count == "all" else int(count), int(drawn))


def _keep_ranking(earlier: TrainedRun, job: Job, figures: Mapping[str, Any], say: Listener) -> Ranking:
    """The ranking with its terms. If it cannot be stored, the caller still gets it."""
    assert job.sample is not None
    manifest = Manifest.load(Folder.at(job.data))
    ranking = {
        "data": {"name": manifest.name, "fingerprint": manifest.fingerprint},
        "weights": weights_checksum(earlier.file),
        "batch_size": job.config.eval.batch_size,
        "sample": asdict(job.sample),
        "scored": figures.get("scored"),
        **figures["all_nodes"],
    }
    try:
        with writing_to(earlier.folder / rankings.RANKINGS):
            rankings.store(earlier.folder, ranking)
    except TncnError as error:
        say(warning(f"the ranking is not stored with the run: {error}"))
    return ranking


def _config(stored: StoredRun, settings: Mapping[str, Any]) -> Config:
    config = reopened(stored.config, {"eval.test": True, **settings, "engine.strategy": "ddp"})
    if fixed := [key for key in stored.differences(config) if not key.startswith(EVALUATION_KEYS)]:
        raise UserError(
            f"{fixed[0]} is fixed by training: evaluation can change `protocol` and the `eval.`, `engine.` "
            "and `faults.` keys"
        )
    return config


def _job(
    earlier: TrainedRun, config: Config, request: Request, spare: Folder, say: Listener
) -> tuple[Job, bool]:
    """Also returns whether the stream had to be written again, to `spare`."""
    stored, folder = earlier.stored, paths.input_folder(request.data or earlier.stored.data, MANIFEST)
    if request.events is not None:
        own = longer_stream.own_shards(earlier, folder if request.data else None)
        shards = longer_stream.write_with_events(earlier, own, request.events, request.reading, spare, say)
        return _on_longer_stream(earlier, config, shards, say), True

    manifest = Manifest.load(folder)
    if not request.data or manifest.fingerprint == stored.manifest.fingerprint:
        stored.refuse_saved_model()
        stored.check_data(manifest)  # shards that were replaced in place are never taken unasked
        if manifest.train_end == manifest.num_events:
            raise UserError(
                f"{stored.folder} was trained on all of its events, so none is left to evaluate on: give "
                "newer ones as --events FILE, or the shards of a longer stream as --data"
            )
        return Job(folder.uri, stored.folder.uri, config, stored.origin), False

    shards = Shards(folder.uri)
    longer_stream.check_continues(earlier, shards)
    if manifest.train_end < manifest.num_events and manifest.last_time > earlier.trained_until:
        return _on_longer_stream(earlier, config, shards, say), False
    return _on_longer_stream(
        earlier, config, longer_stream.write_later_part(earlier, shards, spare), say, True
    ), True


def _on_longer_stream(
    earlier: TrainedRun, config: Config, shards: Shards, say: Listener, val_is_test: bool = False
) -> Job:
    manifest, (origin, weights) = shards.manifest, earlier.handed_to(shards)
    later = range(manifest.train_end, manifest.num_events)
    first = later.start + shards.count_until(earlier.trained_until, later)
    if first >= manifest.val_end and not config.eval.test:
        raise UserError(
            f"{earlier.folder} was trained on the whole validation split of {manifest.name}, and eval.test "
            "is false, so no event is left to score"
        )
    if val_is_test or config.eval.test:
        for record in earlier.chose_epoch_on(shards, first if val_is_test else max(first, manifest.val_end)):
            say(record)
    config = replace(config, train=replace(config.train, holdout=0.0))
    return Job(shards.folder.uri, earlier.folder.uri, config, origin, Replay(weights, first))


def _scored(job: Job, figures: Mapping[str, Any]) -> dict[str, Any]:
    """Which events the figures are of."""
    assert job.replay is not None
    shards = Shards(job.data)
    shards.evaluate_from(job.replay.first_scored)
    manifest = shards.manifest
    scored: dict[str, Any] = {"data": manifest.name, "new_nodes": int((job.replay.weights.rows < 0).sum())}
    for split in ("val", "test"):
        scored[split] = None
        if figures[split]:
            span = manifest.split(split)
            first, last = (format_time(shards.time_of(event), manifest) for event in (span[0], span[-1]))
            scored[split] = {"events": len(span), "first_event": span[0], "from": first, "to": last}
    return scored
