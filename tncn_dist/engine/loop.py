"""What every worker runs: epochs with validation, then the test of the best one."""

from collections.abc import Sequence
from contextlib import closing
from functools import partial
from typing import Any

from tncn_dist.config.fields import Config
from tncn_dist.data.shards import Shards
from tncn_dist.data.storage import Folder
from tncn_dist.engine import results
from tncn_dist.engine.all_nodes import AllNodeRanking
from tncn_dist.engine.baselines import ready_rules
from tncn_dist.engine.checkpoints import Checkpoints, snapshot_name
from tncn_dist.engine.evaluation import Evaluator
from tncn_dist.engine.group import Group
from tncn_dist.engine.initial_weights import take_over
from tncn_dist.engine.messages import Channel, note, warning
from tncn_dist.engine.monitor import Monitor
from tncn_dist.engine.position import Position
from tncn_dist.engine.replica import Replica
from tncn_dist.errors import UserError
from tncn_dist.runs.folder import FINAL, INITIAL, MODEL, TRAINED, Job
from tncn_dist.runs.pairs import fit_pair_table
from tncn_dist.runs.tensor_file import TensorFile
from tncn_dist.runs.weights import Weights


def train(job: Job, group: Group, channel: Channel) -> dict[str, Any]:
    """Train from the folder's newest checkpoint, if it has one, and store the results."""
    with (
        _replica(job, group, channel, for_training=True) as replica,
        closing(Checkpoints(Folder.at(job.out), replica, channel)) as checkpoints,
    ):
        return _train(job, replica, checkpoints, channel)


def _replica(job: Job, group: Group, channel: Channel, for_training: bool) -> closing[Replica]:
    shards = Shards(job.data, job.config.model, job.origin.scales if job.origin else None)
    if job.replay is not None:
        shards.evaluate_from(job.replay.first_scored)
    say = (lambda text: channel.emit(warning(text))), (lambda text: channel.emit(note(text)))
    return closing(Replica(shards, job.config, group, for_training, *say))


def _train(job: Job, replica: Replica, checkpoints: Checkpoints, channel: Channel) -> dict[str, Any]:
    run, config, at = checkpoints.run, replica.config, checkpoints.restore()
    if job.origin is not None and at == Position():
        take_over(replica, Weights.read(run / MODEL, INITIAL))
    monitor, manifest = Monitor(replica, at, channel), replica.shards.manifest
    if replica.group.device.type == "cuda" and manifest.split("val"):
        replica.training.look_ahead()

    is_best = False  # whether the replica is as the best epoch left it
    while at.phase != "test" and not (at.between_epochs and at.has_trained_enough(config.train)):
        if at.phase == "train":
            at.trained = train_pass(monitor, checkpoints)
            checkpoints.save_snapshot(checkpoints.folder, snapshot_name(at.epoch, "trained"))
            at.enter("val")
        val = evaluation_pass(monitor, checkpoints) if manifest.split("val") else None
        record = {
            **at.trained,
            "val_seconds": at.costs.get("seconds", 0.0),
            "val_costs": at.costs,
            "val": val,
        }
        is_best = at.finish_epoch(record, config.eval.metric)
        if is_best:
            checkpoints.save_snapshot(checkpoints.folder, snapshot_name(at.best_epoch, "validated"))
        channel.emit({"event": "epoch", "best": is_best, **record})
        monitor.saving(partial(checkpoints.save, at))

    if at.phase != "test":  # from the best weights, and the history that they had built
        if not is_best:
            checkpoints.load_snapshot(snapshot_name(at.best_epoch, "validated"))
        at.enter("test")
    test = None
    if manifest.split("test") and config.eval.test:
        test = evaluation_pass(monitor, checkpoints)
    elif manifest.split("test"):  # prediction still starts from the end of the stream
        unscored_pass(monitor)

    checkpoints.save_snapshot(run / MODEL, FINAL, wait=True)
    summary = results.summarise(job, replica, at, test)
    trained = snapshot_name(at.best_epoch, "trained")
    is_mixed = bool(replica.unvalidated()) and at.best_epoch < len(at.epochs)
    if is_mixed:  # no stored snapshot has the best epoch's weights beside the last one's head
        checkpoints.load_snapshot(trained)
        checkpoints.save_snapshot(run / MODEL, TRAINED, wait=True)
    if replica.group.rank == 0:
        results.store(run, replica, None if is_mixed else checkpoints.folder.file(trained), summary)
        checkpoints.finish(at)
    return summary


