"""What `tncn prepare` and `tncn_dist.prepare` do. Each keyword is the flag of the same name."""

import functools
import warnings
from typing import Any

from data_prep.edgelist.model_times import Time, TimeTerms, format_time, parse_time
from data_prep.edgelist.negative_lists import read_negative_lists
from data_prep.edgelist.options import SETTINGS, read_options
from data_prep.edgelist.reader import open_edges
from data_prep.shards.given_negatives import GivenNegatives
from data_prep.shards.negatives import DrawnNegatives
from data_prep.shards.pipeline import write_shards
from data_prep.shards.splits import SplitRule
from data_prep.shards.staging import check_target
from tncn_dist.data.home import shards_folder
from tncn_dist.data.manifest import MANIFEST, Manifest
from tncn_dist.data.storage import Folder, PathLike
from tncn_dist.errors import InputWarning, UserError

_RUN = "run.json"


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
    split: str | int | None = None,
    negatives_from: Any = None,
    features_like: PathLike | None = None,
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
        own = _given(**vars(options), split=split, negatives_from=negatives_from, features_like=features_like)
        if misplaced := [*own, *fractions, *starts]:
            raise UserError(f"{_flag(misplaced[0])} goes with --input: TGB fixes it for --dataset")
        return _dataset(dataset, out, tgb_root, overwrite, drawing)

    if not out:
        raise UserError("--input needs --out, the folder to write the shards to")
    if tgb_root is not None:
        raise UserError("--tgb-root goes with --dataset, not with --input")
    # Mistakes in the flags are found before the input is read, which may take minutes.
    SplitRule(**fractions, **{name: order for order, name in enumerate(starts)})
    DrawnNegatives(drawing.get("negatives", 1), drawing.get("seed", 0))
    if placed := [*fractions, *starts]:
        if split not in (None, "none"):
            raise UserError(f"--split and {_flag(placed[0])} both place the splits: give only one")
        split = "none"
    if drawing and negatives_from is not None:
        raise UserError(
            f"{_flag(next(iter(drawing)))} is for drawn negatives, and --negatives-from gives them"
        )
    check_target(Folder.at(out), overwrite)
    stream = open_edges(
        source, options, split, None if features_like is None else _manifest_of(features_like)
    )
    terms = TimeTerms(stream.time_unit, stream.largest_time, stream.source)
    times = {name: _start(terms, name, value) for name, value in starts.items()}
    if negatives_from is not None:
        rows = read_negative_lists(negatives_from, terms, stream.warnings)
        drawing["negatives"] = GivenNegatives(rows, stream, functools.partial(format_time, terms=terms))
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


def _manifest_of(location: PathLike) -> Manifest:
    """Of shards, or the copy that a run or a saved model keeps."""
    folder = Folder.at(location)
    if folder.has(MANIFEST):
        return Manifest.load(folder)
    if not (folder.has(_RUN) and isinstance(copy := folder.read_json(_RUN).get("manifest"), dict)):
        raise UserError(f"--features-like: {folder} holds neither shards nor a run")
    return Manifest.from_dict(copy, folder / _RUN)


def _start(terms: TimeTerms, name: str, value: Time) -> int:
    """The first stored time that is not before the given one."""
    try:
        return parse_time(value, terms, round_up=True)
    except UserError as error:
        raise UserError(f"{_flag(name)}: {error}") from None


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"
