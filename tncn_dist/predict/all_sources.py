"""Every source's list in one Parquet file.

Sources go in blocks that do not depend on the number of workers, so the lists do not either.
"""

import time
from collections.abc import Iterator
from functools import partial

import pyarrow as pa
import pyarrow.parquet as pq
import torch

from tncn_dist.config.fields import Resources
from tncn_dist.data.manifest import MANIFEST
from tncn_dist.data.storage import Folder, PathLike
from tncn_dist.driver import launch
from tncn_dist.engine.group import Group
from tncn_dist.engine.messages import Channel, DirectChannel
from tncn_dist.errors import Interrupted
from tncn_dist.predict import output, saved
from tncn_dist.predict.ids import SOURCE
from tncn_dist.predict.search import Question, Search
from tncn_dist.predict.state import State
from tncn_dist.runs.display import Display
from tncn_dist.runs.folder import Job, writing_to


def write(state: State, question: Question, out: PathLike, resources: Resources, quiet: bool) -> None:
    (folder, name), display = Folder.of_file(out), Display(quiet)
    try:
        with launch.cluster(resources):
            if not resources.workers:
                alone = Group(state.history.device), DirectChannel(display.show)
                output.write_parts(_lists(state, question, *alone), folder, name)
                return
            with launch.scratch_in(folder) as scratch:
                saved.save(state, scratch.uri, overwrite=False)  # with the events that it has observed
                with writing_to(scratch):  # the file by which a worker checks that it sees a job's data
                    scratch.write_json(MANIFEST, state.description["manifest"])
                job = Job(scratch.uri, scratch.uri, state.stored.config)
                launch.launch(partial(_work, question), job, resources, display.show, scratch)
                output.write_parts(_written(scratch, resources.workers), folder, name)
    finally:
        display.close()


def _work(question: Question, job: Job, group: Group, channel: Channel) -> None:
    state = saved.load(job.data, group.device, job.config.model.name, None)
    output.write_parts(_lists(state, question, group, channel), Folder.at(job.out), _part(group.rank))
    group.from_rank_zero(0)  # every part is whole before worker 0 reports the end


def _lists(state: State, question: Question, group: Group, channel: Channel) -> Iterator[pa.Table]:
    """This worker's share. All workers meet after each block, so none waits long for another."""
    search, sources = Search(state), state.ids.everyone(SOURCE)
    search.embed_all()
    size, started = search.sources_at_a_time(), time.perf_counter()
    blocks = range(0, len(sources), size)
    mine = blocks[group.my_part(len(blocks))]
    if not mine:  # a file without rows still needs its columns
        yield search.lists(sources[:1], [""], question)[:0]
    progress = {"event": "progress", "epoch": 0, "phase": "predict", "unit": "sources", "total": len(sources)}
    for turn in range(-(-len(blocks) // group.size)):
        if turn < len(mine):
            src = sources[mine[turn] : mine[turn] + size]
            yield search.lists(src, [state.ids.names[node] for node in src], question)
        stops = group.gather(torch.tensor([int(channel.stop_requested())], device=group.device))
        if any(stop for (stop,) in stops):
            raise Interrupted("before all lists were written")
        done = min((turn + 1) * size * group.size, len(sources))
        channel.emit(progress | {"done": done, "seconds": time.perf_counter() - started})


def _written(scratch: Folder, workers: int) -> Iterator[pa.Table]:
    for rank in range(workers):
        with scratch.filesystem.open_input_file(scratch.file(_part(rank))) as file:
            part = pq.ParquetFile(file)
            yield from map(part.read_row_group, range(part.num_row_groups))


def _part(rank: int) -> str:
    return f"lists-{rank:05d}.parquet"
