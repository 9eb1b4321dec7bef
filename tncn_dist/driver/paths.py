"""Where a command looks for its inputs and puts its outputs."""

import time
import uuid

from tncn_dist.data.home import output_folder
from tncn_dist.data.storage import Folder, PathLike


def input_folder(location: PathLike, name: str) -> Folder:
    """Where an input lies: as given if that holds the file `name`, or else where an output would be."""
    given = Folder.at(location)
    return given if given.has(name) or not output_folder(location).has(name) else output_folder(location)


def fresh_run_folder(name: str) -> Folder:
    runs, stem = output_folder("runs"), f"{name}-{time.strftime('%Y%m%d-%H%M%S')}"
    return runs / (f"{stem}-{uuid.uuid4().hex[:4]}" if runs.has(stem) else stem)
