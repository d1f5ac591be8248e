import json
import shutil

import numpy as np
import pytest
import run
import torch
from PIL import Image
from suite import licensed, work
from suite.figures import Cell, read_figures
from suite.frames import COMPUTED, MARGIN
from suite.plan import MODELS

from gold_seg.downloads.camvid import drives

MODEL = """from torch import nn
def build():
    return nn.Sequential(nn.Conv2d(3, 8, 3, padding=1), nn.BatchNorm2d(8), nn.ReLU(), nn.Conv2d(8, 11, 1))
"""


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    """A work folder with CamVid's drives as noise, and a model."""
    folder, random = tmp_path_factory.mktemp("benchmark"), np.random.default_rng(0)
    for drive, frames in drives().items():
        for kind, shape, most in (("images", (24, 32, 3), 256), ("labels", (24, 32), 11)):
            (folder / "sets" / drive / kind).mkdir(parents=True)
            for frame in frames:
                pixels = random.integers(most, size=shape, dtype=np.uint8)
                Image.fromarray(pixels).save(folder / "sets" / drive / kind / f"{frame.stem}.png")
    (folder / "model.py").write_text(MODEL)
    exec(MODEL, names := {})
    torch.manual_seed(0)
    torch.save(names["build"]().state_dict(), folder / "model.pth")
    return folder


@pytest.fixture
def words(prepared, tmp_path, monkeypatch):
    monkeypatch.setenv("GOLD_SEG_MIRROR", str(tmp_path / "no mirror"))
    (tmp_path / "sets").symlink_to(prepared / "sets")
    places = ["--work-dir", tmp_path, "--data-root", tmp_path / "data", "--figures", tmp_path / "figures.json"]
    own = ["--models", "camvid", "--own-model", f"{prepared}/model.py:build", prepared / "model.pth"]
    return list(map(str, places + own))


def miou(pairs):
    truth, predicted = (np.stack([Image.open(pair[side]) for pair in pairs]) for side in (0, 1))
    return 100 * np.mean(
        [((truth == c) & (predicted == c)).sum() / ((truth == c) | (predicted == c)).sum() for c in range(11)]
    )


def pairs_of(folders):
    assert [each.stem for each in sorted(folders.frames.iterdir())] == [
        each.stem for each in sorted(folders.predictions.iterdir())
    ]
    return [(label, folders.predictions / label.name) for label in sorted(folders.labels.iterdir())]


@pytest.mark.slow
def test_cells_are_measured_once_and_keep_their_predictions(words, tmp_path, capsys):
    words += ["--rows", "dusk2", "--quick", "--columns", "source", "bn", "bn norm_share=1", "--seeds", "0", "1"]
    assert run.main(words) == 0
    figures = read_figures(tmp_path / "figures.json")
    assert {(cell.column, cell.seed) for cell in figures} == {("source", 0), ("source", 1), ("bn", 0), ("bn", 1)}
    for cell, figure in figures.items():
        assert figure.miou == pytest.approx(miou(pairs_of(work.folders(*cell, tmp_path))), abs=0.006)
    tuned = figures[Cell("camvid", "dusk2-quick", "bn", 1)]
    assert tuned.settings["norm_share"] == 0.3 and torch.__version__.startswith(tuned.versions["torch"])
    forward, backward = (work.folders("camvid", "dusk2-quick", "bn", seed, tmp_path).frames for seed in (0, 1))
    assert (forward / "0000.png").samefile(backward / "0015.png")

    def ages():
        return {path: path.stat().st_mtime_ns for path in tmp_path.glob("cells/*/results.json")}

    before = ages()
    assert len(before) == 5, "one pass without adaptation serves both orders"
    assert not list(tmp_path.glob("cells/*/gallery/*"))
    assert run.main(words) == 0 and ages() == before
    assert run.main([*words, "--columns", "bn", "--seeds", "1", "--again"]) == 0
    assert sum(ages()[path] != age for path, age in before.items()) == 1


