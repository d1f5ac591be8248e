"""What `--labels` names: a folder of masks or of JSON files, or one JSON file."""

import copy
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from gold_seg.errors import UserError
from gold_seg.streams.image_files import in_natural_order, list_images, spread, walk
from gold_seg.streams.labels import cvat
from gold_seg.streams.labels.base import Labels
from gold_seg.streams.labels.id_tables import colour_table
from gold_seg.streams.labels.matching import is_mask, labels_in_order, list_labels, match_labels
from gold_seg.streams.labels.names import ClassNames
from gold_seg.streams.labels.reader import LabelReader, read_mask
from gold_seg.streams.labels.rules import LabelRules
from gold_seg.streams.labels.shapes import Drawing, ShapeLabels, read_drawings


class LabelSource:
    """Lists labels as paths, to be matched with frames, and opens those that were matched."""

    def __init__(self, path: Path, names: ClassNames, palette: Sequence[Sequence[int]], rules: LabelRules) -> None:
        if not path.exists():
            raise UserError(f"The label {'file' if _is_json(path.name) else 'folder'} {path} does not exist.")
        if not path.is_dir() and not (path.is_file() and _is_json(path.name)):
            advice = (
                "Unpack it first." if path.suffix.lower() == ".zip" else "The only single file that is read is JSON."
            )
            raise UserError(f"The label folder {path} is a file, not a folder. {advice}")
        self.path, self._names, self._palette, self._rules = path, names, palette, rules
        self._folder = path if path.is_dir() else path.parent
        if path.is_dir() and (path / cvat.MASKS).is_dir():
            self._folder = path / cvat.MASKS
        self._drawings: dict[Path, Drawing] = {}

    def for_frames(self, frames: Sequence[Path], frame_folder: Path, beside: Sequence[Path] = ()) -> Labels:
        """By name. `beside` are the masks that were found among the frames."""
        if beside:
            return self.open(match_labels(frames, frame_folder, frame_folder, beside))
        shared = self._folder.resolve() == frame_folder.resolve()
        self._find_drawings(
            () if shared else set(list_images(self._folder) if self.path.is_dir() else ()) - set(frames)
        )
        if shared and not self._drawings:
            raise UserError(
                f"--input and --labels are both {self.path}, and no image there is named as another's label, such as "
                f"{frames[0].stem}_mask.png. Name them so, or give frames and labels a folder each."
            )
        return self.open(match_labels(frames, frame_folder, self._folder, list(self._drawings), self.path))

    def in_order(self) -> list[Path]:
        """For frames that have no names."""
        if not self._drawings:
            self._find_drawings(list_images(self._folder) if self.path.is_dir() else ())
        return labels_in_order(in_natural_order(sorted(self._drawings), self._folder) or list_labels(self._folder))

    def by_camera(self, names: Mapping[str, str]) -> dict[str, "LabelSource"]:
        """The subfolder of each topic that has one. `names` are the topics' subfolders in a run's outputs."""
        if self.path.is_file() or any(_is_json(file.name) for file in self._folder.iterdir()):
            self._find_drawings(list_images(self._folder) if self.path.is_dir() else ())
        inside = {parent for path in self._drawings for parent in path.relative_to(self._folder).parents}
        inside = inside or {folder.relative_to(self._folder) for folder, _ in walk(self._folder)}
        folders = sorted(inside - {Path()}, key=lambda folder: (len(folder.parts), folder))
        sources = {}
        for topic, name in names.items():
            own_words = set(topic.split("/")).difference(*(other.split("/") for other in names if other != topic))
            found = [each for each in folders if name == each.name or each.as_posix() == topic.strip("/")]
            if found := found or [each for each in folders if each.name in own_words]:
                sources[topic] = self._narrowed(self._folder / found[0])
        if not sources:
            raise UserError(
                f"With several topics, {self.path} needs a subfolder for each camera: {', '.join(names.values())}."
            )
        return sources

    def open(self, paths: Sequence[Path]) -> Labels:
        if self._drawings:
            return ShapeLabels([self._drawings[path] for path in paths], self._names, self.path)
        labelmap = cvat.find_labelmap(self._folder) if self._rules.format == "auto" else None
        if labelmap and not self._is_in_models_palette(paths[0], labelmap):
            return cvat.CvatMasks(paths, labelmap, self._names)
        return LabelReader(paths, self._palette, self._rules)

    def _is_in_models_palette(self, mask: Path, labelmap: Path) -> bool:
        """Then the label map adds nothing, and a model without class names can do without it."""
        table, entries = colour_table(self._palette), cvat.read_labelmap(labelmap)
        named = self._names.fits(name for name, _ in entries)
        agree = all(
            colour in table and (not named or table[colour] == self._names.id(name)) for name, colour in entries
        )
        return agree and read_mask(mask).pixels.ndim == 3

    def _narrowed(self, folder: Path) -> "LabelSource":
        if not self._drawings:
            return LabelSource(folder, self._names, self._palette, self._rules)
        source = copy.copy(self)
        source._drawings = {path: drawing for path, drawing in self._drawings.items() if path.is_relative_to(folder)}
        return source

    def _find_drawings(self, images: Collection[Path]) -> None:
        """Masks among `images` win over JSON, as in Cityscapes' folders. Copies of the frames don't."""
        if self.path.is_file():
            self._drawings = read_drawings(self.path, self._folder)
            if not self._drawings:
                raise UserError(f"{self.path} holds no labels of COCO, labelme or Cityscapes.")
            return
        files = [folder / name for folder, names in walk(self._folder) for name in sorted(names) if _is_json(name)]
        if not files or any(map(is_mask, spread(sorted(images), 3))):
            return
        for file in files:
            # COCO's annotations/ lies beside the folders that its file names begin with.
            apart = file.parent.name == "annotations" and file.parent != self._folder
            for path, drawing in read_drawings(file, file.parents[apart]).items():
                if (other := self._drawings.setdefault(path, drawing)) is not drawing:
                    raise UserError(f"Both {other.file} and {file} label {path.name}. Give one of them as --labels.")


def _is_json(name: str) -> bool:
    return name.lower().endswith(".json") and not name.startswith(".")
