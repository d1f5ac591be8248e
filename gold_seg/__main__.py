import sys

from gold_seg.cli import main

sys.exit(main())
