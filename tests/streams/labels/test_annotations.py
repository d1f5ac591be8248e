"""Labels as annotation tools export them. written/ has files from those tools, with the ids that they draw."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from pycocotools import mask as coco

from gold_seg import carla_classes
from gold_seg.errors import UserError
from gold_seg.streams.drives.opening import DriveSettings, open_drive

WRITTEN = Path(__file__).parent / "written"
CLASSES = (*carla_classes.CLASSES[:12], "rider", "car", "truck", "bus", "train", "motorcycle", "bicycle")
FRAME = np.random.default_rng(0).integers(0, 256, (40, 60, 3), np.uint8)
TRIANGLES = [[3.2, 4, 30.7, 6, 10, 25.5], [40, 2, 58, 3, 50, 20]]


@pytest.fixture
def drive(tmp_path):
    def open_it(labels, frames=("ulm_1.png",), classes=CLASSES, **settings):
        for name in frames:
            (tmp_path / "frames" / name).parent.mkdir(parents=True, exist_ok=True)
            Image.fromarray(FRAME).save(tmp_path / "frames" / name)
        settings = DriveSettings(**{"input": str(tmp_path / "frames"), "labels": str(labels)} | settings)
        return open_drive(settings, classes, [(number, 9, 99) for number in range(len(classes))])

    return open_it


def expected(name):
    return np.array(Image.open(WRITTEN / f"expected/{name}.png"))


def labels(stream):
    return np.array([sample.label for sample in stream.read()])


def write_coco(path, shapes, names=("ulm_1.png",), encoding="utf-8", **image):
    """`shapes` are (image, category, segmentation). The categories' ids have nothing to do with the model's."""
    ids = {name: 90 - number for number, name in enumerate(dict.fromkeys(name for _, name, _ in shapes))}
    content = {
        "images": [{"id": n, "file_name": name, "width": 60, "height": 40} | image for n, name in enumerate(names)],
        "categories": [{"id": number, "name": name} for name, number in ids.items()],
        "annotations": [{"image_id": n, "category_id": ids[name], "segmentation": each} for n, name, each in shapes],
    }
    path.write_text(json.dumps(content), encoding=encoding)
    return path


@pytest.mark.parametrize(
    ("place", "tool", "kind"),
    [
        ("labelme", "labelme", "labelme"),
        ("labelme/ulm_1.json", "labelme", "labelme"),
        ("cityscapes", "cityscapes", "cityscapes-polygons"),
        ("coco", "datumaro", "coco"),
        ("coco/annotations/instances_default.json", "datumaro", "coco"),
        *(
            (place, "datumaro", "cvat")
            for place in ("cvat", "cvat/SegmentationClass", "cvat_default_colours", "cvat_numbers")
        ),
    ],
)
def test_each_tools_files_give_what_it_draws(drive, place, tool, kind):
    stream = drive(WRITTEN / place, ["ulm/ulm_1_leftImg8bit.png" if tool == "cityscapes" else "ulm_1.jpg"])
    assert np.array_equal(labels(stream), [expected(tool)])
    assert (stream.describe()["label_format"], stream.notice) == (kind, "")


@pytest.mark.parametrize(("place", "tool"), [("labelme", "labelme"), ("coco", "datumaro"), ("cvat", "datumaro")])
def test_a_model_with_a_background_class_gets_what_no_shape_covers(drive, place, tool):
    label, unlabelled = labels(drive(WRITTEN / place, classes=(*CLASSES, "_background_")))[0], expected(tool) == 255
    assert np.array_equal(label[~unlabelled], expected(tool)[~unlabelled]) and label[13, 35] == 19
    assert label[33, 23] == (255 if tool == "labelme" else 0)  # __ignore__


def test_carlattas_classes_take_cityscapes_names(drive):
    merged = np.uint8([*range(12), 11, *[12] * 6, *[255] * 237])[expected("cityscapes")]
    assert np.array_equal(labels(drive(WRITTEN / "cityscapes", classes=carla_classes.CLASSES)), [merged])


@pytest.mark.filterwarnings("ignore::DeprecationWarning:pycocotools")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_cocos_polygons_and_packed_runs_are_drawn_in_order(drive, tmp_path, encoding):
    block = np.zeros((40, 60), np.uint8, order="F")
    block[10:30, 5:15] = 1
    packed = {"size": [40, 60], "counts": coco.encode(block)["counts"].decode()}
    shapes = [(1, "sky", [*TRIANGLES, [1, 1, 50, 30]]), (1, "car", packed), (1, "car", []), (0, "dog", TRIANGLES[0])]
    path = write_coco(tmp_path / "a.json", shapes, ["C:\\drive\\b.jpg", "../images/a.jpg"], encoding)
    stream = drive(path, ["a.png", "b.png"])
    sky = coco.decode(coco.frPyObjects(TRIANGLES, 40, 60)).any(axis=-1)
    assert np.array_equal(labels(stream), [np.where(block, 13, np.where(sky, 10, 255)), np.full((40, 60), 255)])
    assert "'dog'" in stream.notice and "1 objects" in stream.notice
    renamed = drive(path, ["a.png", "b.png"], label_names={"Dog": "person", "car": 2, "sky": None})
    assert np.unique(labels(renamed)).tolist() == [2, 11, 255] and renamed.fingerprint() != stream.fingerprint()


def test_json_may_lie_beside_frames_and_masks_win_over_it(drive, tmp_path):
    for folder in ("frames", "copies"):
        shutil.copytree(WRITTEN / "labelme", tmp_path / folder)
        Image.fromarray(FRAME).save(tmp_path / folder / "ulm_1.png")
        (tmp_path / folder / "settings.json").write_text("[]")
        assert np.array_equal(labels(drive(tmp_path / folder)), [expected("labelme")])
    Image.new("L", (60, 40), 3).save(tmp_path / "copies/ulm_1.png")
    assert (labels(drive(tmp_path / "copies")) == 3).all()


def test_a_whole_export_as_both_input_and_labels(drive, tmp_path):
    shutil.copytree(WRITTEN / "coco", tmp_path / "frames")
    assert np.array_equal(labels(drive(tmp_path / "frames", ["images/default/ulm_1.jpg"])), [expected("datumaro")])
    shutil.copytree(WRITTEN / "cvat", tmp_path / "frames", dirs_exist_ok=True)
    with pytest.raises(UserError, match="Give the frames' own folder"):
        drive(tmp_path / "frames", [])


def test_a_bags_cameras_take_their_labels_in_order_from_one_file(drive, tmp_path):
    from tests.streams.drives.bags import raw, write

    bag = write(tmp_path / "a.bag", {"/left/image": [raw(FRAME)] * 2, "/right/image": [raw(FRAME)]})
    shapes = [(number, name, TRIANGLES) for number, name in enumerate(["sidewalk", "building", "wall"])]
    path = write_coco(tmp_path / "a.json", shapes, ["left/10.png", "right/1.png", "left/9.png"])
    stream = drive(path, input=str(bag), topic=["/left/image", "/right/image"])
    assert [label.min() for label in labels(stream)] == [3, 2, 1]


def test_a_label_map_as_windows_saves_it(drive, tmp_path):
    labelmap = shutil.copytree(WRITTEN / "cvat", tmp_path / "cvat") / "labelmap.txt"
    text = labelmap.read_text()
    labelmap.write_text(text, encoding="utf-8-sig", newline="\r\n")
    assert np.array_equal(labels(drive(tmp_path / "cvat")), [expected("datumaro")])
    for wrong, fault in (
        (text.replace("car:128", "car:99"), r"the colour \(128, 0, 0\), which is not in"),
        (f"{text}sky:128,0,0::", "'car' and 'sky' have the same colour"),
        (f"{text}sky", "has the line 'sky'"),
    ):
        labelmap.write_text(wrong)
        with pytest.raises(UserError, match=fault):
            drive(tmp_path / "cvat")


@pytest.mark.parametrize(
    ("shape", "image", "fault"),
    [
        (("dog", TRIANGLES), {}, "name none of the model's classes.*'dog'.*data.label_names"),
        (("car", []), {}, "boxes and no segmentation"),
        (("car", TRIANGLES), {"width": 61}, "61×40 pixels, but its frame"),
        (("car", TRIANGLES), {"file_name": "other.png"}, "ulm_1.png has no label in .*a.json"),
        (("car", [[0, 0, 1e12, 0, 5, 5]]), {}, "a coordinate"),
        (("car", {"size": [40, 60], "counts": [5, 5]}), {}, "do not add up"),
        (("car", {"size": [40, 60], "counts": "oooo0oooo0"}), {}, "a.json.*is not valid"),
        (("car", {"size": [60, 40], "counts": [2400]}), {}, "a mask is 40×60"),
        (("car", {"counts": [2400]}), {}, "lacks 'size'"),
    ],
)
def test_faults_in_coco_are_named_before_the_run(drive, tmp_path, shape, image, fault):
    with pytest.raises(UserError, match=fault):
        drive(write_coco(tmp_path / "a.json", [(0, *shape)], **image))


@pytest.mark.parametrize(
    ("text", "fault"),
    [('{"shapes": [', "cannot be read as JSON"), ("[]", "holds no labels"), ('{"shapes": [{}]}', "lacks 'label'")],
)
def test_other_json_is_refused(drive, tmp_path, text, fault):
    (tmp_path / "ulm_1.json").write_text(text)
    with pytest.raises(UserError, match=f"ulm_1.json.*{fault}"):
        drive(tmp_path / "ulm_1.json")
