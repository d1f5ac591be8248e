"""The benchmark's program, on a tiny model and its scenes."""

import json
import re
import runpy
import sys

import numpy as np
import pytest
import run
import tables
import torch
import torch.nn.functional as F
from PIL import Image
from suite import scores
from suite.figures import ROOT, Sheet, read_figures, record
from suite.frames import Frame
from suite.plan import ALL, CASES, Case, Row
from suite.work import Work, rgb

from gold_seg.studies.code import revision

pytestmark = pytest.mark.slow


@pytest.fixture
def words(school, tmp_path, monkeypatch):
    """The tiny model takes the place of the first case."""
    (tmp_path / "sets").mkdir()
    for images in (school.clean, school.night, school.other_night):
        (tmp_path / "sets" / images.parent.name).symlink_to(images.parent)
    rows = {"dusk": Row("night", ("other_night", ALL), ("night", ALL))}
    tiny = Case("Tiny", "tiny", [("clean", ALL)], [("night", ALL)], rows, (0, 1), timed="dusk")
    monkeypatch.setitem(CASES, "efficientvit", tiny)
    monkeypatch.setattr(Work, "model", lambda *_: {"model": school.flags[1], "checkpoint": str(school.flags[3])})
    quick = {"finetune": ["--mentor", school.backbone, "--steps", 100], "calibrate": ["--steps", 2]}
    command = Work.command
    monkeypatch.setattr(Work, "command", lambda work, name, *rest: command(work, name, *rest, *quick.get(name, [])))
    places = ["--work-dir", tmp_path, "--data-root", tmp_path / "data", "--figures", tmp_path / "figures.json"]
    return [*map(str, places), "--cases", "efficientvit"]


def figures(cell):
    return [float(each) for each in re.findall(r"-?[\d.]+", cell.replace("−", "-"))]


@torch.no_grad()
def plain_miou(model, images):
    files = sorted(images.iterdir())
    pixels = torch.from_numpy(np.stack(list(map(rgb, files)))).permute(0, 3, 1, 2) / 255
    ids = F.interpolate(model(pixels), pixels.shape[2:], mode="bilinear").argmax(1).numpy()
    truth = np.stack([Image.open(images.with_name("labels") / each.name) for each in files])
    return 100 * np.mean([((truth == c) & (ids == c)).sum() / ((truth == c) | (ids == c)).sum() for c in range(3)])


def test_a_table_is_measured_alone_from_cells_that_others_share(school, words, tmp_path, capsys):
    words += ["--columns", "tent", "gold-paper", "gold"]
    assert run.main(["open", *words]) == 0 and "4 to run" in capsys.readouterr().out
    ((name, table),) = read_figures(tmp_path / "figures.json").items()
    assert (name, table.rows[1][:3]) == ("open", ["Tiny", "night", "8"]) and revision() in table.note
    (source,), *others = map(figures, table.rows[1][3:])
    assert source == pytest.approx(plain_miou(school.model(), school.other_night), abs=0.06)
    for score, change, margin in others:
        assert change == pytest.approx(score - source, abs=0.11) and 0 < margin < change

    assert run.main(["headline", "means", *words]) == 0
    assert set(re.findall(r"(\d+) to run", capsys.readouterr().out)) == {"0"}
    kept = read_figures(tmp_path / "figures.json")
    assert kept["open"] == table and kept["headline"].rows[1][1:] == table.rows[1][3:]
    assert kept["means"].rows[1][1:] == [cell.split()[0] for cell in table.rows[1][3:]]


def test_settings_are_chosen_on_other_frames_and_never_enter_the_manual(school, words, tmp_path):
    assert run.main(["open", "--unscored", *words, "--columns", "finetuned", "tent lr=0.01"]) == 0
    headings, row = read_figures(tmp_path / "figures.json")["open"].rows
    assert headings[3:] == ["not adapted", "tent lr=0.01"]
    assert float(row[3]) == pytest.approx(plain_miou(school.model(), school.night), abs=0.06)
    with pytest.raises(SystemExit):
        run.main(["open", "--unscored"])


