"""A bounded set of small, evenly spaced frames for the report's scrubber.

A frame is `INDEX.jpg`, an `INDEX.LAYER.png` for each layer, and `INDEX.json`, which is written last.
"""

import json
import math
from collections.abc import Callable
from pathlib import Path

from gold_seg.storage import replacing
from gold_seg.viz.drawing import Palette, colour_map
from gold_seg.viz.files import save_picture
from gold_seg.viz.shot import BROKE, CHANGE_COLOURS, CHANGED, FIXED, SAME, Shot

MOST_FRAMES = 40
SIZE = 640, 480


class Gallery:
    def __init__(self, folder: Path, palette: Palette, length: int | None, start: int, cameras: int = 1) -> None:
        """It is for one of so many `cameras`, which share the room."""
        self.folder, self.palette = folder, palette
        self.most = max(MOST_FRAMES // cameras, 4)
        self.first_stride = max(math.ceil((length or 1) / self.most), 1)
        self.pruned_to = 0
        self._remove(lambda index: index >= start)

    def _wants(self, index: int) -> bool:
        return index % self._stride(index) == 0

    def add(self, shot: Shot) -> None:
        stride = self._stride(shot.index)
        if stride != self.pruned_to:
            self._remove(lambda index: index % stride != 0)
            self.pruned_to = stride
        if not self._wants(shot.index):
            return
        rows, columns = shot.prediction.shape
        size = shot.size_within(min(SIZE[0], columns), min(SIZE[1], rows))
        stem = f"{shot.index:09d}"
        save_picture(shot.frame(size), self.folder / f"{stem}.jpg", quality=80)
        layers, shares = [], {}
        for layer, ids in {"adapted": shot.prediction, "source": shot.source, "truth": shot.label}.items():
            if ids is not None:
                save_picture(colour_map(ids, self.palette, size), self.folder / f"{stem}.{layer}.png")
                layers.append(layer)
        if shot.source is not None:
            changes = shot.changes()
            marks = colour_map(changes, CHANGE_COLOURS, size)
            save_picture(marks, self.folder / f"{stem}.changes.png", transparency=SAME)
            layers.append("changes")
            kinds = {"changed": CHANGED} if shot.label is None else {"fixed": FIXED, "broke": BROKE}
            shares = {word: shot.share(changes == kind) for word, kind in kinds.items()}
        entry = {"format": 1, "index": shot.index, "name": shot.name, "layers": layers, "shares": shares}
        entry |= {"camera": shot.camera} if shot.camera else {}
        with replacing(self.folder / f"{stem}.json") as file:
            file.write_text(json.dumps(entry))

    def _stride(self, index: int) -> int:
        """It doubles whenever the gallery is full, so a stream may be of any length."""
        return self.first_stride << (index // (self.first_stride * self.most)).bit_length()

    def _remove(self, unwanted: Callable[[int], bool]) -> None:
        for file in sorted(self.folder.glob("[0-9]" * 9 + ".*"), key=lambda file: file.suffix != ".json"):
            if unwanted(int(file.name[:9])):
                file.unlink()
