"""A first run on real footage, made of the commands that a user would type for a model of their own."""

import json
import shlex
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

from gold_seg.downloads import camvid
from gold_seg.downloads.catalog import camvid_files, converted
from gold_seg.downloads.install import download
from gold_seg.errors import UserError
from gold_seg.paths import CONFIGS
from gold_seg.runs import work_dir

MODEL = "espnet"
WHY = (
    "ESPNet is a small model that learnt German cities by day. The demo plays a drive through Cambridge from day into "
    "dusk, because there this model suffers: the camera is new to it, and then the light. A robust model has less to "
    "lose, and so less to gain."
)
#: CamVid's classes as it publishes them, from the model's, which are Cityscapes' train ids.
CLASS_MAP = """\
id,name,model
0,sky,10
1,building,2+3
2,pole,5
3,road,0
4,sidewalk,1
5,tree,8+9
6,sign,6+7
7,fence,4
8,car,13+14+15+16
9,pedestrian,11
10,bicyclist,12+17+18
11,unlabelled,
"""
FINETUNING = ("--steps", 300)
PARTS = camvid.SCORED


def run_demo(data_root: Path, folder: Path, teach: bool, command: Callable[[list[str]], int]) -> int:
    """`command` runs a line of gold-seg. Returns the status of the first that fails. What is finished is kept."""
    with work_dir.claimed(folder, resume=True, overwrite=False):
        try:
            used = {drive: part for drive, part in camvid.DEMO.items() if teach or drive in PARTS}
            download([MODEL, *camvid_files(used, PARTS)], data_root)
        except UserError as error:
            raise UserError(
                f"The demo's model and frames could not be fetched. {error} With no network, `make run` in the "
                "checkout, or `gold-seg adapt` anywhere, adapts a built-in model on a built-in drive."
            ) from error
        _write_frames(data_root, folder, used)
        print(f"\n{WHY}")
        for purpose, words in _steps(data_root, folder, teach):
            line = list(map(str, words))
            print(f"\n{purpose}\n$ gold-seg {shlex.join(line)}", flush=True)
            if status := command(line):
                return status
        _print_outcome(folder, teach)
    return 0


def _write_frames(data_root: Path, folder: Path, used: dict[str, slice]) -> None:
    """With their labels, the class map, and a config that plays the drive's parts in a row."""
    for drive, part in used.items():
        images, labels = (folder / "frames" / drive / kind for kind in ("images", "labels"))
        for each in (images, labels):
            each.mkdir(parents=True, exist_ok=True)
        for frame in camvid.drives()[drive][part]:
            image, label = (data_root / camvid.place(drive, kind, frame) for kind in ("images", "labels"))
            shutil.copyfile(image, images / image.name)
            if drive in PARTS:
                shutil.copyfile(label, labels / label.name)
    (folder / "classes.csv").write_text(CLASS_MAP, encoding="utf-8")
    frames = folder.resolve() / "frames"
    parts = {name: {"input": str(frames / name / "images"), "labels": str(frames / name / "labels")} for name in PARTS}
    (folder / "day2dusk.json").write_text(json.dumps({"data": {"parts": parts}}, indent=2), encoding="utf-8")


def _steps(data_root: Path, folder: Path, teach: bool) -> Iterator[tuple[str, list[object]]]:
    model = ["--model", f"{CONFIGS / 'models' / MODEL}.py:build", "--checkpoint", data_root / converted(MODEL)]
    model += ["--class-map", folder / "classes.csv"]
    frames, run = folder / "frames", folder / "adapted"
    purpose = "Adapting on the drive. The labels serve the score alone, in CamVid's classes."
    yield purpose, ["adapt", folder / "day2dusk.json", *model, "--video", "--resume", "--work-dir", run]
    yield "Writing the report.", ["report", run, "--out", folder / "report.html"]
    if teach:
        words = ["--clean", frames / "source/images", "--input", frames / "dusk2/images", *FINETUNING, "--resume"]
        purpose = "Fine-tuning on another stretch of road at dusk, without labels."
        yield purpose, ["finetune", *model, *words, "--work-dir", folder / "finetuned"]
        words = ["--input", *(frames / part / "images" for part in PARTS)]
        words += ["--labels", *(frames / part / "labels" for part in PARTS), "--work-dir", folder / "compared"]
        purpose = "Comparing the new checkpoint with the old on the first drive, which it never saw."
        yield purpose, ["compare", *model, "--candidate", folder / "finetuned/model.pth", *words]


def _print_outcome(folder: Path, teach: bool) -> None:
    results = work_dir.read_results(folder / "adapted")
    print(f"\n{'mIoU on CamVid':<22}" + "".join(f"{part:>7}" for part in PARTS))
    for name, scores in {"not adapted": results["source"], "adapted": results}.items():
        print(f"{name:<22}" + "".join(f"{scores['mious'][part]:7.1f}" for part in PARTS))
    print(f"\nVideo:  {folder / 'adapted/side_by_side.mp4'}\nReport: {folder / 'report.html'}")
    if teach:
        print(f"Checkpoint: {folder / 'finetuned/model.pth'}\nIts comparison: {folder / 'compared/report.html'}")
    print(camvid.TERMS)
