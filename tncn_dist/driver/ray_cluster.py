"""Runs a function on Ray Train's workers. Only this module and `ray_probe` import Ray."""

import contextlib
import dataclasses
import json
import logging
import math
import os
import secrets
import socket
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import ray
import ray.train
import ray.train.torch
import torch
from ray._private import ray_constants  # nothing public keeps Ray on loopback, so its version is pinned
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from tncn_dist.config.fields import Resources
from tncn_dist.data.credentials import KEYRING
from tncn_dist.data.manifest import MANIFEST
from tncn_dist.data.storage import Folder
from tncn_dist.driver import devices
from tncn_dist.driver.ray_mailbox import Mailbox, Outcome
from tncn_dist.driver.signals import Stop
from tncn_dist.engine.group import Group, PeerError
from tncn_dist.engine.memory import naming_shortage
from tncn_dist.engine.messages import STILL_SAVING, Listener, Record, Task, note, warning
from tncn_dist.engine.replica import tune_process
from tncn_dist.engine.scheduling import calm_children
from tncn_dist.errors import Interrupted, RunError, TncnError, UserError
from tncn_dist.runs.folder import CHECKPOINTS, Job, writing_to

#: Allowance for Ray to start, or restart, the workers.
START_SECONDS = 120.0
#: Allowance for it to end them, once one has given the outcome.
WIND_DOWN_SECONDS = 15.0
#: Allowance for a cluster to place workers that it has room for.
PLACE_SECONDS = 10.0
#: With one of these set, the workers get it too, and all that they print goes to the job's log.
DEBUG_VARIABLES = ("NCCL_DEBUG", "NCCL_DEBUG_SUBSYS", "TORCH_CPP_LOG_LEVEL", "TORCH_DISTRIBUTED_DEBUG")
PACKAGE_ROOT = Path(__file__).resolve().parents[2]
_TOKEN = secrets.token_hex(32)  # Ray reads its token once in a process, so every local cluster shares this


@contextlib.contextmanager
def connect(resources: Resources, listener: Listener) -> Iterator[None]:
    """Join the cluster that this job was submitted to, or start one here; then check that the workers fit."""
    with contextlib.ExitStack() as stack:
        if not ray.is_initialized():
            stack.enter_context(_environment({"RAY_COLOR_PREFIX": "0"}))  # Ray colours even a job's log
            stack.enter_context(_joined() if os.getenv("RAY_ADDRESS") else _local(resources))
        # A worker that reports a checkpoint waits for the controller's next look at the one before.
        interval = "RAY_TRAIN_HEALTH_CHECK_INTERVAL_S"
        stack.enter_context(_environment({interval: os.getenv(interval, "0.25")}))
        _reserve(resources, listener)
        yield


@contextlib.contextmanager
def _environment(variables: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in variables}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def _init(variables: dict[str, str], **options: Any) -> None:
    """`variables` go to every process that Ray starts for this job, unless the job was given its own."""
    if (PACKAGE_ROOT / "pyproject.toml").exists():  # a checkout, which need not be installed
        paths = filter(None, [str(PACKAGE_ROOT), os.getenv("PYTHONPATH")])
        variables = {**variables, "PYTHONPATH": os.pathsep.join(paths)}
    debugging = {name: os.environ[name] for name in DEBUG_VARIABLES if os.getenv(name)}
    variables = {**variables, **debugging}
    submitted = json.loads(os.getenv("RAY_JOB_CONFIG_JSON_ENV_VAR") or "{}").get("runtime_env") or {}
    variables = {name: text for name, text in variables.items() if name not in submitted.get("env_vars", {})}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        runtime_env = {"env_vars": variables} if variables else None
        ray.init(
            logging_level=logging.ERROR, log_to_driver=bool(debugging), runtime_env=runtime_env, **options
        )
    logging.getLogger("ray.train").setLevel(logging.ERROR)


@contextlib.contextmanager
def _joined() -> Iterator[None]:
    try:
        _init({})
    except (ConnectionError, ValueError, ray.exceptions.RayError) as error:
        raise UserError(
            f"cannot join the Ray cluster at RAY_ADDRESS={os.environ['RAY_ADDRESS']}: {error}"
        ) from None
    try:
        yield
    finally:
        ray.shutdown()


