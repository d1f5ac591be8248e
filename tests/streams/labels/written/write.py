"""Writes this folder with each format's own tools, and in expected/ the class ids that those tools draw.

The files are from labelme 6.3.1, cityscapesScripts 2.3.0 and Datumaro 1.13.12, on which CVAT's exports are built.
The tests need none of them.
"""

import shutil
from pathlib import Path

import datumaro
import numpy as np
from cityscapesscripts.helpers.annotation import Annotation, CsPoly, Point
from cityscapesscripts.preparation.json2labelImg import json2labelImg
from labelme import utils
from labelme._label_file import LabelFile
from PIL import Image

HERE, HEIGHT, WIDTH = Path(__file__).parent, 40, 60
IDS = {"road": 0, "sidewalk": 1, "traffic light": 6, "sky": 10, "person": 11, "car": 13, "__ignore__": 255}
for name in ("expected", "labelme", "cityscapes/ulm"):
    (HERE / name).mkdir(parents=True, exist_ok=True)

patch = np.tri(5, 7, dtype=np.uint8)
shapes = [
    ("road", "polygon", [[-4, 44.5], [20.6, 15.2], [41.3, 14.8], [66, 39]]),
    ("sky", "rectangle", [[58.4, 9.7], [2.2, 0.3]]),
    ("car", "circle", [[30.5, 22.2], [34.1, 26]]),
    ("sidewalk", "line", [[2, 12], [9.5, 30]]),
    ("sidewalk", "linestrip", [[50, 12], [55, 20], [50, 30]]),
    ("traffic light", "point", [[20.2, 7.7]]),
    ("__ignore__", "oriented_rectangle", [[20, 33], [24, 30], [27, 34], [23, 37]]),
    ("person", "mask", [[40, 30], [46, 34]]),
]
shapes = [
    {"label": name, "shape_type": kind, "points": points, "group_id": None, "flags": {}}
    for name, kind, points in shapes
]
shapes[-1]["mask"] = patch.astype(bool)
ids = utils.shapes_to_label((HEIGHT, WIDTH), shapes, {name: number + 1 for name, number in IDS.items()})[0] - 1
Image.fromarray(ids.astype(np.uint8)).save(HERE / "expected/labelme.png")
shapes[-1]["mask"] = utils.img_arr_to_b64(patch)
LabelFile().save(str(HERE / "labelme/ulm_1.json"), shapes, "ulm_1.png", HEIGHT, WIDTH)

annotation = Annotation()
annotation.imgWidth, annotation.imgHeight = WIDTH, HEIGHT
for number, name in enumerate(
    ["road", "cargroup", "license plate", "bus", "polegroup", "pole", "ego vehicle", "rider"]
):
    polygon = CsPoly()
    polygon.label, polygon.id, polygon.deleted = name, number, int(name == "bus")
    polygon.polygon = [Point(7 * number - 3, 3 * number), Point(7 * number + 22, 5), Point(7 * number + 9, 41)]
    annotation.objects.append(polygon)
polygons = HERE / "cityscapes/ulm/ulm_1_gtFine_polygons.json"
annotation.toJsonFile(str(polygons))
json2labelImg(str(polygons), str(HERE / "expected/cityscapes.png"), "trainIds")

names = ["background", "car", "road", "traffic_light"]
places = np.zeros((HEIGHT, WIDTH), np.uint8)
places[20:], places[15:30, 10:30], places[2:9, 40:44] = 2, 1, 3
Image.fromarray(np.uint8([255, 13, 0, 6])[places]).save(HERE / "expected/datumaro.png")
masks = [
    datumaro.Mask(places == number, label=number, id=number, attributes={"is_crowd": True}) for number in (1, 2, 3)
]
frame = datumaro.Image.from_numpy(np.zeros((HEIGHT, WIDTH, 3), np.uint8), ext=".png")
dataset = datumaro.Dataset.from_iterable(
    [datumaro.DatasetItem("ulm_1", media=frame, annotations=masks)], categories=names
)
colours = {"background": (0, 0, 0), "car": (128, 0, 0), "road": (250, 50, 83), "traffic_light": (51, 221, 255)}
for folder, kind, options in (
    ("coco", "coco_instances", {}),
    ("cvat", "voc_segmentation", {"label_map": {name: [colour, [], []] for name, colour in colours.items()}}),
    ("cvat_default_colours", "voc_segmentation", {"label_map": "source"}),
    ("cvat_numbers", "voc_segmentation", {"label_map": "source", "apply_colormap": False}),
):
    shutil.rmtree(HERE / folder, ignore_errors=True)
    dataset.export(str(HERE / folder), kind, **options)
