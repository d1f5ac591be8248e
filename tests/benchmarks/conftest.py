import sys
from pathlib import Path

# As when one of the scripts is run.
sys.path.append(str(Path(__file__).parents[2] / "benchmarks"))
