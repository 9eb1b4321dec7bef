"""Starts a short-lived process in each worker's place, to look at its device and to try one collective.

Ray Train cannot do this: it sets up NCCL before it runs any of our code, and on a GPU that does not work it
fails with no cause that a user could act on.
"""

import contextlib
import os
import secrets
import socket
from collections.abc import Iterator, Sequence
from typing import Any

import ray
import torch
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

from tncn_dist.config.fields import Resources
from tncn_dist.data.credentials import KEYRING
from tncn_dist.data.manifest import MANIFEST
from tncn_dist.data.storage import Folder
from tncn_dist.driver.devices import Device, examine
from tncn_dist.driver.ray_cluster import START_SECONDS, bundle_of, last_line, live_nodes, not_shared
from tncn_dist.engine.group import Group, cause_of
from tncn_dist.errors import RunError
from tncn_dist.runs.folder import writing_to

COLLECTIVE_SECONDS = 60.0
VISIBLE = "CUDA_VISIBLE_DEVICES"


class Prober:
    def whereabouts(self) -> tuple[str, str]:
        """Its node, and the GPU that Ray has given it."""
        return ray.get_runtime_context().get_node_id(), os.getenv(VISIBLE, "")

    def examine(self, gpus: list[str] | None, own: int) -> Device:
        """As under Ray Train, it sees all workers' GPUs on its node, so that NCCL takes the same paths."""
        if gpus is not None:
            os.environ[VISIBLE] = ",".join(gpus)
        self.device = torch.device("cpu") if gpus is None else torch.device("cuda", own)
        return examine(self.device)

    def sees(self, folder: str, name: str, keyring: Any) -> bool:
        KEYRING.take_over(keyring)
        return Folder.at(folder).has(name)

    def free_address(self) -> str:
        host = ray.util.get_node_ip_address()
        with socket.create_server(
            (host, 0), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        ) as free:
            return f"tcp://{f'[{host}]' if ':' in host else host}:{free.getsockname()[1]}"

    def meet(self, rank: int, size: int, address: str) -> str | None:
        """What went wrong, if anything."""
        try:
            if self.device.type == "cuda":
                torch.cuda.set_device(self.device)
            group = Group.connect(self.device, rank, size, address, COLLECTIVE_SECONDS)
            values = torch.full((2**18,), rank + 1.0, device=self.device)  # about as large as a gradient
            group.sum_(values)
            is_right = bool((values == size * (size + 1) / 2).all())
            group.close()
        except Exception as error:
            return f"worker {rank} on {socket.gethostname()}: {cause_of(error)}"
        return None if is_right else f"worker {rank} on {socket.gethostname()} got a wrong sum"


class Probers:
    def __init__(self, actors: list[Any], resources: Resources) -> None:
        self.actors, self.resources = actors, resources

    def devices(self) -> list[Device]:
        patience = START_SECONDS + self.resources.wait_seconds
        try:
            places = ray.get([actor.whereabouts.remote() for actor in self.actors], timeout=patience)
            reports = []
            for actor, (node, gpu) in zip(self.actors, places, strict=True):
                gpus = [other for at, other in places if at == node]
                reports.append(
                    actor.examine.remote(gpus if self.resources.use_gpu else None, gpus.index(gpu))
                )
            return list(ray.get(reports, timeout=patience))
        except ray.exceptions.GetTimeoutError:
            raise RunError(
                f"the workers did not report within {patience:g} s: check `ray status`, and that "
                "`nvidia-smi` answers on every node"
            ) from None
        except ray.exceptions.RayError as error:
            raise RunError(
                f"a worker could not start ({last_line(error)}): every node needs tncn-dist installed"
            ) from None

    def meet(self) -> None:
        """One all-reduce. The first failure ends the wait, since the others would wait for that worker."""
        try:
            address, size = ray.get(self.actors[0].free_address.remote()), len(self.actors)
            waiting, fault = [a.meet.remote(rank, size, address) for rank, a in enumerate(self.actors)], None
            while waiting and fault is None:
                done, waiting = ray.wait(waiting, timeout=1.5 * COLLECTIVE_SECONDS)
                fault = ray.get(done[0]) if done else f"no answer within {1.5 * COLLECTIVE_SECONDS:g} s"
        except ray.exceptions.RayError as error:
            fault = last_line(error)
        if fault is None:
            return
        library = "NCCL" if self.resources.use_gpu else "GLOO"
        more = ". A container may need a larger /dev/shm. NCCL_DEBUG=INFO puts NCCL's account in this log"
        raise RunError(
            f"the workers cannot exchange data ({fault}). Set {library}_SOCKET_IFNAME to the network "
            f"interface that all nodes share, and open the ports between them{more * self.resources.use_gpu}"
        )

    def check_shared(self, folders: Sequence[Folder]) -> None:
        """Every worker must find each folder where the driver does, or will make it."""
        for folder in folders if len(live_nodes()) > 1 else ():
            with _marked(folder) as (place, name):
                seen = ray.get([actor.sees.remote(place.uri, name, KEYRING) for actor in self.actors])
            if not all(seen):
                raise not_shared(seen.index(False), folder)


@contextlib.contextmanager
def _marked(folder: Folder) -> Iterator[tuple[Folder, str]]:
    """A file that only this folder's storage has: the manifest of shards, or one that is removed again."""
    if folder.has(MANIFEST):
        yield folder, MANIFEST
        return
    name = f".probe-{secrets.token_hex(4)}"
    while folder.is_local and not os.path.exists(folder.path):
        folder = Folder.at(os.path.dirname(folder.path))
    with writing_to(folder):
        folder.create()
        folder.filesystem.open_output_stream(folder.file(name)).close()
    try:
        yield folder, name
    finally:
        folder.remove(name)


@contextlib.contextmanager
def probers(resources: Resources) -> Iterator[Probers]:
    bundle = bundle_of(resources)
    group = ray.util.placement_group([bundle] * resources.workers)
    actor = ray.remote(num_cpus=bundle["CPU"], num_gpus=bundle.get("GPU", 0))(Prober)
    try:
        places = (PlacementGroupSchedulingStrategy(group, rank) for rank in range(resources.workers))
        yield Probers([actor.options(scheduling_strategy=place).remote() for place in places], resources)
    finally:
        ray.util.remove_placement_group(group)  # this ends its processes too
