"""Turn a TGB data set or your own edge list into Parquet shards."""

import argparse
import signal
import sys

from data_prep import cli
from tncn_dist.errors import exit_status_of


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m data_prep", description=__doc__)
    cli.add_arguments(parser)
    args = parser.parse_args(argv)
    return exit_status_of(lambda: cli.run(args))


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that unfinished output is removed.
    sys.exit(main())
