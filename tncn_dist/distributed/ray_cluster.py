"""Runs a function on Ray Train's workers. This is the one module that imports Ray."""

import contextlib
import logging
import os
import secrets
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from pathlib import Path
from typing import Any
from unittest import mock

import ray
import ray.train
import ray.train.torch
import torch
from ray._private import ray_constants
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from tncn_dist.config import Resources
from tncn_dist.distributed.group import Group
from tncn_dist.errors import Interrupted, RunError, TncnError, UserError
from tncn_dist.runs.folder import CHECKPOINTS, Job
from tncn_dist.storage import Folder
from tncn_dist.training.channel import Listener, Record, Task
from tncn_dist.training.replica import tune_process

#: Allowance for Ray to start, or restart, the workers.
START_SECONDS = 120.0
PACKAGE_ROOT = Path(__file__).resolve().parents[2]


@contextlib.contextmanager
def connect(resources: Resources) -> Iterator[None]:
    """Join the cluster that this job was submitted to, or start one here; then check that the workers fit."""
    with contextlib.ExitStack() as stack:
        if not ray.is_initialized():
            variables = {}
            if Path.cwd() != PACKAGE_ROOT and (PACKAGE_ROOT / "pyproject.toml").exists():  # a bare checkout
                variables["PYTHONPATH"] = os.pathsep.join(
                    filter(None, [str(PACKAGE_ROOT), os.getenv("PYTHONPATH")])
                )
            stack.enter_context(
                _joined(variables) if os.getenv("RAY_ADDRESS") else _local(resources, variables)
            )
        _reserve(resources)
        yield


def _init(variables: dict[str, str], **options: Any) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        runtime_env = {"env_vars": variables} if variables else None
        ray.init(logging_level=logging.ERROR, log_to_driver=False, runtime_env=runtime_env, **options)
    logging.getLogger("ray.train").setLevel(logging.ERROR)


@contextlib.contextmanager
def _joined(variables: dict[str, str]) -> Iterator[None]:
    try:
        _init({} if "RAY_JOB_CONFIG_JSON_ENV_VAR" in os.environ else variables)
    except (ConnectionError, ValueError, ray.exceptions.RayError) as error:
        raise UserError(
            f"cannot join the Ray cluster at RAY_ADDRESS={os.environ['RAY_ADDRESS']}: {error}"
        ) from None
    try:
        yield
    finally:
        ray.shutdown()


@contextlib.contextmanager
def _local(resources: Resources, variables: dict[str, str]) -> Iterator[None]:
    """A cluster on loopback, with a token of its own, that contacts nothing else.

    Ray's head asks the cloud metadata addresses where it runs, even with usage statistics off, unless
    it finds ~/ray_bootstrap_config.yaml. So it starts with a home that has one; workers get the real home.
    """
    if resources.use_gpu and torch.cuda.device_count() < resources.workers:
        raise UserError(
            f"--gpus {resources.workers} asks for more than the {torch.cuda.device_count()} GPUs that PyTorch "
            f"{torch.__version__} finds on this machine: submit to a cluster with `ray job submit`, or use "
            "--workers N for CPU workers"
        )
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    settings = {
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on any system, this keeps Ray on 127.0.0.1
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": _TOKEN,
        "GLOO_SOCKET_IFNAME": loopback,
        "NCCL_SOCKET_IFNAME": loopback,
    }
    with (
        tempfile.TemporaryDirectory(prefix="tncn-ray-") as home,
        mock.patch.dict(os.environ, settings),
        mock.patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False),
    ):
        Path(home, "ray_bootstrap_config.yaml").write_text("{}\n")
        variables = {**variables, "HOME": str(Path.home())}
        user_site = {"PYTHONUSERBASE": os.getenv("PYTHONUSERBASE") or str(Path.home() / ".local")}
        try:
            with mock.patch.dict(os.environ, {"HOME": home, **user_site}):
                _init(variables, address="local", include_dashboard=False, object_store_memory=256 << 20)
            yield
        finally:
            ray.shutdown()


_TOKEN = secrets.token_hex(32)  # Ray reads its token once in a process, so every local cluster shares this


