"""The same as `gold-seg cls`."""

import sys

from gold_seg.cli import main

if __name__ == "__main__":
    sys.exit(main(["cls", *sys.argv[1:]]))