def train_pass(monitor: Monitor, checkpoints: Checkpoints) -> dict[str, Any]:
    replica, at = monitor.replica, monitor.at
    trainer, size = replica.trainer, replica.config.train.batch_size
    if trainer is not None and not at.batches:
        replica.history.reset()
    batches = replica.training.batches(size, at.batches)
    for events in monitor.watch(batches, size, 1, partial(checkpoints.save, at)):
        if len(events) and trainer is not None:
            monitor.add_loss(trainer.step(events, at.epoch, at.steps))
            at.steps += 1
        elif len(events):
            replica.history.add(events)
        at.events += len(events)
    if not at.events:
        raise UserError("train.holdout leaves no event to train on: lower it")
    if trainer is not None:
        replica.model.finish_epoch(replica.history)
    loss = None if trainer is None else monitor.mean_loss()
    return {"epoch": at.epoch, "loss": loss, "train_seconds": at.costs["seconds"], "train_costs": at.costs}


def evaluation_pass(monitor: Monitor, checkpoints: Checkpoints | None) -> dict[str, Any]:
    replica, at = monitor.replica, monitor.at
    evaluator = replica.evaluator(at.phase)
    if checkpoints is not None and at.batches:
        checkpoints.restore_evaluator(evaluator)
    save = None if checkpoints is None else partial(checkpoints.save, at, evaluator)
    batches, size = evaluator.batches(skip=at.batches), replica.config.eval.batch_size
    for events, negatives in monitor.watch(batches, size, Evaluator.SUMS, save, evaluator.batches_a_step):
        outcome = evaluator.step(events, negatives)
        if outcome is not None:
            monitor.add(*outcome)
    return evaluator.result(at.sums)


def unscored_pass(monitor: Monitor, stage: str | None = None) -> None:
    """Add the rest of the phase's split to the history, as an evaluation would."""
    replica, at, size = monitor.replica, monitor.at, monitor.replica.config.eval.batch_size
    rest = replica.shards.manifest.split(at.phase)[at.batches * size :]
    add = replica.history.add if replica.scoring is None else replica.scoring.add
    stride = 1 if replica.scoring is None else replica.scoring.batches
    replica.model.eval(), replica.history.eval()
    steps = replica.shards.events(rest, size * stride)
    for events in monitor.watch(steps, size, Evaluator.SUMS, None, stride, stage):
        add(events)


def evaluate(job: Job, group: Group, channel: Channel) -> dict[str, Any]:
    """Validate and test a finished run: from the state that its best epoch left, or on a longer stream."""
    figures = results.protocol_of(job.config) | {"val": None, "test": None}
    with _replica(job, group, channel, for_training=False) as replica:
        wanted, shards = ("val", "test") if job.config.eval.test else ("val",), replica.shards
        splits = [split for split in wanted if shards.manifest.split(split)]
        figures |= evaluation_passes(_before_validation(job, replica, channel), splits)
        if job.sample is None:
            return figures
        replica.forms.close()  # the ranking needs the graph's memory
        ranking = AllNodeRanking(_before_validation(job, replica, channel), job.sample)
        figures["all_nodes"] = {"val": None, "test": None} | {split: ranking.rank(split) for split in splits}
    del replica, ranking  # the rules' tables need their room
    return figures | {"baselines": evaluate_rules(shards, job.config, splits, group, channel)}


def evaluate_rules(
    shards: Shards, config: Config, splits: Sequence[str], group: Group, channel: Channel
) -> dict[str, dict[str, Any]]:
    """The untrained rules' figures under the config's terms, by rule and then by split."""
    figures = {}
    for name, replica in ready_rules(shards, config, group):
        channel.emit(note(f"baseline on {shards.manifest.name}: {name}"))
        figures[name] = evaluation_passes(Monitor(replica, Position(epoch=0), channel), splits)
    return figures


def evaluation_passes(monitor: Monitor, splits: Sequence[str]) -> dict[str, Any]:
    figures = {}
    for split in splits:
        monitor.at.enter(split)
        figures[split] = evaluation_pass(monitor, None)
    return figures


def _before_validation(job: Job, replica: Replica, channel: Channel) -> Monitor:
    """Give the replica the run's weights, and the history up to the first event to be scored."""
    monitor = Monitor(replica, Position(epoch=0), channel)
    if job.replay is None:
        file = TensorFile(Folder.at(job.out) / MODEL, TRAINED)
        fit_pair_table(replica.history, file)
        file.read_into(replica.snapshot())
    else:
        take_over(replica, job.replay.weights)
        replica.history.reset()
        unscored_pass(monitor, "building the history")
    return monitor
