"""The peak memory of a whole command on a video, and on one that is ten times as long."""

import re
import tempfile
from itertools import cycle, islice
from pathlib import Path

import cv2

from suite.plan import ALL
from suite.work import Work, gold_seg

CASE, RATE = "efficientvit", 10
#: By command, the shorter video's minutes and its size. A small model and frame show any growth the sooner.
VIDEOS = {"finetune": (1, (480, 360)), "compare": (6, (128, 96))}
SMALL_MODEL = """from torch import nn
def build():
    return nn.Sequential(nn.Conv2d(3, 8, 3, 2, 1), nn.BatchNorm2d(8), nn.ReLU(), nn.Conv2d(8, 11, 1))
"""
#: `ru_maxrss` would start from the parent's peak. This needs Linux.
REPORTING = """import sys, pathlib, gold_seg.cli
status = gold_seg.cli.main(sys.argv[1:])
print(pathlib.Path("/proc/self/status").read_text())
sys.exit(status)
"""


def measure(work: Work, command: str) -> dict[int, int]:
    """MiB by minutes of video."""
    (minutes, size), peaks = VIDEOS[command], {}
    frames = [cv2.resize(cv2.imread(str(each.image)), size) for each in work.sets.frames(("dusk", ALL))]
    for length in (minutes, 10 * minutes):
        with tempfile.TemporaryDirectory() as scratch:
            drive, model = Path(scratch, "drive.mp4"), Path(scratch, "model.py")
            video = cv2.VideoWriter(str(drive), cv2.VideoWriter.fourcc(*"mp4v"), RATE, size)
            for frame in islice(cycle(frames), 60 * RATE * length):
                video.write(frame)
            video.release()
            model.write_text(SMALL_MODEL)
            words: list[object] = ["compare", "--model", f"{model}:build", "--candidate", "bn", "--points", 300]
            if command == "finetune":
                words = work.command("finetune", CASE, "--clean", work.clean(CASE), "--steps", 200)
                words += ["--max-clean-loss", 100]
            words += ["--input", drive, "--work-dir", Path(scratch, "out"), "--device", work.device]
            output = gold_seg(words, work.folder / f"growth_{command}_{length}", ["-c", REPORTING])
        peaks[length] = int(re.findall(r"VmHWM:\s*(\d+)", output)[-1]) >> 10
    return peaks
