"""What `tncn prepare` and `tncn_dist.prepare` do. Each keyword is the flag of the same name."""

import warnings
from typing import Any

from data_prep.edgelist.model_times import Time, TimeTerms, parse_time
from data_prep.edgelist.options import SETTINGS, ReadOptions, read_options
from data_prep.edgelist.reader import open_edges
from data_prep.raw import RawStream
from data_prep.shards.negatives import DrawnNegatives
from data_prep.shards.pipeline import write_shards
from data_prep.shards.splits import SplitRule
from data_prep.shards.staging import check_target
from tncn_dist.data.home import shards_folder
from tncn_dist.data.manifest import Manifest
from tncn_dist.data.storage import Folder, PathLike
from tncn_dist.errors import InputWarning, UserError


def prepare(
    source: Any = None,
    out: PathLike | None = None,
    *,
    dataset: str | None = None,
    tgb_root: PathLike | None = None,
    overwrite: bool = False,
    negatives: int | None = None,
    seed: int | None = None,
    val_fraction: float | None = None,
    test_fraction: float | None = None,
    val_from: Time | None = None,
    test_from: Time | None = None,
    **reading: Any,
) -> tuple[Manifest, Folder]:
    """Write the shards of a user's `source` or of a TGB `dataset`. Returns their manifest and folder."""
    options = read_options(reading, also_valid=SETTINGS)
    drawing = _given(negatives=negatives, seed=seed)
    fractions = _given(val_fraction=val_fraction, test_fraction=test_fraction)
    starts = _given(val_from=val_from, test_from=test_from)
    if (source is None) == (dataset is None):
        raise UserError("give either an input or the name of a TGB data set")
    if dataset is not None:
        changed = [name for name, default in vars(ReadOptions()).items() if vars(options)[name] != default]
        if misplaced := [*changed, *fractions, *starts]:
            raise UserError(f"{_flag(misplaced[0])} goes with --input: TGB fixes it for --dataset")
        return _dataset(dataset, out, tgb_root, overwrite, drawing)

    if not out:
        raise UserError("--input needs --out, the folder to write the shards to")
    if tgb_root is not None:
        raise UserError("--tgb-root goes with --dataset, not with --input")
    # Mistakes in the flags are found before the input is read, which may take minutes.
    SplitRule(**fractions, **{name: order for order, name in enumerate(starts)})
    DrawnNegatives(drawing.get("negatives", 1), drawing.get("seed", 0))
    check_target(Folder.at(out), overwrite)
    stream = open_edges(source, options)
    times = {name: _start(stream, name, value) for name, value in starts.items()}
    manifest = write_shards(stream, out, overwrite=overwrite, **drawing, **fractions, **times)
    for warning in [*(f"Left out {sentence}" for sentence in stream.left_out), *stream.warnings]:
        warnings.warn(warning, InputWarning, stacklevel=3)
    return manifest, Folder.at(out)


def _dataset(
    name: str, out: PathLike | None, tgb_root: PathLike | None, overwrite: bool, drawing: dict[str, Any]
) -> tuple[Manifest, Folder]:
    from data_prep.tgb_data import prepare_dataset  # It imports py-tgb.

    if "seed" in drawing and "negatives" not in drawing:
        raise UserError(
            "--seed has no effect on TGB's own negatives: drop it, or draw others with --negatives"
        )
    out = out or shards_folder(name).uri
    return prepare_dataset(name, out, tgb_root, overwrite=overwrite, **drawing), Folder.at(out)


def _start(stream: RawStream, name: str, value: Time) -> int:
    """The first stored time that is not before the given one."""
    terms = TimeTerms(stream.time_unit, stream.largest_time, stream.source)
    try:
        return parse_time(value, terms, round_up=True)
    except UserError as error:
        raise UserError(f"{_flag(name)}: {error}") from None


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"
