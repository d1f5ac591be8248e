"""The same as `gold-seg test`."""

import sys

from gold_seg.cli import main

if __name__ == "__main__":
    sys.exit(main(["test", *sys.argv[1:]]))