@pytest.mark.slow
def test_a_lesson_is_scored_on_the_fold_that_it_did_not_see(words, tmp_path, monkeypatch):
    taught, real = {}, work.gold_seg

    def without_mentor(command, *arguments):
        """A short calibration on a lesson's first input stands in for the lesson."""
        inputs = [each for each in arguments if str(each).endswith("images")]
        taught[arguments[-1].name] = {frame.resolve() for folder in inputs for frame in folder.iterdir()}
        return real("calibrate", *arguments[:4], "--input", inputs[0], "--steps", 1, "--out", arguments[-1])

    monkeypatch.setattr(work, "gold_seg", without_mentor)
    assert run.main([*words, "--rows", "dusk2", "day", "--quick", "--columns", "taught"]) == 0
    figures, scored = read_figures(tmp_path / "figures.json"), {}
    for row in ("dusk2-quick", "day-quick"):
        scored[row] = []
        for folder in (tmp_path / "runs/camvid" / row / "taught/0").iterdir():
            settings = json.loads((folder / "results.json").read_text())["settings"]
            frames = sorted(tmp_path.joinpath(settings["data"]["input"]).iterdir())
            if row == "dusk2-quick":
                assert not {each.resolve() for each in frames} & taught[settings["calibration"].rpartition("/")[2]]
            scored[row] += [
                (each.parents[1] / "labels" / each.name, folder / "predictions" / each.name) for each in frames
            ]
        assert figures[Cell("camvid", row, "taught")].miou == pytest.approx(miou(scored[row]), abs=0.006)
    assert [len(each) for each in scored.values()] == [16, 2 * 10]
    assert len(pairs_of(work.folders("camvid", "dusk2-quick", "taught", 0, tmp_path))) == 16


def test_no_lesson_sees_a_scene_of_the_other_fold_in_any_weather(words):
    shared = work.Work(run.parse_arguments(words))

    def scene(image):
        """Along the road, where dusk2 follows dusk."""
        name = image.parents[1].name
        drive, position = (
            COMPUTED[name][1][int(image.stem)]
            if name in COMPUTED
            else (name, [f.stem for f in drives()[name]].index(image.stem))
        )
        return ("dusk", position + 62) if drive == "dusk2" else (drive, position)

    for model in ("camvid", "vit"):
        frames = [each for row in MODELS[model].rows if row.shift != "clean" for each in shared.frames(row).values()]
        for fold in "AB":
            learnt = {
                scene(each.readlink()) for folder in shared.lesson_inputs(model, fold) for each in folder.iterdir()
            }
            near = {(drive, position + step) for drive, position in learnt for step in range(-MARGIN, MARGIN + 1)}
            unseen = {scene(each.image) for each in frames if each.fold != fold}
            assert len(learnt) > 40 and len(unseen) > 40 and not near & unseen


def test_what_only_the_user_has_is_left_out_with_a_notice(words, capsys):
    places = words[: words.index("--models")]
    assert run.main([*places, "--models", "cgnet", "camvid", "--rows", "acdc_night", "source"]) == 0
    notices = capsys.readouterr().out
    assert "acdc_night needs your own copy" in notices and "--own-model" in notices


@pytest.mark.parametrize(
    ("name", "stem", "image", "label", "expected"),
    [
        (
            "acdc_fog_rain_snow",
            "fog_0476_01_000022",
            "acdc/rgb_anon/fog/val/GP010476/GP010476_frame_000022_rgb_anon.png",
            "acdc/gt/fog/val/GP010476/GP010476_frame_000022_gt_labelTrainIds.png",
            8,
        ),
        ("bdd100k", "7d06", "images/10k/val/7d06.jpg", "labels/sem_seg/masks/val/7d06.png", 8),
        ("cityscapes_val", "a_1", "leftImg8bit/val/a/a_1_leftImg8bit.png", "gtFine/val/a/a_1_gtFine_labelIds.png", 1),
    ],
)
def test_a_data_set_is_read_in_its_own_layout(words, tmp_path, monkeypatch, name, stem, image, label, expected):
    monkeypatch.setitem(licensed.stems(), name, [stem])
    for path in (tmp_path / "own" / image, tmp_path / "own" / label):
        path.parent.mkdir(parents=True)
        Image.new("L", (8, 4), 8).save(path)
    (tmp_path / "sets").unlink()
    sets = work.Work(run.parse_arguments([*words, "--datasets", str(tmp_path / "own")])).sets
    (frame,) = sets.frames(name)
    assert (
        Image.open(frame.image).size == Image.open(frame.label).size
        and (np.array(Image.open(frame.label)) == expected).all()
    )

    shutil.move(sets.root, tmp_path / "ready")
    sets.datasets = [tmp_path / "ready"]
    assert sets.frames(name) == [frame]