@contextlib.contextmanager
def _local(resources: Resources) -> Iterator[None]:
    """A cluster on loopback, with a token of its own, that contacts nothing else.

    Ray's head asks the cloud metadata addresses where it runs, even with usage statistics off, unless
    it finds ~/ray_bootstrap_config.yaml. So it starts with a home that has one; workers get the real home.
    """
    if resources.use_gpu and (count := torch.cuda.device_count()) < resources.workers:
        why = "" if count else f": {devices.fault_of(devices.examine(torch.device('cuda', 0)))}"
        raise UserError(
            f"--gpus {resources.workers} asks for more than the {count} GPUs that PyTorch finds on this "
            f"machine{why}. To run elsewhere, submit to a cluster with `ray job submit`; for CPU workers, "
            "use --workers N"
        )
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    settings = {
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on any system, this keeps Ray on 127.0.0.1
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": _TOKEN,
        "RAY_TRAIN_ENABLE_PREEMPTION_WATCHER": "0",  # one process less: no node of this cluster is drained
        "GLOO_SOCKET_IFNAME": loopback,
        "NCCL_SOCKET_IFNAME": loopback,
    }
    real_home, was_clustered = str(Path.home()), ray_constants.ENABLE_RAY_CLUSTER
    user_site = os.getenv("PYTHONUSERBASE") or f"{real_home}/.local"
    with tempfile.TemporaryDirectory(prefix="tncn-ray-") as home, _environment(settings):
        Path(home, "ray_bootstrap_config.yaml").write_text("{}\n")
        ray_constants.ENABLE_RAY_CLUSTER = False  # this process read the variable when it imported Ray
        try:
            with _environment({"HOME": home, "PYTHONUSERBASE": user_site}), calm_children():
                options = {"include_dashboard": False, "object_store_memory": 256 << 20}
                try:
                    _init({"HOME": real_home}, address="local", **options)
                except Exception as error:
                    if type(error) is not Exception:  # Ray raises a bare one when its start takes too long
                        raise
                    raise RunError(
                        f"Ray did not start on this machine, which may be too busy ({last_line(error)}): "
                        "try again, or leave out --workers to train in this process"
                    ) from None
            yield
        finally:
            ray.shutdown()
            ray_constants.ENABLE_RAY_CLUSTER = was_clustered


