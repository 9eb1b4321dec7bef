"""The flags and the action of `python -m data_prep` and `tncn prepare`. Heavy imports wait for `run`."""

import argparse
from typing import Any

from data_prep.edgelist import flags
from data_prep.edgelist.options import ReadOptions
from tncn_dist.errors import UserError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--dataset", metavar="NAME", help="a TGB data set, such as comment, coin or flight")
    source.add_argument("--input", metavar="FILE", help="your own edge list")
    add = parser.add_argument
    add("--out", metavar="SHARDS", help="folder or URI to write (default with --dataset: ./shards/NAME)")
    add(
        "--tgb-root",
        metavar="ROOT",
        help="folder that holds tgbl_NAME/, or receives it (default: ./datasets)",
    )
    add("--overwrite", action="store_true", help="replace shards that are already in --out")
    add = parser.add_argument_group("splits and evaluation negatives").add_argument
    add(
        "--negatives",
        type=int,
        metavar="N",
        help="negatives to draw for each validation and test event (default: 20; with --dataset: TGB's own)",
    )
    add("--seed", type=int, metavar="N", help="seed of the drawn negatives (default: 42)")
    add("--val-fraction", type=float, metavar="F", help="validation share of --input (default: 0.15)")
    add("--test-fraction", type=float, metavar="F", help="test share of --input (default: 0.15)")
    flags.add_arguments(parser)


def run(args: argparse.Namespace) -> None:
    """Write the shards, and print their summary."""
    if args.dataset is not None:
        _run_dataset(args)
    else:
        _run_input(args)


def _run_dataset(args: argparse.Namespace) -> None:
    reading = vars(flags.options_from(args))
    misplaced = [name for name, default in vars(ReadOptions()).items() if reading[name] != default]
    if misplaced := [*misplaced, *_given(args, "val_fraction", "test_fraction")]:
        raise UserError(f"--{misplaced[0].replace('_', '-')} goes with --input: TGB fixes it for --dataset")
    if args.seed is not None and args.negatives is None:
        raise UserError(
            "--seed has no effect on TGB's own negatives: drop it, or draw others with --negatives"
        )

    from data_prep.summary import summarise
    from data_prep.tgb_data import prepare_dataset

    out = args.out or f"shards/{args.dataset.removeprefix('tgbl-')}"
    settings = _given(args, "overwrite", "negatives", "seed")
    print(summarise(prepare_dataset(args.dataset, out, args.tgb_root, **settings), out))


def _run_input(args: argparse.Namespace) -> None:
    if not args.out:
        raise UserError("--input needs --out, the folder to write the shards to")
    if args.tgb_root is not None:
        raise UserError("--tgb-root goes with --dataset, not with --input")

    from data_prep.edgelist.reader import open_edges
    from data_prep.shards.pipeline import write_shards
    from data_prep.summary import summarise

    stream = open_edges(args.input, flags.options_from(args))
    settings = _given(args, "overwrite", "negatives", "seed", "val_fraction", "test_fraction")
    print(summarise(write_shards(stream, args.out, **settings), args.out))


def _given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}
