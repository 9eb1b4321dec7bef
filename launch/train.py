"""`tncn train`, as a script for `ray job submit`."""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    from tncn_dist.cli import main

    sys.exit(main(["train", *sys.argv[1:]]))
