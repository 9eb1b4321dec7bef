"""The flags and the action of `python -m data_prep` and `tncn prepare`. Heavy imports wait for `run`."""

import argparse
import sys
import warnings

from data_prep.edgelist import flags
from data_prep.edgelist.options import SETTINGS
from tncn_dist.errors import InputWarning


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--dataset", metavar="NAME", help="a TGB data set, such as comment, coin or flight")
    source.add_argument(
        "--input",
        metavar="FILE",
        nargs="+",
        action="extend",
        help="your own edge list: a file or its parts, a folder, a glob or a zip",
    )
    add = parser.add_argument
    add(
        "--out",
        metavar="SHARDS",
        help="folder or URI to write (default with --dataset: $TNCN_HOME/shards/NAME)",
    )
    add(
        "--tgb-root",
        metavar="ROOT",
        help="folder that holds tgbl_NAME/, or receives it (default: $TNCN_HOME/datasets)",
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
    add("--val-fraction", type=float, metavar="F", help="validation share of --input, or 0 (default: 0.15)")
    add("--test-fraction", type=float, metavar="F", help="test share of --input, or 0 (default: 0.15)")
    add("--val-from", metavar="TIME", help="start the validation split at this date or time instead")
    add("--test-from", metavar="TIME", help="start the test split at this date or time instead")
    add(
        "--split",
        metavar="COL",
        help="column that says train, val or test; or files, or none (default: found)",
    )
    add(
        "--negatives-from",
        metavar="FILE",
        nargs="+",
        action="extend",
        help="your own negatives for those events",
    )
    flags.add_arguments(parser)
    parser.add_argument(
        "--features-like", metavar="SHARDS", help="encode attributes as these shards, or this run, did"
    )


def run(args: argparse.Namespace) -> None:
    """Write the shards, and print their summary."""
    from data_prep.prepare import prepare
    from data_prep.summary import summarise

    settings = {name: getattr(args, name) for name in SETTINGS} | vars(flags.options_from(args))
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # The summary ends with them.
        summary = summarise(*prepare(args.input, args.out, **settings))
    encoding = sys.stdout.encoding or "utf-8"  # It may lack letters that the summary quotes.
    print(summary.encode(encoding, "backslashreplace").decode(encoding))