def worker_bundle(resources: Resources, node_cpus: list[float]) -> dict[str, float]:
    """What one worker reserves. With more workers than cores, they share cores unless told to wait."""
    cpus = float(resources.threads or 1)
    while (
        not resources.wait_seconds and cpus > 0.01 and sum(n // cpus for n in node_cpus) < resources.workers
    ):
        cpus = cpus - 1 if cpus > 1 else cpus / 2
    return {"CPU": cpus, **({"GPU": 1.0} if resources.use_gpu else {})}


def _bundle(resources: Resources) -> dict[str, float]:
    nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
    return worker_bundle(resources, [n.get("CPU", 0) for n in nodes if n.get("GPU") or not resources.use_gpu])


def _reserve(resources: Resources) -> None:
    """Place the workers once on trial. An autoscaler sees the trial as demand."""
    kind = "GPU" if resources.use_gpu else "CPU"
    if (
        resources.wait_seconds
        or ray.cluster_resources().get("GPU", 0) >= resources.workers * resources.use_gpu
    ):
        trial = ray.util.placement_group([_bundle(resources)] * resources.workers)
        placed = trial.wait(max(resources.wait_seconds, 10))
        ray.util.remove_placement_group(trial)
        if placed:
            return
    total, free = ray.cluster_resources().get(kind, 0), ray.available_resources().get(kind, 0)
    waited = f" after {resources.wait_seconds:g} s" if resources.wait_seconds else ""
    raise UserError(
        f"the cluster cannot supply {resources.workers} {kind} workers{waited}: it has {total:g} {kind}s, "
        f"{free:g} of them free. Ask for fewer, or give an autoscaler time with --wait SECONDS"
    )


class _Mailbox:
    """Carries records and the outcome from the workers to the driver, and a request to stop back."""

    def __init__(self) -> None:
        self.records: list[Record] = []
        self.outcome: Any = None
        self.stopping = False

    def post(self, record: Record) -> None:
        self.records.append(record)

    def conclude(self, outcome: Any) -> None:
        self.outcome = outcome if self.outcome is None else self.outcome

    def status(self) -> tuple[bool, bool]:
        return self.stopping, self.outcome is not None

    def collect(self, stopping: bool) -> tuple[list[Record], Any]:
        records, self.records, self.stopping = self.records, [], stopping
        return records, self.outcome


class _RayChannel:
    def __init__(self, mailbox: Any, rank: int) -> None:
        self.mailbox, self.rank = mailbox, rank

    def emit(self, record: Record) -> None:
        if self.rank == 0:
            self.mailbox.post.remote(record)

    def stop_requested(self) -> bool:
        return self.rank == 0 and ray.get(self.mailbox.status.remote())[0]

    def checkpointed(self, folder: Folder) -> None:
        checkpoint = ray.train.Checkpoint(folder.path, folder.filesystem) if self.rank == 0 else None
        ray.train.report({}, checkpoint, checkpoint_upload_mode=ray.train.CheckpointUploadMode.NO_UPLOAD)


def _work(order: dict[str, Any]) -> None:
    """A named error is the run's outcome. Any other goes to Ray, which restarts all workers."""
    mailbox, group = order["mailbox"], Group.current(ray.train.torch.get_device())
    if group.first_workers(ray.get(mailbox.status.remote())[1]):
        return
    tune_process(order["threads"] or 1)
    channel = _RayChannel(mailbox, group.rank)
    channel.emit({"event": "start", "workers": group.size})
    try:
        result = order["task"](order["job"], group, channel)
        if group.rank == 0:
            ray.get(mailbox.conclude.remote(result))
    except TncnError as error:
        ray.get(mailbox.conclude.remote(error))
    except torch.OutOfMemoryError as error:
        ray.get(mailbox.conclude.remote(RunError(f"worker {group.rank} is out of GPU memory: {error}")))
    except Exception as error:
        ray.get(mailbox.post.remote({"event": "warning", "message": f"{type(error).__name__}: {error}"}))
        raise


def run(
    task: Task, job: Job, resources: Resources, listener: Listener, stop: threading.Event, storage: Folder
) -> Any:
    """Run the task on every worker, and return worker 0's result. Ray keeps its own files in `storage`."""
    here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)
    mailbox: Any = ray.remote(num_cpus=0, scheduling_strategy=here)(_Mailbox).remote()
    faults = job.config.faults
    # Ray's list of checkpoints from an earlier launch names some that have been pruned since.
    if (storage / CHECKPOINTS).has("checkpoint_manager_snapshot.json"):
        storage.filesystem.delete_file((storage / CHECKPOINTS).file("checkpoint_manager_snapshot.json"))
    trainer = ray.train.torch.TorchTrainer(
        _work,
        train_loop_config={"task": task, "job": job, "threads": resources.threads, "mailbox": mailbox},
        torch_config=ray.train.torch.TorchConfig(
            backend="nccl" if resources.use_gpu else "gloo", timeout_s=max(round(faults.timeout_seconds), 1)
        ),
        scaling_config=ray.train.ScalingConfig(
            num_workers=resources.workers, use_gpu=resources.use_gpu, resources_per_worker=_bundle(resources)
        ),
        run_config=ray.train.RunConfig(
            name=CHECKPOINTS,
            storage_path=storage.path,
            storage_filesystem=storage.filesystem,
            failure_config=ray.train.FailureConfig(max_failures=faults.max_restarts),
        ),
    )
    patience = 2 * faults.timeout_seconds + START_SECONDS + resources.wait_seconds
    # A worker that reports a checkpoint waits for the controller's next look at the one before.
    with mock.patch.dict(os.environ, {"RAY_TRAIN_HEALTH_CHECK_INTERVAL_S": "0.25", **os.environ}):
        return _follow(_in_background(trainer.fit), mailbox, listener, stop, patience)


def _in_background(function: Callable[[], Any]) -> Future[Any]:
    """Off the main thread, `fit` leaves the signal handlers alone."""
    future: Future[Any] = Future()

    def call() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=call, daemon=True).start()
    return future


def _follow(
    fit: Future[Any], mailbox: Any, listener: Listener, stop: threading.Event, patience: float
) -> Any:
    heard, starts = time.monotonic(), 0
    while True:
        ended = fit.done()
        records, outcome = ray.get(mailbox.collect.remote(stop.is_set()))
        for record in records:
            heard = time.monotonic()
            starts += record["event"] == "start"
            if record["event"] == "start" and starts > 1:
                listener(
                    {"event": "warning", "message": "a worker died or hung, and Ray has restarted them all"}
                )
            listener(record)
        if outcome is not None:
            with contextlib.suppress(TimeoutError):  # let Ray wind the workers down
                fit.exception(timeout=15)
            if isinstance(outcome, TncnError):
                raise outcome
            return outcome
        if ended:
            raise RunError(f"the workers failed, and the last checkpoint is intact: {fit.exception()}")
        if stop.is_set() and not starts:
            raise Interrupted("before the workers had started")
        if time.monotonic() - heard > patience:
            raise RunError(
                f"no worker has been heard for {patience:g} s: a node may be lost, with no other to take its "
                "place. The last checkpoint is intact; continue with --resume, on fewer workers if need be"
            )
        time.sleep(0.2)