def test_a_fine_tuned_model_is_scored_compared_and_timed(school, words, tmp_path):
    columns = "finetuned", "lesson", "advised", "calibrated"
    assert run.main(["open", "verdicts", "estimates", "overhead", *words, "--columns", *columns]) == 0
    kept, model = read_figures(tmp_path / "figures.json"), school.model()
    model.load_state_dict(torch.load(next(tmp_path.glob("efficientvit/finetuning-*/model.pth"))))
    assert figures(kept["open"].rows[1][4])[0] == pytest.approx(plain_miou(model, school.other_night), abs=0.06)
    advice = json.loads(next(tmp_path.glob("efficientvit/finetuning-*/finetune.json")).read_text())["deploy"]
    _, _, _, _, alone, lesson, advised, _ = kept["open"].rows[1]
    assert alone != lesson and (advised == alone, advised == lesson) == (advice == "checkpoint", advice == "lesson")
    counts = {tuple(row[:2]): list(map(int, row[2:5])) for row in kept["verdicts"].rows[1:]}
    assert sum(sum(each) for (basis, _), each in counts.items() if basis == "points") == 4 * 2 * 10
    assert counts["labels", "harmed"][2] >= 1 and counts["points", "harmed"][0] == 0
    assert kept["estimates"].rows[1][:2] == ["mIoU", "4"] and "Tiny, night" in kept["overhead"].rows[0]


def test_boxes_score_the_objects_that_are_found_and_the_pixels_that_lie_on_them(tmp_path):
    """The source finds one of two cars. The other model finds both, one as a truck, and as much again beside them."""
    (tmp_path / "0.txt").write_text("13 0 0 10 10\n13 20 0 30 10\n")
    source, own = np.zeros((2, 32, 32), np.uint8)
    source[:10, :10], own[:20, :10], own[:20, 20:30] = 13, 13, 14
    counts = scores._box_counts(Frame(tmp_path / "0.jpg", tmp_path / "0.txt"), [source, own])
    own[10:] = 0
    exact = scores._box_counts(Frame(tmp_path / "0.jpg", tmp_path / "0.txt"), [source, own])
    assert scores._box_score(np.stack([counts] * 2)) == pytest.approx((200 / 3 / 4, 0, 0))
    assert scores._box_score(np.stack([exact] * 2)) == pytest.approx((100 / 4, 100 / 3 / 4, 0))


def test_a_pile_leaves_out_copies_of_scored_frames(school, words, tmp_path, monkeypatch):
    rows = {"night": Row("night", ("night", slice(3)))}
    monkeypatch.setitem(CASES, "piled", Case("Tiny", "tiny", [], [], rows, pile=("night", ALL)))
    work = Work(tmp_path, tmp_path, [], "cpu")
    whole, few = ([int(each.stem) for each in work._pile("piled", ("night", ALL), n).iterdir()] for n in (None, 4))
    assert sorted(whole) == list(range(3, 16)) and len(few) == 4 and set(few) < set(whole)


def test_a_classifiers_errors_are_cells_too(words, tmp_path):
    """The model names each image's brightest channel, which a fifth of the labels don't."""
    (folder := tmp_path / "data/cifar10").mkdir(parents=True)
    (folder / "resnet32.py").write_text(
        "import torch\nfrom torch import nn\ndef build():\n    head = nn.Linear(3, 3, bias=False)\n"
        "    head.weight.data = torch.eye(3)\n"
        "    return nn.Sequential(nn.BatchNorm2d(3), nn.AdaptiveAvgPool2d(1), nn.Flatten(), head)\n"
    )
    classes = np.arange(30) % 3
    images = np.broadcast_to(200 * np.eye(3, dtype=np.uint8)[classes][:, None, None], (30, 32, 32, 3))
    for name in ("corrupted.npz", "source.npz"):
        np.savez(folder / name, images=images, labels=(classes + (np.arange(30) < 6)) % 3)
    table = tables.errors(Work(tmp_path, tmp_path / "data", [], "cpu"), ["source", "bn"], ["cifar", "cifar-clean"])
    assert [figures(cell)[0] for row in table.rows[1:] for cell in row[1:]] == [20] * 4


def test_a_table_that_fails_or_lacks_its_data_keeps_its_figures(words, tmp_path, capsys):
    file, old = tmp_path / "figures.json", Sheet([["a"], ["1"]], 1, "Old.")
    for name in ("open", "own", "errors"):
        record(name, old, file)
    assert run.main(["own", "errors", *words, "efficientvit-acdc"]) == 0
    notices = capsys.readouterr().err
    assert "needs your own copy" in notices and "folder cifar10" in notices
    assert run.main(["open", *words, "--columns", "gold nonsense=1"]) == 1 and "nonsense" in capsys.readouterr().err
    assert list(read_figures(file).values()) == [old] * 3


def test_methods_are_scored_side_by_side_on_a_users_frames(school, monkeypatch, capsys):
    given = "--input", school.other_night, "--labels", school.other_night.with_name("labels")
    monkeypatch.setattr(sys, "argv", ["", *map(str, (*school.flags, *given))])
    runpy.run_path(str(ROOT / "benchmarks/side_by_side.py"), run_name="__main__")
    assert f"| plain inference | {plain_miou(school.model(), school.other_night):.1f}"[:-2] in capsys.readouterr().out
