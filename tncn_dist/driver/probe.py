"""The first minute of a launch: all that can refuse a run is checked before anything is downloaded."""

from collections.abc import Iterable, Sequence
from itertools import chain, groupby

import torch

from tncn_dist.config.fields import Resources
from tncn_dist.conformance.run import try_model
from tncn_dist.data.events import StreamInfo
from tncn_dist.data.manifest import Manifest
from tncn_dist.data.shards import Shards
from tncn_dist.data.storage import Folder, PathLike
from tncn_dist.driver import devices, room
from tncn_dist.driver.devices import Device
from tncn_dist.driver.footprint import footprint
from tncn_dist.driver.plan import Plan, prepare_dataset
from tncn_dist.engine.messages import Record, note, warning
from tncn_dist.engine.static.sizes import Sizes
from tncn_dist.runs.display import Display


def get_ready(
    plan: Plan, resources: Resources, tgb_root: PathLike | None, display: Display, runs: int = 1
) -> None:
    """Probe the workers, prepare the data set if need be, and check that so many `runs` have room.

    Call it inside `launch.cluster`.
    """
    found = [devices.examine(torch.device("cpu"))] * max(resources.workers, 1)
    if resources.use_gpu or _has_other_nodes(resources):
        found = probe(resources, display, [plan.data, plan.out])
    is_checked = False
    if plan.to_prepare is not None:
        from data_prep.tgb_data.catalogue import NEGATIVES, Dataset

        dataset = Dataset.named(plan.to_prepare, tgb_root)
        if not dataset.edges.exists() and (info := dataset.published_info(plan.config.model)):
            sizes = Sizes((info.all_events - info.train_events) // 2, NEGATIVES)
            is_checked = _check_room(plan, found, info, sizes, None, runs, display)
        prepare_dataset(plan.to_prepare, plan.data, tgb_root, display)
        _show(try_model(plan.config, Manifest.load(plan.data)), display)
    if runs and not is_checked:
        shards = Shards(plan.data.uri, plan.config.model)
        _check_room(plan, found, shards.info, Sizes.of(shards), shards, runs, display)


def probe(resources: Resources, display: Display, shared: Sequence[Folder] = ()) -> list[Device]:
    """Each worker's device, once all are known to work, to be alike, and to reach each other and `shared`."""
    from tncn_dist.driver.ray_probe import probers

    with probers(resources) as workers:
        found = workers.devices()
        _show(map(warning, devices.check(found)), display)
        if len(found) > 1:
            workers.meet()
        workers.check_shared(shared)
    for host, some in groupby(sorted(found, key=lambda d: d.host), lambda device: device.host):
        on_host = list(some)
        fullest = min(on_host, key=lambda device: device.free_bytes or 0)
        display.show(note(f"{len(on_host)} worker{'s' * (len(on_host) > 1)} on {host}: {fullest}"))
    return found


def _has_other_nodes(resources: Resources) -> bool:
    if not resources.workers:
        return False
    from tncn_dist.driver.ray_cluster import live_nodes

    return len(live_nodes()) > 1


def _check_room(
    plan: Plan,
    found: list[Device],
    info: StreamInfo,
    sizes: Sizes,
    shards: Shards | None,
    runs: int,
    display: Display,
) -> bool:
    """Returns whether the run is sure to fit, whatever its batches hold.

    A step is smaller where nodes repeat in a batch. Only `shards` can show that, so without them a run is
    refused only if no repetition could save it.
    """
    config = plan.config
    gpus, scarcest = len(found) if found[0].is_gpu else 0, room.scarcest(found)
    need = footprint(config, info, gpus, sizes)
    _show(
        chain(room.check_tables(found, need.tables), room.check_disk(plan.out, config, need, runs)), display
    )
    if not need.steps or scarcest is None:
        return True
    if not (is_sure := room.fits(need, scarcest[0])):
        fewest = sizes._replace(touched_in_training=1, touched_in_evaluation=1)
        sizes = fewest if shards is None else Sizes.measured(shards, config)
        if not room.fits(need := footprint(config, info, gpus, sizes), scarcest[0]):
            raise room.refusal(config, info, found, sizes)
    if is_sure or shards is not None:
        display.show(room.peak_note(need, scarcest[0]))
    return is_sure


def _show(records: Iterable[Record], display: Display) -> None:
    for record in records:
        display.show(record)
