"""Whether a run fits the workers' memory and its folder's disk, and what would if it does not."""

import collections
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

from tncn_dist.config.fields import Config
from tncn_dist.config.loading import with_settings
from tncn_dist.data.events import StreamInfo
from tncn_dist.data.storage import Folder
from tncn_dist.driver.devices import Device
from tncn_dist.driver.footprint import Footprint, footprint
from tncn_dist.engine.memory import gib
from tncn_dist.engine.messages import Record, note, warning
from tncn_dist.engine.static.sizes import Sizes
from tncn_dist.errors import UserError

#: Allowance for what is not counted: the libraries' own buffers, and a step whose shapes follow its data.
WORKING_BYTES = 2**29
#: A finished run holds its best epoch before and after validation, and the two files of its model.
FINAL_SNAPSHOTS = 4


def scarcest(devices: Sequence[Device]) -> tuple[int, str] | None:
    """The least memory that a worker has, and a clause that says so. CPU workers divide their host's."""
    on_host = collections.Counter(device.host for device in devices)
    room = [
        (device.free_bytes // (1 if device.is_gpu else on_host[device.host]), rank)
        for rank, device in enumerate(devices)
        if device.free_bytes is not None
    ]
    if not room:
        return None
    free, rank = min(room)
    return free, f"worker {rank} on {devices[rank].host} has {gib(free)} free"


def check_tables(devices: Sequence[Device], tables: dict[str, int]) -> Iterator[Record]:
    """Refuse tables, given as bytes by name, that do not fit a worker. Warns if they hardly do."""
    need, room = sum(tables.values()), scarcest(devices)
    if room is None or need + WORKING_BYTES <= room[0]:
        return
    largest = ", ".join(f"{name} {gib(size)}" for name, size in collections.Counter(tables).most_common(3))
    message = (
        f"the model and its tables take {gib(need)} on every worker ({largest}), a step needs more, and "
        f"{room[1]}: lower model.memory_dim, model.neighbors or model.max_pairs, or end what else uses that "
        "memory. More workers do not help: each holds all tables"
    )
    if need > room[0]:
        raise UserError(message)
    yield warning(message)


def fits(need: Footprint, free: int) -> bool:
    return need.least + WORKING_BYTES <= free


def peak_note(need: Footprint, free: int) -> Record:
    return note(
        f"each GPU will hold up to about {gib(need.peak(free))}, of which the model and its tables are "
        f"{gib(sum(need.tables.values()))}"
    )


def refusal(config: Config, info: StreamInfo, gpus: Sequence[Device], sizes: Sizes) -> UserError:
    """For steps that do not fit. It names the largest that do, even if no node repeats in a batch."""
    free, clause = scarcest(gpus) or (0, "")
    need = footprint(config, info, len(gpus), sizes)
    problem = f"the run needs {gib(need.least + WORKING_BYTES)} on each GPU, and {clause}"
    sizes = Sizes(sizes.evaluated, sizes.negatives)
    settings = {
        "train.batch_size": config.train.batch_size,
        "engine.eval_batches": config.engine.eval_batches,
    }
    smaller: dict[str, int] = {}
    while not fits(need := footprint(with_settings(config, smaller), info, len(gpus), sizes), free):
        room = free - WORKING_BYTES - sum(need.tables.values())
        key, step = max(need.steps.items(), key=lambda item: item[1])
        if room <= 0 or (size := smaller.get(key, settings[key])) == 1:
            return UserError(f"{problem}. No batch is small enough: lower the model's sizes")
        smaller[key] = max(size >> (step // room).bit_length(), 1) if step > room else size // 2
    flags = {"train.batch_size": "--batch-size ", "engine.eval_batches": "--set engine.eval_batches="}
    return UserError(f"{problem}. It fits with {' '.join(f'{flags[k]}{n}' for k, n in smaller.items())}")


def check_disk(out: Folder, config: Config, need: Footprint, runs: int = 1) -> Iterator[Record]:
    """Refuse a disk that cannot hold the finished `runs`. Warns if it might fill up on the way."""
    if not out.is_local:
        return
    folder = Path(out.path)
    free = shutil.disk_usage(next(place for place in (folder, *folder.parents) if place.exists())).free
    free += sum(file.stat().st_size for file in folder.rglob("*.tensors"))  # a resumed run replaces its own
    # Each kept checkpoint may name another best epoch, and the next is written before one is removed.
    kept = config.faults.keep_checkpoints + 1
    least = runs * FINAL_SNAPSHOTS * need.snapshot
    most = least + runs * (2 * (min(kept, config.train.epochs) - 1) * need.snapshot + kept * need.state)
    disk, advice = f"the disk of {out} has {gib(free)} free", "make room, or choose another --out"
    if least > free:
        raise UserError(f"the run's snapshots take at least {gib(least)}, and {disk}: {advice}")
    if most > free:
        yield warning(
            f"the run's checkpoints may take up to {gib(most)}, and {disk}: lower faults.keep_checkpoints, "
            f"{advice}"
        )
