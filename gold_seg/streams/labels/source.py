"""What `--labels` names: a folder of masks or of JSON files, or one JSON file."""

import copy
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from gold_seg.errors import UserError
from gold_seg.streams.image_files import in_natural_order, list_images, spread, walk
from gold_seg.streams.labels import cvat
from gold_seg.streams.labels.base import Labels, SomeLabels
from gold_seg.streams.labels.id_tables import colour_table
from gold_seg.streams.labels.matching import (
    Place,
    closeness,
    frame_of,
    is_by_product,
    is_mask,
    labels_in_order,
    list_labels,
    match_names,
    number_of,
    require_labels,
)
from gold_seg.streams.labels.names import ClassNames
from gold_seg.streams.labels.reader import LabelReader, read_mask
from gold_seg.streams.labels.rules import LabelRules
from gold_seg.streams.labels.shapes import Drawing, ShapeLabels, read_drawings


class LabelSource:
    """Lists labels as paths, to be matched with frames, and opens those that were matched.

    If it is `partial`, frames need no label.
    """

    def __init__(
        self, path: Path, names: ClassNames, palette: Sequence[Sequence[int]], rules: LabelRules, partial: bool = False
    ) -> None:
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
        self.partial = partial
        self.notices: list[str] = []
        #: The labels that have found a frame. The sources of subfolders add to the same set.
        self._used: set[Path] = set()

    def match(
        self, frames: Mapping[Path, tuple[Place, str]], places: Sequence[Place], beside: Sequence[Path] = ()
    ) -> dict[Path, Path]:
        """By name, as `match_names`. `places` are all the drives, and `beside` the masks among the frames."""
        labels = [path for path in beside if not is_by_product(path)] or self._listed(frames, nested=len(places) > 1)
        root = self._folder
        if beside:
            # They were found by way of the input, which may be spelt otherwise.
            root = next(folder for folder in beside[0].parents if folder.resolve() == root.resolve())
        matches = match_names(frames, labels, closeness(places, root, {label.parent for label in labels}))
        if not self.partial:
            require_labels(frames, matches, self.path, labels[0])
        owners: dict[Path, Path] = {}
        for frame, label in matches.items():
            if (other := owners.setdefault(label, frame)).parent != frame.parent:
                doubt = f"The label {label} fits both {other} and {frame}"
                advice = f"give each drive's labels a subfolder with its name, such as {frames[frame][0].name}."
                if self.partial:
                    raise UserError(f"{doubt}. To tell them apart, {advice}")
                self.notices.append(f"{doubt}, and scores both. Unless they show the same scene, {advice}")
                break
        return matches

    def _listed(self, frames: Collection[Path], nested: bool) -> list[Path]:
        images = list_images(self._folder, nested) if self.path.is_dir() else []
        own = {folder.resolve() for folder in {frame.parent for frame in frames}}
        shared = {folder for folder in {image.parent for image in images} if folder.resolve() in own}
        self._find_drawings([image for image in images if image.parent not in shared])
        labels = list(self._drawings) or [
            each for each in list_labels(self._folder, nested) if each.parent not in shared
        ]
        if not labels:
            raise UserError(
                f"--input and --labels are both {self.path}, and no image there is named as another's label, such as "
                f"{next(iter(frames)).stem}_mask.png. Name them so, or give frames and labels a folder each."
            )
        return labels

    def in_order(self) -> list[Path]:
        """For frames that have no names."""
        self._find_drawings(list_images(self._folder) if self.path.is_dir() else ())
        return labels_in_order(in_natural_order(sorted(self._drawings), self._folder) or list_labels(self._folder))

    def by_number(self, count: int, recording: object) -> Labels:
        """For some of `count` frames that have no names."""
        paths: dict[int, Path] = {}
        for path in self.in_order():
            number = number_of(path)
            if number is None or number >= count or paths.setdefault(number, path) != path:
                raise UserError(
                    f"The label {path} fits no frame of {recording}, or one that has another. Name it by its frame's "
                    f"position, from 000000 to {count - 1:06d}."
                )
        self.notices.append("Where a video or bag has few labels, a label's number is its frame's position, from 0.")
        return self.open_some(paths)

    def by_camera(self, names: Mapping[str, str]) -> dict[str, "LabelSource"]:
        """The subfolder of each topic that has one. `names` are the topics' subfolders in a run's outputs."""
        folders, sources = self._subfolders(), {}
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

    def by_recording(self, recordings: Collection[Place], places: Sequence[Place]) -> dict[Place, "LabelSource"]:
        """The subfolder of each video or bag that has one: one that fits it better than any other of `places`."""
        near = closeness(places, self._folder, [self._folder / folder for folder in self._subfolders()])
        fits = defaultdict(list)
        for folders in near.values():
            for folder, fit in folders.items():
                fits[folder].append(fit)
        sources = {}
        for place in recordings:
            own = {each: fit for each, fit in near[place].items() if fit[1] and sum(x >= fit for x in fits[each]) == 1}
            if own:
                sources[place] = self._narrowed(max(own, key=own.__getitem__))
        return sources

    def has_subfolders(self) -> bool:
        return bool(self._subfolders())

    def named(self, name: str) -> "LabelSource":
        """The subfolder of this name, if there is one, or else the whole."""
        return self._narrowed(self._folder / name) if Path(name) in self._subfolders() else self

    def unused(self) -> list[Path]:
        """The labels that no frame has taken."""
        taken = set(map(frame_of, self._used))
        return [label for label in self._drawings or list_labels(self._folder, True) if frame_of(label) not in taken]

    def open_some(self, paths: Mapping[int, Path]) -> Labels:
        """`paths` are by position."""
        return SomeLabels(self.open(list(paths.values())), {position: place for place, position in enumerate(paths)})

    def open(self, paths: Sequence[Path]) -> Labels:
        self._used.update(paths)
        if self._drawings:
            return ShapeLabels([self._drawings[path] for path in paths], self._names, self.path)
        labelmap = cvat.find_labelmap(self._folder) if self._rules.format == "auto" else None
        if labelmap and (self._names.renames or not self._is_in_models_palette(paths[0], labelmap)):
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

    def _subfolders(self) -> list[Path]:
        """Relative, and the shallowest first."""
        if self._drawings or self.path.is_file() or any(_is_json(file.name) for file in self._folder.iterdir()):
            self._find_drawings(list_images(self._folder) if self.path.is_dir() else ())
        inside = {parent for path in self._drawings for parent in path.relative_to(self._folder).parents}
        inside = inside or {folder.relative_to(self._folder) for folder, _ in walk(self._folder)}
        return sorted(inside - {Path()}, key=lambda folder: (len(folder.parts), folder))

    def _narrowed(self, folder: Path) -> "LabelSource":
        if not self._drawings:
            source = LabelSource(folder, self._names, self._palette, self._rules, self.partial)
            source.notices, source._used = self.notices, self._used
            return source
        source = copy.copy(self)
        source._folder = folder
        source._drawings = {path: drawing for path, drawing in self._drawings.items() if path.is_relative_to(folder)}
        return source

    def _find_drawings(self, images: Collection[Path]) -> None:
        """Masks among `images` win over JSON, as in Cityscapes' folders. Copies of the frames don't."""
        if self._drawings:
            return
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
