"""Where a command looks for its inputs and puts its outputs."""

import os
import time
import uuid
from pathlib import Path

from tncn_dist.data.storage import Folder, PathLike
from tncn_dist.errors import UserError


def output_folder(location: PathLike) -> Folder:
    """Where an output goes. A relative path starts at TNCN_HOME, or else at the current folder.

    Under `ray job submit --working-dir` the current folder is a copy that Ray deletes, so there it
    starts at ~/tncn.
    """
    if "://" in os.fspath(location):
        return Folder.at(location)
    is_copy = "runtime_resources" in Path.cwd().parts
    home = os.getenv("TNCN_HOME") or ("~/tncn" if is_copy else ".")
    if "://" in home:
        raise UserError(f"TNCN_HOME is {home}: it must be a path. Give URIs to --data and --out")
    return Folder.at(Path(home).expanduser() / Path(location).expanduser())


def input_folder(location: PathLike, name: str) -> Folder:
    """Where an input lies: as given if that holds the file `name`, or else where an output would be."""
    given = Folder.at(location)
    return given if given.has(name) or not output_folder(location).has(name) else output_folder(location)


def fresh_run_folder(name: str) -> Folder:
    runs, stem = output_folder("runs"), f"{name}-{time.strftime('%Y%m%d-%H%M%S')}"
    return runs / (f"{stem}-{uuid.uuid4().hex[:4]}" if runs.has(stem) else stem)
