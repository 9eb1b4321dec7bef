"""Starts a task where the resources say: in this process, or on Ray's workers."""

import contextlib
import importlib.util
import math
import uuid
from collections.abc import Iterator
from typing import Any

import torch

from tncn_dist.config.fields import RULES, Config, Resources
from tncn_dist.config.loading import deepspeed_settings
from tncn_dist.data.storage import Folder
from tncn_dist.driver.signals import interrupt_on_signal, stop_on_signal
from tncn_dist.engine.group import Group
from tncn_dist.engine.memory import naming_shortage
from tncn_dist.engine.messages import DirectChannel, Listener, Task
from tncn_dist.engine.replica import tune_process
from tncn_dist.errors import UserError
from tncn_dist.model.build import model_class
from tncn_dist.model.ops import sparse_backend
from tncn_dist.runs.display import Display
from tncn_dist.runs.folder import Job


def resources_of(workers: int, gpus: int, threads: int, wait: float) -> Resources:
    if workers and gpus:
        raise UserError("give --gpus for CUDA workers or --workers for CPU workers, not both")
    for flag, value in {"workers": workers, "gpus": gpus, "threads": threads, "wait": wait}.items():
        if not 0 <= value < math.inf:
            raise UserError(f"--{flag} is {value}: it must be finite and 0 or more")
    return Resources(workers or gpus, bool(gpus), threads, wait)


def check_extras(config: Config, resources: Resources) -> None:
    """Refuse now what the workers would refuse after their start."""
    model_class(config.model.name)
    if config.model.cn_backend == "torch-sparse":
        sparse_backend.require()
    if config.engine.strategy == "deepspeed" and config.model.name not in RULES:
        if importlib.util.find_spec("deepspeed") is None:
            raise UserError(
                "--strategy deepspeed needs the deepspeed extra: `pip install '.[deepspeed]'` in the checkout"
            )
        if not resources.workers:
            raise UserError("--strategy deepspeed runs under Ray Train: add --workers N or --gpus N")
        deepspeed_settings(config.engine.deepspeed_config)


@contextlib.contextmanager
def cluster(resources: Resources) -> Iterator[None]:
    """Hold the resources ready for any number of `launch` calls."""
    if resources.workers:
        from tncn_dist.driver import ray_cluster

        # Ray replaces the SIGTERM handler: the outer context puts the caller's back in the end.
        with interrupt_on_signal(), ray_cluster.connect(resources, Display().show), interrupt_on_signal():
            yield
    else:
        threads = torch.get_num_threads()
        tune_process(resources.threads)
        try:
            with interrupt_on_signal():
                yield
        finally:
            torch.set_num_threads(threads)


@contextlib.contextmanager
def scratch_in(folder: Folder) -> Iterator[Folder]:
    """A hidden folder for Ray's own files, for a launch that stores nothing."""
    scratch = folder / f".launch-{uuid.uuid4().hex[:8]}"
    try:
        yield scratch
    finally:
        with contextlib.suppress(OSError):  # this must not hide the launch's result, or its error
            scratch.delete()


def launch(task: Task, job: Job, resources: Resources, listener: Listener, storage: Folder) -> Any:
    """Worker 0's result. `storage` is a folder that every node reaches."""
    with stop_on_signal() as stop:
        if not resources.workers:
            with naming_shortage("the run"):
                return task(job, Group(torch.device("cpu")), DirectChannel(listener, stop))
        from tncn_dist.driver import ray_cluster

        return ray_cluster.run(task, job, resources, listener, stop, storage)
