import json
import re
from pathlib import Path

from gold_seg.cli import main

#: What the changelog tells users to take out of their commands.
RETIRED = r" (method\.(least_motion|mentor_every|learner|pull_back)=\S+|--audit)"
RETIRED_IN_SEGMENTATION = r" method\.(budget|step_images)=\S+"


def resume(line, folder):
    line = re.sub(RETIRED, "", re.sub(RETIRED_IN_SEGMENTATION, "", line) if line.startswith("test") else line)
    assert main([*line.removesuffix(" --cfg-options").split(), "--work-dir", folder, "--resume"]) == 0


def log(folder):
    return [json.loads(line) for line in Path(folder, "frames.jsonl").read_text().splitlines()]


def results(folder):
    return json.loads(Path(folder, "results.json").read_text())
