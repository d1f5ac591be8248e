"""Labels that are shapes in JSON: COCO, labelme and Cityscapes' polygons. Each is drawn as its own tools draw it."""

import base64
import contextlib
import io
import json
import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageDraw

from gold_seg.errors import UserError
from gold_seg.streams.base import IGNORE
from gold_seg.streams.image_files import MAX_SIDE, check_size
from gold_seg.streams.labels.base import Labels, other_size
from gold_seg.streams.labels.names import ClassNames
from gold_seg.streams.text_files import read_text

#: In pixels, as labelme exports lines and points.
_LINE_WIDTH, _POINT_RADIUS = 10, 5
Shapes = list[tuple[str, Any]]


class Drawing(NamedTuple):
    """The shapes of one frame."""

    file: Path
    format: str
    size: tuple[int, int] | None
    names: frozenset[str]
    #: Gives each shape with its name, from the back to the front.
    shapes: Callable[[], Shapes]
    #: How many objects have a box and no outline.
    boxes: int = 0


def read_drawings(file: Path, folder: Path) -> dict[Path, Drawing]:
    """By the path in `folder` that each would have as a mask. Empty for JSON of another kind."""
    content = _load(file)
    if not isinstance(content, dict):
        return {}
    with _blamed_on(file):
        if "annotations" in content and "images" in content:
            return _coco(file, content, folder)
        if "shapes" in content:
            kind, shapes, size = "labelme", _labelme, _size(content, "imageWidth", "imageHeight")
        elif "objects" in content and "imgWidth" in content:
            kind, shapes, size = "cityscapes-polygons", _cityscapes, _size(content, "imgWidth", "imgHeight")
        else:
            return {}
        # These files may embed their frame, so they are read again in their turn.
        names = frozenset(name for name, _ in shapes(content))
        return {file: Drawing(file, kind, size, names, lambda: shapes(_load(file)))}


class ShapeLabels(Labels):
    def __init__(self, drawings: Sequence[Drawing], names: ClassNames, source: Path) -> None:
        self._drawings, self._names = drawings, names
        self.format = drawings[0].format
        self.files = list(dict.fromkeys(drawing.file for drawing in drawings))
        used = sorted({name for drawing in drawings for name in drawing.names})
        boxes = sum(drawing.boxes for drawing in drawings)
        if boxes and not used:
            raise UserError(f"The labels in {source} have boxes and no segmentation. Export them with their masks.")
        self.notice = names.check(map(self._name, used), source)
        if boxes:
            self.notice = f"{self.notice} {boxes} objects in {source} have no segmentation, and are left out.".strip()
        self.meaning = str([(name, names.id(self._name(name))) for name in used])

    def read(self, position: int, frame: object, image: np.ndarray) -> np.ndarray:
        drawing, size = self._drawings[position], (image.shape[1], image.shape[0])
        if drawing.size not in (None, size):
            raise other_size(drawing.file, drawing.size or size, frame, size)
        label = Image.new("L", size, IGNORE if drawing.format == "cityscapes-polygons" else self._names.background)
        draw = _draw_coco if drawing.format == "coco" else _draw_shape
        with _blamed_on(f"{drawing.file}, for the frame {frame},"):
            for name, shape in drawing.shapes():
                draw(label, shape, self._names.id(self._name(name)))
        return np.array(label)

    def check_header(self, position: int, frame: object, frame_size: tuple[int, int]) -> None:
        drawing = self._drawings[position]
        if drawing.size and sorted(drawing.size) != sorted(frame_size):
            raise other_size(drawing.file, drawing.size, frame, frame_size)

    def _name(self, name: str) -> str:
        """In Cityscapes, a cargroup is cars, and a polegroup is an unscored class of its own."""
        grouped = self.format == "cityscapes-polygons" and name != "polegroup" and self._names.find(name) is None
        return name.removesuffix("group") if grouped else name


def _coco(file: Path, content: dict[str, Any], folder: Path) -> dict[Path, Drawing]:
    # Some exporters write an id as a number in one place and as text in another.
    categories = {str(each["id"]): str(each["name"]) for each in content["categories"]}
    shapes: dict[str, Shapes] = defaultdict(list)
    boxes: dict[str, int] = defaultdict(int)
    for each in content["annotations"]:
        if "segments_info" in each:
            raise UserError(f"{file} is in COCO's panoptic format. Give its instances or stuff file, or masks of ids.")
        if str(each["category_id"]) not in categories:
            raise ValueError(f"the category {each['category_id']} is used and not listed")
        if each.get("segmentation"):
            shapes[str(each["image_id"])].append((categories[str(each["category_id"])], each["segmentation"]))
        else:
            boxes[str(each["image_id"])] += 1
    drawings = {}
    for image in content["images"]:
        name, own = PureWindowsPath(image["file_name"]), shapes[str(image["id"])]
        path = folder.joinpath(*(part for part in name.parts[bool(name.anchor) :] if part != ".."))
        if path in drawings:
            raise ValueError(f"it lists the image {image['file_name']} twice")
        size, names = _size(image, "width", "height"), frozenset(name for name, _ in own)
        drawings[path] = Drawing(file, "coco", size, names, own.copy, boxes[str(image["id"])])
    return drawings


