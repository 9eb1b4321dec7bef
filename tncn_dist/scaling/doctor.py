"""`tncn doctor`: the probe, and then a short run of one worker against all, eager against captured."""

import contextlib
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from data_prep import synthetic
from data_prep.tgb_data import prepare_dataset
from tncn_dist.config.fields import Config, Resources
from tncn_dist.config.loading import CONFIGS, load_config, with_settings
from tncn_dist.data.manifest import Manifest
from tncn_dist.data.storage import Folder
from tncn_dist.driver import launch, probe
from tncn_dist.driver.jobs import EVENTS_A_GPU
from tncn_dist.engine.group import Group
from tncn_dist.engine.messages import Channel, note
from tncn_dist.errors import RunError, UserError
from tncn_dist.runs.display import Display
from tncn_dist.runs.folder import Job
from tncn_dist.scaling import output, trials
from tncn_dist.scaling.trials import LOSS_TOLERANCE, MRR_TOLERANCE, Row, Trial, Workload

#: Both are static steps. The second is also fused, if the config and the machine allow that.
FORMS = (
    {"engine.shapes": "fixed", "engine.capture": False, "engine.compile": False},
    {"engine.shapes": "fixed", "engine.capture": True},
)
LARGEST_BATCH = 25_600
EVENTS_A_NODE = 20


def run(resources: Resources, settings: Mapping[str, Any], steps: int | None, place: Folder) -> None:
    """Print the findings. `place` is a folder that all workers see, and is left as it was."""
    if not resources.workers:
        raise UserError("say which workers to check: --gpus N, or --workers N for CPU workers")
    steps = (100 if resources.use_gpu else 10) if steps is None else steps
    if steps < 0:
        raise UserError(f"--steps is {steps}: it must be 0 or more")
    config, display = _config(resources, settings), Display()
    counts, size = sorted({1, resources.workers}), config.train.batch_size
    workload = Workload((size,), 0, steps * size)
    trials.check_request(config, replace(workload, train_events=size), counts)
    launch.check_extras(config, resources)

    with launch.cluster(resources):
        probe.probe(resources, display)
        print("The probe found no fault.", flush=True)
        if not steps:
            return
        with launch.scratch_in(place) as scratch, contextlib.closing(display):
            manifest = _write_stream(scratch / "shards", (steps + workload.warm_batches + 1) * size)
            stream = f"{manifest.num_events:,} synthetic events"
            display.show(note(f"timing {config.model.name} at batch {size:,}, on {stream}"))
            job, rows = Job((scratch / "shards").uri, scratch.uri, config), []
            for count, some in trials.plan_trials(manifest, config, workload, counts).items():
                task, these = partial(_measure_forms, some), replace(resources, workers=count)
                rows += launch.launch(task, job, these, partial(trials.show, display), scratch)
    print(*table(rows), "", *findings(rows), sep="\n")
    if faults := disagreements(rows):
        raise RunError(f"the results differ from those of one worker's eager step: {'; '.join(faults)}")


def _config(resources: Resources, settings: Mapping[str, Any]) -> Config:
    """Comment's, with a batch that keeps the workers busy. A CPU gets short steps."""
    each = EVENTS_A_GPU if resources.use_gpu else 200
    defaults = {"train.batch_size": min(each * resources.workers, LARGEST_BATCH), "faults.max_restarts": 0}
    defaults |= {} if resources.use_gpu else {"engine.eval_batches": 2}
    return load_config([CONFIGS / "comment.yaml"], defaults | dict(settings))


def _write_stream(shards: Folder, train_events: int) -> Manifest:
    events = max(int(train_events / 0.68), 1000)  # the training split is about 70% of it
    shape = replace(synthetic.SHAPES["comment"].resized(events), nodes=events // EVENTS_A_NODE)
    with tempfile.TemporaryDirectory(prefix="tncn-doctor-") as root:
        synthetic.generate("comment", root, shape)
        return prepare_dataset("comment", shards.uri, root, negatives=20)


def _measure_forms(some: Sequence[Trial], job: Job, group: Group, channel: Channel) -> list[Row]:
    """What every worker runs."""
    jobs = (replace(job, config=with_settings(job.config, form)) for form in FORMS)
    return [row for one in jobs for row in trials.measure(some, one, group, channel)]


def _series(rows: Sequence[Row]) -> Iterator[tuple[str, str, list[Row]]]:
    """The name, the outcome's key, and the rows: one worker eager, then captured, and then all workers."""
    yield "training", "loss", [row for row in rows if "loss" in row]
    yield "evaluation", "mrr", [row for row in rows if "mrr" in row]


def _speedup(row: Row, base: Row) -> str:
    return f"{row['events_per_second'] / base['events_per_second']:.2f}"


def table(rows: Sequence[Row]) -> list[str]:
    cells = [("Test", "Workers", "Step", "Events/s", "Speed-up", "Loss or MRR")]
    for name, outcome, some in _series(rows):
        for row in some:
            figures = f"{row['events_per_second']:,.0f}", _speedup(row, some[0]), f"{row[outcome]:.5f}"
            cells.append((name, str(row["workers"]), row["step"], *figures))
    return output.markdown(cells)


def findings(rows: Sequence[Row]) -> Iterator[str]:
    for name, _, some in _series(rows):
        eager, captured = some[-2:]
        gains = [f"the {captured['step']} step is {_speedup(captured, eager)} times as fast as the eager one"]
        if "captured" not in captured["step"]:
            gains = ["the step could not be captured, so runs will be slower than they could be"]
        if captured["workers"] > 1:
            gains.append(
                f"{captured['workers']} workers are {_speedup(captured, some[1])} times as fast as one"
            )
        yield f"In {name}, {', and '.join(gains)}."
    if not disagreements(rows):
        yield f"All agree: losses within {LOSS_TOLERANCE:.1%}, and MRR within {MRR_TOLERANCE}."


def disagreements(rows: Sequence[Row]) -> list[str]:
    faults = []
    for name, outcome, (base, *others) in _series(rows):
        limit = LOSS_TOLERANCE * base[outcome] if outcome == "loss" else MRR_TOLERANCE
        faults += [
            f"{name} on {row['workers']} with the {row['step']} step"
            for row in others
            if not abs(row[outcome] - base[outcome]) <= limit
        ]
    return faults
