"""The first minute of a launch: every worker is probed before anything is downloaded or written."""

import itertools

import torch
from torch import nn

from tncn_dist.config.fields import Config, Resources
from tncn_dist.conformance.run import try_model
from tncn_dist.data.events import StreamInfo
from tncn_dist.data.manifest import Manifest
from tncn_dist.data.shards import stream_info
from tncn_dist.data.storage import PathLike
from tncn_dist.driver import devices
from tncn_dist.driver.devices import Device
from tncn_dist.driver.plan import Plan, prepare_dataset
from tncn_dist.engine.messages import note, warning
from tncn_dist.engine.training import training_tables
from tncn_dist.model.build import build_model
from tncn_dist.runs.display import Display


def get_ready(plan: Plan, resources: Resources, tgb_root: PathLike | None, display: Display) -> None:
    """Probe the workers, and then prepare the data set if need be. Call it inside `launch.cluster`.

    CPU workers have no driver to lack, so they are probed only when a download is at stake.
    """
    is_probed = resources.use_gpu or (resources.workers and plan.to_prepare)
    found = probe(resources, display) if is_probed else []
    is_checked = False
    if plan.to_prepare is not None:
        from data_prep.tgb_data.catalogue import Dataset

        dataset = Dataset.named(plan.to_prepare, tgb_root)
        if not dataset.edges.exists() and (info := dataset.published_info(plan.config.model)):
            is_checked = check_room(found, plan.config, info, display)
        prepare_dataset(plan.to_prepare, plan.data, tgb_root, display)
        for record in try_model(plan.config, Manifest.load(plan.data)):
            display.show(record)
    if found and not is_checked:
        check_room(found, plan.config, stream_info(Manifest.load(plan.data), plan.config.model), display)


def probe(resources: Resources, display: Display) -> list[Device]:
    """Each worker's device, once all are known to work, to be alike and to reach each other."""
    from tncn_dist.driver.ray_probe import probers

    with probers(resources) as workers:
        found = workers.devices()
        for message in devices.check(found):
            display.show(warning(message))
        if len(found) > 1:
            workers.meet()
    for host, some in itertools.groupby(sorted(found, key=lambda d: d.host), lambda device: device.host):
        on_host = list(some)
        fullest = min(on_host, key=lambda device: device.free_bytes or 0)
        display.show(note(f"{len(on_host)} worker{'s' * (len(on_host) > 1)} on {host}: {fullest}"))
    return found


def check_room(found: list[Device], config: Config, info: StreamInfo, display: Display) -> bool:
    """Returns whether it has warned."""
    messages = list(devices.check_room(found, table_bytes(config, info))) if found else []
    for message in messages:
        display.show(warning(message))
    return bool(messages)


def table_bytes(config: Config, info: StreamInfo) -> dict[str, int]:
    """What one worker holds throughout training, by table. It is built on `meta`, which allocates nothing."""
    meta = torch.device("meta")
    try:
        with meta:
            model = build_model(config, info, meta)
            tables: dict[str, nn.Module] = {**model.tables(), **training_tables(config, model)}
    except (NotImplementedError, RuntimeError):  # a user's model that reads a value as it is built
        return {}
    sizes = {name: sum(buffer.nbytes for buffer in table.buffers()) for name, table in tables.items()}
    with_gradient_and_moments = 4 * sum(weight.nbytes for weight in model.parameters())
    return sizes | {"model": with_gradient_and_moments + sum(buffer.nbytes for buffer in model.buffers())}
