"""How often the verdict of `--audit` is right, over every cell of `run.py` whose predictions are in the work folder.

python benchmarks/audit.py [--models cgnet espnet]
"""

import argparse
import math
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image
from suite.figures import FIGURES, Cell, Figures, read_figures
from suite.work import Work, add_work_arguments, folders

from gold_seg.core.source import Calibration, MentorHead
from gold_seg.mentor.agreement import Judgement, judge, overlaps
from gold_seg.mentor.head import Mentor
from gold_seg.runs.audit import MOST_FRAMES
from gold_seg.storage import load_tree


def judged(work: Work, model: str, figures: Figures) -> Iterator[tuple[Cell, float, Judgement]]:
    """Each cell with its true change from the source."""
    cells = [cell for cell in figures if cell.model == model and folders(*cell, work.folder).predictions.is_dir()]
    sources = [cell for cell in cells if cell.column == "source"]
    if not sources:
        return
    head = MentorHead(**load_tree(work.calibration(model), "calibration")["mentor"])
    mentor, known = Mentor(Calibration(None, head), "The audit"), head.known.numpy()
    for source in sources:
        frames = sorted(folders(*source, work.folder).frames.iterdir())
        frames = frames[:: math.ceil(len(frames) / MOST_FRAMES)]
        wanted = {frame.stem: mentor.map_of(np.array(Image.open(frame).convert("RGB"))) for frame in frames}
        counts = {}
        for cell in (cell for cell in cells if cell._replace(column="source") == source):
            folder = folders(*cell, work.folder).predictions
            pairs = ((ids, np.array(Image.open(folder / f"{stem}.png"))) for stem, ids in wanted.items())
            counts[cell] = np.stack([overlaps(*pair, len(known)) * known for pair in pairs])
        for cell in sorted(counts.keys() - {source}):
            yield cell, figures[cell].miou - figures[source].miou, judge(np.stack([counts[source], counts[cell]], 1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--figures", type=Path, default=FIGURES, metavar="FILE")
    add_work_arguments(parser)
    options, verdicts = parser.parse_args(), Counter()
    work, figures = Work(options), read_figures(options.figures)
    kinds = {3: "rose by over 3", 1: "rose by 1 to 3", -1: "moved by at most 1", -3: "fell by 1 to 3"}
    kinds[-math.inf] = "fell by over 3"
    for model in options.models:
        for cell, change, found in judged(work, model, figures):
            print(*cell, f"true {change:+.1f}, agreement {found.adapted - found.source:+.1f}, {found.verdict}")
            verdicts[next(kind for least, kind in kinds.items() if change > least), found.verdict] += 1
    print("\n| true mIoU | helped | unclear | harmed |\n|---|---|---|---|")
    for kind in kinds.values():
        print(f"| {kind} | {' | '.join(str(verdicts[kind, each]) for each in ('helped', 'unclear', 'harmed'))} |")


if __name__ == "__main__":
    main()
