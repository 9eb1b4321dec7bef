"""`--init-from`: a run that starts from the weights of an earlier one (docs/evaluating.md)."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

from tncn_dist.config.fields import RULES, Config
from tncn_dist.data.shards import Shards
from tncn_dist.data.storage import Folder, PathLike
from tncn_dist.driver import paths
from tncn_dist.driver.trained_run import TrainedRun
from tncn_dist.engine.messages import Record, note, warning
from tncn_dist.errors import DataError, UserError
from tncn_dist.runs.folder import INITIAL, MODEL, RUN, StoredRun
from tncn_dist.runs.origin import Origin
from tncn_dist.runs.weights import Weights

#: The model's settings that no weight depends on.
FREE_MODEL_KEYS = ("model.cn_backend", "model.dropout", "model.max_pairs")


@dataclass(frozen=True)
class WarmStart:
    origin: Origin
    weights: Weights
    notes: Sequence[Record] = ()  #: For the user.

    def keep_in(self, run: Folder) -> None:
        """The run's own copy, from which its workers start."""
        if not (run / MODEL).has(INITIAL):
            self.weights.write(run / MODEL, INITIAL)


def inherited_config(earlier: TrainedRun) -> Config:
    """What the new run defaults to. Where and how it executes is not inherited."""
    config, fresh = earlier.stored.config, Config()
    if config.model.name in RULES:
        raise UserError(
            f"{earlier.folder} is the rule {config.model.name}, which has no weights to start from"
        )
    evaluation = dataclasses.replace(config.eval, test=True)
    return dataclasses.replace(config, eval=evaluation, engine=fresh.engine, faults=fresh.faults)


def begin(earlier: TrainedRun, config: Config, data: Folder) -> WarmStart:
    """Refuses settings that the weights do not fit, and splits that they have been trained on."""
    refused = [
        f"{key} is {before!r} there and {now!r} here"
        for key, (before, now) in earlier.stored.differences(config).items()
        if key.startswith("model.") and key not in FREE_MODEL_KEYS
    ]
    if refused:
        raise UserError(f"the model's settings come from {earlier.folder}: {'; '.join(refused)}")
    shards = Shards(data.uri)
    origin, weights = earlier.handed_to(shards)
    new = int((weights.rows < 0).sum())
    notes = [note(f"starting from the weights of {earlier.folder}; {new:,} of the nodes are new to them")]
    if origin.trained_until is None:
        unrelated = f"{shards.manifest.name} shares no id with the stream of {earlier.folder}"
        return WarmStart(origin, weights, [*notes, warning(f"{unrelated}, so it counts as another stream")])
    _check_no_leak(earlier, shards, config)
    return WarmStart(origin, weights, notes + earlier.chose_epoch_on(shards, shards.manifest.val_end))


def resumed(runs: Sequence[StoredRun], data: Folder, named: PathLike | None) -> WarmStart | None:
    """The start that a run, or the seeds of one, were given. `named` is the command's `--init-from`."""
    origin, folder = runs[0].origin, runs[0].folder
    if origin is None:
        if named is not None:
            raise UserError(f"{folder} did not start from an earlier run: resume it without --init-from")
        return None
    if named is not None and origin.run not in _spellings(named):
        raise UserError(f"{folder} started from {origin.run}: resume it without --init-from, or with that")
    for run in runs:
        if (run.folder / MODEL).has(INITIAL):
            return WarmStart(origin, Weights.read(run.folder / MODEL, INITIAL))
    found, weights = TrainedRun(origin.run).handed_to(
        Shards(data.uri)
    )  # it was killed before it had its copy
    if found.weights != origin.weights:
        raise DataError(f"{folder / MODEL / INITIAL} is missing, and {origin.run} now has other weights")
    return WarmStart(origin, weights)


def _spellings(location: PathLike) -> set[str]:
    """The earlier run may have gone, and then it cannot be told which of these was meant."""
    return {paths.input_folder(location, RUN).uri, paths.output_folder(location).uri}


def _check_no_leak(earlier: TrainedRun, shards: Shards, config: Config) -> None:
    manifest, until = shards.manifest, earlier.trained_until
    if config.train.holdout:
        raise UserError(
            f"train.holdout cannot go with --init-from: {earlier.folder} may have been trained on the nodes "
            "that would be held out. Set train.holdout=0"
        )
    if leaked := shards.count_until(until, range(manifest.train_end, manifest.num_events)):
        raise UserError(
            f"{earlier.folder} was trained on events up to {earlier.shown(until)}, and {leaked:,} validation "
            f"or test events of {manifest.name} are no later, so their figures would be inflated: prepare it "
            "with a --val-from after that time, or with --val-fraction 0 --test-fraction 0"
        )
