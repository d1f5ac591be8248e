"""The same as `gold-seg prototypes`."""

import sys

from gold_seg.cli import main

if __name__ == "__main__":
    sys.exit(main(["prototypes", *sys.argv[1:]]))