def worker_bundle(resources: Resources, nodes: list[dict[str, float]]) -> dict[str, float]:
    """What one worker reserves. With more workers than cores, they share cores unless told to wait."""

    def room(cpus: float) -> float:
        limits = [node.get("GPU", 0) if resources.use_gpu else resources.workers for node in nodes]
        return sum(min(node.get("CPU", 0) // cpus, most) for node, most in zip(nodes, limits, strict=True))

    cpus = float(resources.threads or 1)
    while not resources.wait_seconds and cpus > 0.1 and room(cpus) < resources.workers:
        cpus = cpus - 1 if cpus > 1 else cpus / 2
    return {"CPU": cpus, **({"GPU": 1.0} if resources.use_gpu else {})}


def live_nodes() -> list[dict[str, float]]:
    """Each node's resources."""
    return [node["Resources"] for node in ray.nodes() if node["Alive"]] if ray.is_initialized() else []


def bundle_of(resources: Resources) -> dict[str, float]:
    everyone = dataclasses.replace(resources, workers=resources.workers * resources.side_by_side)
    return worker_bundle(everyone, live_nodes())


def _reserve(resources: Resources, listener: Listener) -> None:
    """Place the workers once on trial. An autoscaler sees the trial as demand."""
    kind, wait = "GPU" if resources.use_gpu else "CPU", resources.wait_seconds
    if wait or not resources.use_gpu or ray.cluster_resources().get("GPU", 0) >= resources.workers:
        trial = ray.util.placement_group([bundle_of(resources)] * resources.workers)
        try:
            if _placed(trial, PLACE_SECONDS):
                return
            if wait > PLACE_SECONDS:
                listener(note(f"waiting up to {wait:g} s for {resources.workers} {kind} workers"))
                if _placed(trial, wait - PLACE_SECONDS):
                    return
        finally:
            ray.util.remove_placement_group(trial)
    total, free = ray.cluster_resources().get(kind, 0), ray.available_resources().get(kind, 0)
    waited = f" within {wait:g} s" if wait else ""
    unseen = ". Ray counts the GPUs that `nvidia-smi` shows at `ray start`, so check the nodes' drivers"
    raise UserError(
        f"the cluster cannot supply {resources.workers} {kind} workers{waited}: it has {total:g} {kind}s, "
        f"{free:g} of them free. Ask for fewer, or give an autoscaler {'more ' * bool(wait)}time with "
        f"--wait SECONDS{unseen * (resources.use_gpu and not total)}"
    )


def _placed(trial: Any, seconds: float) -> bool:
    """Wait a second at a time, because Python handles no signal inside Ray's wait."""
    return any(trial.wait(1) for _ in range(math.ceil(seconds)))


class _RayChannel:
    def __init__(self, mailbox: Any, rank: int) -> None:
        self.mailbox, self.rank = mailbox, rank

    def emit(self, record: Record) -> None:
        if self.rank == 0:
            self.mailbox.post.remote(record)

    def stop_requested(self) -> bool:
        return self.rank == 0 and ray.get(self.mailbox.should_stop.remote())

    def checkpointed(self, folder: Folder) -> None:
        if folder.is_object_store:  # see `_ray_storage`
            return
        checkpoint = ray.train.Checkpoint(folder.path, folder.filesystem) if self.rank == 0 else None
        ray.train.report({}, checkpoint, checkpoint_upload_mode=ray.train.CheckpointUploadMode.NO_UPLOAD)


def _check_shared(group: Group, files: Mapping[str, str]) -> None:
    """Every worker must find each folder's file. Else it would read nothing, or write to a private disk."""
    found = [Folder.at(folder).has(name) for folder, name in files.items()]
    seen = group.gather(torch.tensor(found, dtype=torch.int64, device=group.device))
    for folder, column in zip(files, zip(*seen, strict=True), strict=True):
        if not all(column):
            raise not_shared(column.index(0), folder)


def not_shared(rank: int, folder: object) -> UserError:
    return UserError(
        f"worker {rank} runs on a node that does not see {folder}: on several nodes, --data and --out "
        "(or TNCN_HOME) must lie on a shared mount or be URIs"
    )


def _work(order: dict[str, Any]) -> None:
    """A named error is the run's outcome. Any other goes to Ray, which restarts all workers."""
    mailbox, resources = order["mailbox"], order["resources"]
    KEYRING.take_over(order["keyring"])
    group = Group.current(ray.train.torch.get_device() if resources.use_gpu else torch.device("cpu"))
    if group.from_rank_zero(int(ray.get(mailbox.is_concluded.remote()))):
        return
    tune_process(resources.threads or 1)
    channel = _RayChannel(mailbox, group.rank)
    try:
        _check_shared(group, order["shared"])
        channel.emit({"event": "start", "workers": group.size})
        with naming_shortage(f"worker {group.rank}"):
            outcome = Outcome(order["task"](order["job"], group, channel))
    except TncnError as error:
        outcome = Outcome(error=error)
    except Exception as error:
        where = f"worker {group.rank} on {socket.gethostname()}"
        cause = str(error) if isinstance(error, PeerError) else f"{where} failed: {error!r}"
        ray.get(mailbox.post.remote(warning(cause)))
        raise
    if group.rank == 0 or not isinstance(outcome.error, Interrupted | None):
        ray.get(mailbox.conclude.remote(outcome))


def run(task: Task, job: Job, resources: Resources, listener: Listener, stop: Stop, storage: Folder) -> Any:
    """Run the task on every worker, and return worker 0's result. All workers must see `storage`."""
    here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)
    mailbox: Any = ray.remote(Mailbox).options(num_cpus=0, scheduling_strategy=here).remote()
    faults, folder = job.config.faults, storage / CHECKPOINTS
    shared = {job.data: MANIFEST, folder.uri: _mark(folder)}
    order = {"task": task, "job": job, "resources": resources, "mailbox": mailbox, "shared": shared}
    patience = 2 * faults.timeout_seconds + START_SECONDS + resources.wait_seconds
    try:
        with _ray_storage(storage) as own:
            trainer = _trainer({**order, "keyring": KEYRING}, own)
            return _follow(_in_background(trainer.fit), mailbox, listener, stop, patience)
    except ray.exceptions.RayError as error:
        raise RunError(f"the Ray cluster has gone ({last_line(error)}): continue with --resume") from None
    finally:  # workers that outlive the driver's interest stop at their next meeting, or do not begin
        mailbox.conclude.remote(Outcome())


def _trainer(order: dict[str, Any], storage: Folder) -> ray.train.torch.TorchTrainer:
    resources, faults = order["resources"], order["job"].config.faults
    return ray.train.torch.TorchTrainer(
        _work,
        train_loop_config=order,
        torch_config=ray.train.torch.TorchConfig(
            backend="nccl" if resources.use_gpu else "gloo", timeout_s=max(round(faults.timeout_seconds), 1)
        ),
        scaling_config=ray.train.ScalingConfig(
            num_workers=resources.workers,
            use_gpu=resources.use_gpu,
            resources_per_worker=bundle_of(resources),
        ),
        run_config=ray.train.RunConfig(
            name=CHECKPOINTS,
            storage_path=storage.path,
            storage_filesystem=storage.filesystem,
            failure_config=ray.train.FailureConfig(max_failures=faults.max_restarts),
        ),
    )


@contextlib.contextmanager
def _ray_storage(storage: Folder) -> Iterator[Folder]:
    """Where Ray Train keeps its list of checkpoints, which no restart needs.

    It is kept off an object store. There Ray would ask for the whole bucket, which a role may be denied,
    and one failed request would end its controller.
    """
    if storage.is_object_store:
        with tempfile.TemporaryDirectory(prefix="tncn-train-", ignore_cleanup_errors=True) as local:
            yield Folder.at(local)
    else:
        yield storage


def _mark(folder: Folder) -> str:
    """Leave a file of a new name for the workers to find, and remove what an earlier launch left."""
    name = f".launch-{secrets.token_hex(4)}"
    with writing_to(folder):
        folder.create()
        for old in folder.names():
            # Ray's list of checkpoints names some that have been pruned since.
            if old.startswith(".launch-") or old == "checkpoint_manager_snapshot.json":
                folder.remove(old)
        folder.filesystem.open_output_stream(folder.file(name)).close()
    return name


def last_line(error: BaseException | None) -> str:
    """The cause, without the remote tracebacks that Ray puts before it."""
    return (str(error).strip() or repr(error)).splitlines()[-1].strip()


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


def _follow(fit: Future[Any], mailbox: Any, listener: Listener, stop: Stop, patience: float) -> Any:
    heard, starts, concluded, grace = time.monotonic(), 0, math.inf, WIND_DOWN_SECONDS
    while True:
        if stop.at_once:
            raise Interrupted("without saving")
        ended = fit.done()
        records, outcome = ray.get(mailbox.collect.remote(stop.is_set()), timeout=patience)
        for record in records:
            if record["event"] != "warning":  # a worker that reports a lost peer is not making progress
                heard = time.monotonic()
            starts += record["event"] == "start"
            if record["event"] == "start" and starts > 1:
                listener(warning("a worker died or hung, and Ray has restarted them all"))
            listener(record)
        if STILL_SAVING in records:
            grace = patience
        if outcome is not None:
            concluded = min(concluded, time.monotonic())
            if ended or time.monotonic() > concluded + grace:
                if outcome.error is not None:
                    raise outcome.error
                return outcome.result
        elif ended:
            what = "failed more often than faults.max_restarts allows" if starts else "could not start"
            raise RunError(f"the workers {what}; any checkpoint is intact: {last_line(fit.exception())}")
        elif stop.is_set() and not starts:
            raise Interrupted("before the workers had started")
        elif time.monotonic() - heard > patience:
            raise RunError(
                f"the run has stood still for {patience:g} s: a node may be lost, with no other to take its "
                "place. The last checkpoint is intact; continue with --resume, on fewer workers if need be"
            )
        time.sleep(0.2)
