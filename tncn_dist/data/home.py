"""Where outputs go unless a command is told otherwise. Preparation and training share these rules."""

import os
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


def shards_folder(dataset: str) -> Folder:
    """Where the shards of a TGB data set go."""
    return output_folder(f"shards/{dataset.removeprefix('tgbl-')}")


def downloads_folder() -> Folder:
    return output_folder("datasets")