def _labelme(content: dict[str, Any]) -> Shapes:
    return [(str(shape["label"]), shape) for shape in content["shapes"]]


def _cityscapes(content: dict[str, Any]) -> Shapes:
    kept = (each for each in content["objects"] if not each.get("deleted") and each["label"] != "license plate")
    return [(str(each["label"]), {"points": each["polygon"]}) for each in kept]


def _draw_shape(label: Image.Image, shape: dict[str, Any], value: int) -> None:
    draw, kind = ImageDraw.Draw(label), shape.get("shape_type") or "polygon"
    points = [(x, y) for x, y in _coordinates(shape["points"]).tolist()]
    if kind in ("polygon", "oriented_rectangle"):
        if len(points) > 1:
            draw.polygon(points, fill=value)
    elif kind == "rectangle":
        xs, ys = zip(*points, strict=True)
        draw.rectangle((min(xs), min(ys), max(xs), max(ys)), fill=value)
    elif kind in ("line", "linestrip"):
        draw.line(points, fill=value, width=_LINE_WIDTH)
    elif kind in ("circle", "point", "points"):
        radius = math.dist(*points) if kind == "circle" else _POINT_RADIUS
        for x, y in points[:1] if kind == "circle" else points:
            draw.ellipse((x - radius, y - radius, x + radius, y + radius), fill=value, outline=value)
    elif kind == "mask":
        with Image.open(io.BytesIO(base64.b64decode(shape["mask"])), formats=("PNG",)) as patch:
            check_size(*patch.size, "A mask in a labelme file")
            covered = np.asarray(patch.convert("L") if len(patch.getbands()) > 1 else patch) != 0
        label.paste(value, (int(points[0][0]), int(points[0][1])), Image.fromarray(covered))
    else:
        raise ValueError(f"it has a shape of the unknown type '{kind}'")


def _draw_coco(label: Image.Image, segmentation: Any, value: int) -> None:
    from pycocotools import mask as coco

    width, height = label.size
    if isinstance(segmentation, dict):
        code = segmentation
        if list(code["size"]) != [height, width]:
            raise ValueError(f"a mask is {code['size'][1]}×{code['size'][0]} pixels, in a frame of {width}×{height}")
        if isinstance(code["counts"], list):
            if sum(code["counts"]) != width * height or min(code["counts"]) < 0:
                raise ValueError("the runs of a mask do not add up to its size")
            code = coco.frPyObjects(code, height, width)
    else:
        outlines = segmentation if isinstance(segmentation[0], list) else [segmentation]
        # pycocotools would take two points for a box.
        polygons = [points.ravel().tolist() for points in map(_coordinates, outlines) if len(points) > 2]
        if not polygons:
            return
        code = coco.merge(coco.frPyObjects(polygons, height, width))
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        covered = coco.decode(code)
    if covered.sum() != coco.area(code):
        raise ValueError("the runs of a mask do not add up to its size")
    label.paste(value, mask=Image.fromarray(covered != 0))


def _coordinates(values: Any) -> np.ndarray:
    points = np.asarray(values, float).reshape(-1, 2)
    # The time and memory of drawing grow with a shape's extent.
    if not (np.abs(points) <= 4 * MAX_SIDE).all():
        raise ValueError(f"a shape has a coordinate that is no number, or is past ±{4 * MAX_SIDE}")
    return points


def _size(content: dict[str, Any], width: str, height: str) -> tuple[int, int] | None:
    return (int(content[width]), int(content[height])) if content.get(width) and content.get(height) else None


def _load(file: Path) -> Any:
    try:
        return json.loads(read_text(file, "label file"))
    except (ValueError, RecursionError) as error:
        raise UserError(f"The label file {file} cannot be read as JSON: {error}.") from None


@contextlib.contextmanager
def _blamed_on(file: object) -> Iterator[None]:
    try:
        yield
    except UserError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, OSError, OverflowError) as error:
        cause = f"an entry lacks {error}" if isinstance(error, KeyError) else error
        raise UserError(f"The label file {file} is not valid: {cause}.") from error
