import shutil

import numpy as np
import pytest
from PIL import Image
from suite import kitti, licensed
from suite.frames import Sets
from suite.plan import ALL, CASES

from gold_seg.downloads.camvid import drives


@pytest.mark.parametrize("case", CASES)
def test_no_row_holds_a_frame_that_was_learnt_or_that_chose_a_setting(case, tmp_path):
    stems = {name: [each.stem for each in frames] for name, frames in drives().items()} | licensed.stems()
    stems["kitti"] = [each.name[:9] for each in kitti.remotes()]
    stems |= {name: [f"{name}{index}" for index in range(20)] for name in ("bdd_night_pile", "bdd_night_boxes")}
    plan, sets = CASES[case], Sets(tmp_path, tmp_path, [])
    learnt, scored = [*plan.clean, *plan.learnt, *filter(None, [plan.pile])], [row.part for row in plan.rows.values()]
    learnt += [row.unscored for row in plan.rows.values() if row.unscored]
    for name, _ in learnt + scored:
        (tmp_path / name / "images").mkdir(parents=True, exist_ok=True)
        for stem in stems[name.partition("@")[0]]:
            (tmp_path / name / "images" / f"{stem}.png").touch()

    def recordings(parts):
        names = [frame.image.stem for part in parts for frame in sets.frames(part)]
        return {
            name.rpartition("_")[0] if name.startswith(("night", "fog", "rain", "snow")) else name for name in names
        }

    assert all(len(sets.frames(part)) >= 8 for part in learnt + scored)
    assert not recordings(learnt) & recordings(scored)


def test_kittis_colours_become_train_ids(tmp_path):
    colours = np.array([[[128, 64, 128], [0, 0, 142], [111, 74, 0]]], np.uint8)
    for folder in ("kitti/image_2", "kitti/semantic_rgb", "images", "labels"):
        (tmp_path / folder).mkdir(parents=True)
        Image.fromarray(colours).save(tmp_path / folder / "0.png")
    kitti.write_set(tmp_path, tmp_path)
    assert np.array(Image.open(tmp_path / "labels/0.png"))[0, ::500].tolist() == [0, 13, 255]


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
def test_a_data_set_is_read_in_its_own_layout(tmp_path, monkeypatch, name, stem, image, label, expected):
    monkeypatch.setitem(licensed.stems(), name, [stem])
    for path in (tmp_path / "own" / image, tmp_path / "own" / label):
        path.parent.mkdir(parents=True)
        Image.new("L", (8, 4), 8).save(path)
    sets = Sets(tmp_path / "sets", tmp_path / "data", [tmp_path / "own"])
    (frame,) = sets.frames((name, ALL))
    assert Image.open(frame.image).size == Image.open(frame.label).size
    assert (np.array(Image.open(frame.label)) == expected).all()

    shutil.move(sets.root, tmp_path / "ready")
    sets.datasets = [tmp_path / "ready"]
    assert sets.frames((name, ALL)) == [frame]
