"""Wrote the files beside it, with the release 34134b3 on the PYTHONPATH: a spot check with 40 of 60 points answered.

The comparison stores where its frames were, so it is made in a folder whose path says nothing of the machine.
"""

import contextlib
import json
import shutil
from pathlib import Path

import cv2
import torch

from gold_seg.cli import main
from gold_seg.comparison.trained_on import TrainedOn, signature

HERE = Path(__file__).resolve().parent
STORED, WORK = HERE.parent / "format_2_1cc1ae3", Path("/tmp/comparison")

shutil.copytree(STORED / "drive", WORK)
with contextlib.chdir(WORK):
    weights = torch.load(shutil.copy(STORED / "model.pth", "."), weights_only=True)
    weights["6.bias"][2] -= 2
    torch.save(weights, "new.pth")
    TrainedOn("other", None, [("05", signature(cv2.imread("images/05.png")[..., ::-1]))]).write(HERE / "trained_on.txt")
    words = f"--model {shutil.copy(STORED / 'model.py', '.')}:build --checkpoint model.pth --candidate new.pth"
    words += " --input images --critical blue --points 60 --work-dir out"
    main(["compare", *words.split(), "--trained-on", str(HERE / "trained_on.txt")])
    answers = {
        each["id"]: ["red", "green", "blue"][cv2.imread(f"labels/{each['frame']}", 0)[each["y"], each["x"]]]
        for each in json.loads(Path("out/points.json").read_text())["points"]
    }
    for name, own in ("answers.json", slice(40)), ("later.json", slice(40, None)):
        (HERE / name).write_text(json.dumps({"format": 1, "answers": dict([*answers.items()][own])}))
    main(["compare", "--answers", str(HERE / "answers.json"), "--work-dir", "out"])
    for name in ("comparison.safetensors", "comparison.json", "points.json", "conditions.csv"):
        shutil.copy(Path("out", name), HERE)
shutil.rmtree(WORK)
