"""Label files to class ids. How a drive's labels are written is decided once, from a sample of them."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import ImageOps

from gold_seg.carla_classes import CLASSES, Colour
from gold_seg.errors import UserError
from gold_seg.streams.base import IGNORE
from gold_seg.streams.image_files import is_deep_colour, open_image, read_deep_colour, spread, stored_size
from gold_seg.streams.labels.base import Labels, other_size
from gold_seg.streams.labels.carla_tags import HIGHEST_TAG, Numbering
from gold_seg.streams.labels.id_tables import CITYSCAPES_IDS, colour_table, tag_table
from gold_seg.streams.labels.rules import FormatName, LabelRules

LabelFormat = FormatName | LabelRules

OPTION = "--cfg-options data.label_format"
_NUMBERINGS = f"{OPTION}=carla-old (CarlaTTA, and CARLA up to 0.9.13) or carla-new (from 0.9.14)"
#: How much is decoded before a run to find faults early. Every label is checked again when its turn comes.
_CHECKED_PIXELS = 32_000_000
_INVALID = -1


class StoredMask(NamedTuple):
    path: Path
    #: (H, W) numbers or palette indices, or (H, W, 3) colours.
    pixels: np.ndarray
    palette: np.ndarray | None

    def values(self, through_palette: bool) -> np.ndarray:
        return self.palette[self.pixels] if through_palette and self.palette is not None else self.pixels


class MaskFiles(Labels):
    """Labels that are images, one for each frame."""

    paths: Sequence[Path]

    def read(self, position: int, frame: object, image: np.ndarray) -> np.ndarray:
        label = self._decode(read_mask(self.paths[position]))
        if label.shape != image.shape[:2]:
            raise other_size(self.paths[position], label.shape[::-1], frame, image.shape[1::-1])
        return label

    def check_header(self, position: int, frame: object, frame_size: tuple[int, int]) -> None:
        size = stored_size(self.paths[position])
        if sorted(size) != sorted(frame_size):
            raise other_size(self.paths[position], size, frame, frame_size)

    @abstractmethod
    def _decode(self, stored: StoredMask) -> np.ndarray: ...


class LabelReader(MaskFiles):
    """Masks of ids, tags or the model's colours."""

    def __init__(
        self,
        paths: Sequence[Path],
        palette: Sequence[Sequence[int]],
        label_format: LabelFormat = "auto",
    ) -> None:
        self._rules = label_format if isinstance(label_format, LabelRules) else LabelRules(label_format)
        label_format = self._rules.format
        self.paths = self.files = paths
        self._count = len(palette)
        if self._count > IGNORE:
            raise UserError(f"Labels can be scored for up to {IGNORE} classes, and the model has {self._count}.")
        self._colours = colour_table(palette)
        if self._rules.user_colours:
            self._colours = colour_table([]) | dict(self._rules.user_colours)
        self._greys = {red for red, green, blue in palette if red == green == blue}
        width, height = stored_size(paths[0])
        checked = spread(paths, max(_CHECKED_PIXELS // (width * height), 3))
        sample = [read_mask(path) for path in checked]
        self._through_palette = label_format == "colours" or self._palette_carries_meaning(sample, label_format)
        self.format = self._detect(sample) if label_format == "auto" else label_format
        self._table = self._number_table(paths[0])
        if self.format == "ids":
            self.notice = " ".join(filter(None, (self.notice, self._rules.notice(), self._doubt(sample))))
        if label_format == "carla-old" and _numbering_by_road([self._numbers(one) for one in sample]) == "new":
            self.notice = f"The labels in {paths[0].parent} look like CARLA 0.9.14's. If so, set {OPTION}=carla-new."
        for stored in sample:
            self._decode(stored)

    def _palette_carries_meaning(self, sample: list[StoredMask], label_format: FormatName) -> bool:
        """Indices are ids as a rule, but a PNG optimiser numbers a file's colours, greys or tags as it likes."""
        files = [
            {index: tuple(stored.palette[index].tolist()) for index in np.unique(stored.pixels).tolist()}
            for stored in sample
            if stored.palette is not None
        ]
        colours = {colour for entries in files for colour in entries.values()}
        if len(colours) < 2 or any(len(set(entries.values())) < len(entries) for entries in files):
            return False
        if all(green == blue == 0 and red <= HIGHEST_TAG["new"] for red, green, blue in colours):
            return True
        ids = self._rules.user_ids or range(self._count)
        if all(red == green == blue and (red in ids or red == IGNORE) for red, green, blue in colours):
            return all(index != IGNORE or colour[0] == IGNORE for entries in files for index, colour in entries.items())
        if label_format != "auto" or not colours <= self._colours.keys():
            return False
        pairs = {pair for entries in files for pair in entries.items()}
        user_ids = self._rules.user_ids or {}
        if all(user_ids.get(index, index) in (IGNORE, self._colours[colour]) for index, colour in pairs):
            return False
        self.notice = (
            f"The palette indices of the labels in {sample[0].path.parent} disagree with their colours. "
            f"The colours are used. If the indices are the class ids, set {OPTION}=ids."
        )
        return True

    def _detect(self, sample: list[StoredMask]) -> FormatName:
        folder = sample[0].path.parent
        values = [stored.values(self._through_palette) for stored in sample]
        coloured = [pixels for pixels in values if pixels.ndim == 3 and not _is_grey(pixels)]
        if not coloured:
            raw_ids = sample[0].path.stem.lower().endswith("_labelids") and self._count == len(CITYSCAPES_IDS)
            return "cityscapes" if raw_ids and not self._rules.user_ids else self._detect_grey(sample)
        if any(pixels[..., 1:].any() for pixels in coloured):
            # Where most labels hold ids, a stray coloured one is the fault to name.
            plain = sum(pixels.ndim == 2 and pixels.min() < pixels.max() for pixels in values)
            return "ids" if plain > len(coloured) else "colours"
        tags = [pixels[..., 0] for pixels in coloured]
        reds = np.unique(np.concatenate([np.unique(one) for one in tags])).tolist()
        if all((red, 0, 0) in self._colours for red in reds):
            return "colours"
        if any(HIGHEST_TAG["old"] < red < IGNORE for red in reds):
            return "carla-new"
        if self._tags("old") is None:
            return "carla-old"  # which is refused, with the reason
        numbering = _numbering_by_road(tags)
        if numbering is None:
            raise UserError(
                f"The labels in {folder} have CARLA's tags in their red channel, and the numbering is ambiguous: "
                f"these tags exist in both. Set {_NUMBERINGS}."
            )
        self.notice = (
            f"The tags in {folder} exist in both of CARLA's numberings. They are read as carla-{numbering}, which "
            f"puts the road at the bottom of the frames. To settle it, set {_NUMBERINGS}."
        )
        return "carla-old" if numbering == "old" else "carla-new"

    def _detect_grey(self, sample: list[StoredMask]) -> FormatName:
        if self._rules.renumbers:
            return "ids"
        found = self._levels(sample)
        if self._count == 2 and len(found) == 1 and 1 not in found:
            # Masks are often empty, and the first that is not tells how they are written.
            levels = (self._levels([read_mask(path)]) for path in self.paths)
            found |= next((each for each in levels if each != found), set())
        black_and_white = self._count == 2 and found == {0, IGNORE}
        if found <= self._greys and (black_and_white or any(self._count <= level < IGNORE for level in found)):
            chosen: FormatName = "colours"
        elif black_and_white:
            chosen = "binary"
        else:
            return "ids"
        if black_and_white:
            self.notice = (
                f"The labels in {sample[0].path.parent} are black and white, so white is read as a class. If it means "
                f"unlabelled, set {OPTION}=ids."
            )
        return chosen

    def _doubt(self, sample: list[StoredMask]) -> str:
        if (listed := self._rules.user_ids) and not self._rules.reduce_zero_label:
            found = self._levels(sample) - {IGNORE, self._rules.ignore_index}
            others = ", ".join(map(str, sorted(found - listed.keys())[:20]))
            said = f"The labels in {sample[0].path.parent} have ids that the class map lacks: {others}."
            if others and not found & listed.keys():
                raise UserError(f"{said} They have none that it lists.")
            return f"{said} Those pixels are not scored." if others else ""
        if self._rules.renumbers or self._levels(sample) != {0, IGNORE}:
            return ""
        advice = f" If it is the second class, set {OPTION}=binary." if self._count == 2 else ""
        return f"The labels in {sample[0].path.parent} are black and white, and white is read as unlabelled.{advice}"

    def _levels(self, sample: list[StoredMask]) -> set[int]:
        values = (stored.values(self._through_palette) for stored in sample)
        return {int(level) for each in values for level in np.unique(each if each.ndim == 2 else each[..., 0])}

    def _tags(self, numbering: Numbering) -> dict[int, int] | None:
        """Under a class map, tags stand for CarlaTTA's ids."""
        return tag_table(numbering, len(CLASSES) if self._rules.user_ids else self._count)

    def _number_table(self, example: Path) -> np.ndarray:
        table = np.full(256, _INVALID, np.int16)
        if self.format in ("carla-old", "carla-new"):
            tags = self._tags("old" if self.format == "carla-old" else "new")
            if tags is None:
                raise UserError(
                    f"The label {example} is read as CARLA's tags, which map to CarlaTTA's 14 classes or Cityscapes' "
                    f"19, but the model has {self._count}. If it holds the model's own class ids, set {OPTION}=ids."
                )
            table[:] = IGNORE
            table[list(tags)] = list(tags.values())
        elif self.format == "cityscapes":
            table[: max(CITYSCAPES_IDS)] = IGNORE
            table[list(CITYSCAPES_IDS)] = range(len(CITYSCAPES_IDS))
        elif self.format == "binary":
            table[[0, IGNORE]] = 0, 1
            return table
        else:
            ids = (self._rules.scored_id(number, self._count) for number in range(256))
            return np.array([_INVALID if number is None else number for number in ids], np.int16)
        table[IGNORE] = IGNORE
        if user_ids := self._rules.user_ids:
            table = np.array(
                [each if each in (_INVALID, IGNORE) else user_ids.get(each, IGNORE) for each in table.tolist()]
            )
        table[(table >= self._count) & (table != IGNORE)] = _INVALID
        return table

    def _decode(self, stored: StoredMask) -> np.ndarray:
        if self.format == "colours":
            fault = f"is none of the model's {self._count} classes. Labels must use its palette, and be resized"
            return look_up_colours(stored, self._colours, f"{fault} without smoothing.")
        numbers = self._numbers(stored)
        ids = np.where((numbers >= 0) & (numbers <= 255), self._table.take(numbers, mode="clip"), _INVALID)
        if (ids == _INVALID).any():
            strangers = np.unique(numbers[ids == _INVALID]).tolist()
            if self.format == "binary":
                raise UserError(
                    f"The label {stored.path} has the value {strangers[0]}, but this drive's labels are read as black "
                    f"and white. Save them all alike and without smoothing, or set {OPTION}=ids."
                )
            raise UserError(
                f"The label {stored.path} has ids that the model lacks: {', '.join(map(str, strangers[:8]))}. Its "
                f"{self._count} classes are 0 to {self._count - 1}, and {IGNORE} is unlabelled. If your classes are "
                "not the model's, map them with --class-map. If these are CARLA's "
                f"tags or Cityscapes' labelIds, set {OPTION}=carla-old, carla-new or cityscapes. If the classes "
                "start at 1, set data.reduce_zero_label=True, and for another unlabelled id, data.ignore_index."
            )
        return ids.astype(np.uint8)

    def _numbers(self, stored: StoredMask) -> np.ndarray:
        pixels = stored.values(self._through_palette)
        if pixels.ndim == 2:
            return pixels
        # Tags are in red whatever the rest holds: CARLA's instance camera keeps object ids there.
        if not self.format.startswith("carla") and pixels[..., 1:].any() and not _is_grey(pixels):
            raise UserError(
                f"The label {stored.path} is in colour, but this drive's labels are read as {self.format}. "
                f"Save them all alike, or set {OPTION}=colours."
            )
        return pixels[..., 0]


def look_up_colours(stored: StoredMask, table: Mapping[Colour, int], fault: str) -> np.ndarray:
    """`fault` ends the message about a colour that the table lacks."""
    pixels = stored.values(through_palette=True)
    pixels = pixels if pixels.ndim == 3 else np.stack([pixels] * 3, axis=-1)
    colours = sorted(table)
    known, packed = _pack(np.array(colours)), _pack(pixels)
    places = np.searchsorted(known, packed).clip(max=len(known) - 1)
    strange = known[places] != packed
    if strange.any():
        raise UserError(f"The label {stored.path} has the colour {tuple(pixels[strange][0].tolist())}, which {fault}")
    return np.array([table[colour] for colour in colours], np.uint8)[places]


def read_mask(path: Path) -> StoredMask:
    with open_image(path) as image:
        if image.format in ("JPEG", "MPO"):
            raise UserError(f"The label {path} is a JPEG, whose compression changes ids and colours. Use PNG.")
        if is_deep_colour(image):
            return StoredMask(path, _narrow(read_deep_colour(path)), None)
        ImageOps.exif_transpose(image, in_place=True)
        if image.mode == "P":
            entries = np.array(image.getpalette() or [], np.uint8).reshape(-1, 3)
            return StoredMask(path, np.asarray(image), np.pad(entries, ((0, 256 - len(entries)), (0, 0))))
        if len(image.getbands()) > 1:
            return StoredMask(path, np.asarray(image.convert("RGB")), None)
        return StoredMask(path, _narrow(np.asarray(image)), None)


def _narrow(pixels: np.ndarray) -> np.ndarray:
    """Wide numbers as an 8-bit file would hold them."""
    if pixels.dtype == np.uint8:
        return pixels
    numbers = pixels.astype(np.int32)
    if (numbers != pixels).any():
        raise ValueError("its values are not whole numbers")
    numbers[(numbers == 65535) | (numbers == -1)] = 65535
    # Image editors stretch 0..255 over the whole 16-bit range.
    return np.where(numbers == 65535, IGNORE, numbers) if (numbers % 257).any() else numbers // 257


def _numbering_by_road(tags: list[np.ndarray]) -> Numbering | None:
    """The road is 7 in the old numbering and 1 in the new, where 7 is a traffic light. It lies low in a frame."""

    def fraction(tag: int, third: int) -> float:
        return float(np.mean([(np.array_split(one, 3)[third] == tag).mean() for one in tags if len(one) >= 3] or [0]))

    roads: tuple[tuple[Numbering, int, int], ...] = (("old", 7, 1), ("new", 1, 7))
    for numbering, road, rival in roads:
        if fraction(road, 2) > max(0.2, 4 * fraction(rival, 2), 4 * fraction(road, 0)):
            return numbering
    return None


def _is_grey(pixels: np.ndarray) -> bool:
    return bool((pixels[..., 1:] == pixels[..., :1]).all())


def _pack(colours: np.ndarray) -> np.ndarray:
    red, green, blue = np.moveaxis(colours, -1, 0).astype(np.int32)
    return red << 16 | green << 8 | blue
