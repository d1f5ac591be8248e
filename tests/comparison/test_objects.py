import dataclasses
import json

import cv2
import numpy as np
import pytest

from gold_seg import UserError
from gold_seg.comparison.boxes import Boxes
from gold_seg.comparison.flicker import Flicker
from gold_seg.streams.labels.names import ClassNames
from tests.comparison.scenes import CAR, CLASSES, EXACT, PERSON, ROAD, changed, compared, drive, without_labels

#: In each frame, two people and a car, as a class with left, top, width and height.
THINGS = [(PERSON, 4, 8, 4, 12), (PERSON, 40, 4, 16, 40), (CAR, 16, 24, 16, 8)]
HALF_BLIND = changed("half blind", lambda ids, _: np.where((ids == PERSON) & (np.arange(64) < 32), ROAD, ids))
SPILLING = changed("spilling", lambda ids, _: np.where(np.arange(48)[:, None] >= 44, CAR, ids))


def street(count=10):
    samples = drive(count)
    for each in samples:
        each.label[each.label >= CAR] = ROAD
        for kind, x, y, width, height in THINGS:
            each.label[y : y + height, x : x + width] = kind
        each.image[..., 2] = each.image[..., 2] // 8 * 8 + each.label
    return samples


def read(path):
    return Boxes.read(path, ClassNames(CLASSES), {each: each for each in range(5)})


def yolo(folder, count=10):
    folder.mkdir(parents=True)
    lines = [f"{kind} {(x + w / 2) / 64} {(y + h / 2) / 48} {w / 64} {h / 48}\n" for kind, x, y, w, h in THINGS]
    for number in range(count):
        (folder / f"{number:03}.txt").write_text("".join(lines), "utf-16")
    (folder / "classes.txt").write_text("\n".join(CLASSES))
    return folder


def coco(path):
    """Drawn on frames of twice the size."""
    images = [{"id": at, "file_name": f"images\\{at:03}.jpg", "width": 128, "height": 96} for at in range(10)]
    boxes = [
        {"image_id": str(at), "category_id": 10 - kind, "bbox": [2 * each for each in box]}
        for at in range(10)
        for kind, *box in THINGS
    ]
    categories = [{"id": 10 - at, "name": name.title()} for at, name in enumerate(CLASSES)]
    path.write_text(json.dumps({"images": images, "annotations": boxes, "categories": categories}))
    return path


@pytest.mark.parametrize("write", [yolo, coco, None])
def test_boxes_and_regions_count_the_objects_that_are_newly_missed(tmp_path, write):
    samples, boxes = without_labels(street()) if write else street(), write and read(write(tmp_path / "boxes"))
    result = compared(tmp_path, EXACT, HALF_BLIND, {"a": samples}, boxes=boxes)
    person = result["objects"]["person"]
    assert [person[key] for key in ("objects", "found", "newly_missed", "outside")] == [20, [20, 10], 10, [0, 0]]
    assert (result["verdict"], result["basis"]) == ("fail", "boxes" if write else "labels")
    assert result["regressions"][0]["class"] == "person"
    assert (tmp_path / "report.html").read_text().partition("Newly missed: person")[2].count(" at 4, 8") == 10


def test_pixels_outside_every_box_can_fail_a_candidate_and_boxes_alone_pass_none(tmp_path):
    drives, boxes = {"a": without_labels(street())}, read(yolo(tmp_path / "boxes"))
    result = compared(tmp_path, EXACT, SPILLING, drives, boxes=boxes)
    inside = 128 / (128 + 256)
    assert (result["verdict"], result["objects"]["car"]["outside"]) == ("fail", [0, 2560])
    assert result["box_score"] == pytest.approx([100, 50 + 50 * 2 * inside / (1 + inside)])
    assert compared(tmp_path, EXACT, EXACT, drives, boxes=boxes)["verdict"] == "unclear"


def test_a_frame_never_gets_another_drives_boxes(tmp_path):
    drives = {
        name: [dataclasses.replace(each, name=f"{name}/{each.name}", drive=name) for each in without_labels(street(4))]
        for name in ("monday", "tuesday")
    }
    result = compared(tmp_path, EXACT, EXACT, drives, boxes=read(yolo(tmp_path / "boxes/tuesday").parent))
    assert [own["boxes_frames"] for own in result["conditions"].values()] == [0, 4]
    with pytest.raises(UserError, match="fits several frames"):
        compared(tmp_path, EXACT, EXACT, drives, boxes=read(yolo(tmp_path / "flat")))
    with pytest.raises(UserError, match="fits a frame"):
        compared(tmp_path, EXACT, EXACT, {"a": drive(2, prefix="x")}, boxes=read(tmp_path / "flat"))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("boxes/0.txt", "3 10 20 30 40", "as shares of the frame"),
        ("boxes/0.txt", "3 nan 0.5 0.1 0.1", "as shares of the frame"),
        ("boxes/0.txt", "5 0.5 0.5 0.1 0.1", "ids go from 0 to 4"),
        ("boxes/0.txt", "", "has no box"),
        ("boxes/0.json", "{}", "give the JSON file"),
        ("boxes", '{"images": []}', "lacks 'categories'"),
    ],
)
def test_faulty_boxes_are_refused(tmp_path, name, text, message):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text(text)
    with pytest.raises(UserError, match=message):
        read(tmp_path / "boxes")


def test_flicker_leaves_out_what_moves_with_the_picture():
    random, flicker, counts = np.random.default_rng(0), Flicker(video=True), 0
    scene = cv2.resize(
        random.integers(256, size=(24, 60, 3), dtype=np.uint8), (320, 128), interpolation=cv2.INTER_CUBIC
    )
    stripes = np.broadcast_to(np.arange(320) // 8 % 2, (128, 320)).astype(np.uint8)
    for step in range(6):
        steady = stripes[:, 4 * step : 4 * step + 256]
        blinking = np.where(np.arange(128)[:, None] < 32, 2 + step % 2, steady).astype(np.uint8)
        counts += flicker.add(scene[:, 4 * step : 4 * step + 256], "0", [steady, blinking])
    assert counts[:2] / counts[2] == pytest.approx([0, 0.25], abs=0.02)
