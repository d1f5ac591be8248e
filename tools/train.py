"""The same as `gold-seg train`."""

import sys

from gold_seg.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
