"""The overlay and the side-by-side view of a shot."""

import math
from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw

from gold_seg.viz.shot import BROKE, CHANGE_COLOURS, CHANGED, FIXED, SAME, Shot
from gold_seg.viz.text import font_file, font_for, shorten

PAPER, CARD, INK, MUTED, GOLD = (17, 20, 27), (28, 32, 42), (236, 238, 243), (150, 158, 174), (240, 190, 70)
OPACITY = 0.6
PANEL = (512, 512)
MARGIN, GAP, HEADER, CAPTION, ROW, LETTERS = 20, 12, 46, 32, 24, 15
LEGEND_ROWS = 6

Colour = tuple[int, int, int]
Palette = Sequence[Sequence[int]]
#: Words that follow one another on a line, each with its colour.
Words = list[tuple[str, Colour]]


def colour_map(ids: np.ndarray, palette: Palette, size: tuple[int, int]) -> Image.Image:
    """`ids` in colour, paletted where they fit a byte. Ids that `palette` lacks, such as unlabelled, are black."""
    colours = np.zeros((max(len(palette), 256), 3), np.uint8)
    colours[: len(palette)] = np.array(palette).reshape(-1, 3)
    if ids.dtype != np.uint8:
        return Image.fromarray(colours[ids]).resize(size, Image.Resampling.NEAREST)
    picture = Image.fromarray(ids).resize(size, Image.Resampling.NEAREST)
    picture.putpalette(colours[:256].tobytes())
    return picture


class Painter:
    def __init__(self, classes: Sequence[str], palette: Palette, method: str) -> None:
        # A name that no font can spell is told apart by its class id.
        self.classes = [name if font_file(name) else f"{index} {name}" for index, name in enumerate(classes)]
        self.palette = palette
        self.method = method
        widest = max(font_for(name, LETTERS).getlength(name) for name in self.classes)
        self.entry_width = min(int(widest) + 40, 200)

    def overlay(self, shot: Shot) -> Image.Image:
        """The prediction over the frame at its own size, above a legend."""
        frame = Image.fromarray(shot.image)
        width = max(frame.width, self.entry_width + 2 * GAP)
        legend = self._legend(width, [shot.prediction])
        canvas = Image.new("RGB", (width, frame.height + legend.height), CARD)
        canvas.paste(self._tinted(frame, shot.prediction))
        canvas.paste(legend, (0, frame.height))
        return canvas

    def side_by_side(self, shot: Shot) -> Image.Image:
        frame = shot.frame(shot.size_within(*PANEL))
        panels = self._panels(shot, frame)
        width, height = PANEL[0], max(frame.height, 4 * ROW)
        columns = 3 if len(panels) in (3, 5) else 2
        rows = math.ceil(len(panels) / columns)
        full_width = columns * (width + GAP) - GAP
        bottom = HEADER + rows * (CAPTION + height + GAP // 2)

        def corner(cell: int) -> tuple[int, int]:
            row, column = divmod(cell, columns)
            return MARGIN + column * (width + GAP), HEADER + CAPTION + row * (CAPTION + height + GAP // 2)

        maps = [ids for ids in (shot.prediction, shot.source, shot.label) if ids is not None]
        if len(panels) < rows * columns:
            legend = self._legend(width, maps, height)
            panels.append(("Classes", [], legend))
            canvas = Image.new("RGB", (full_width + 2 * MARGIN, bottom + MARGIN - GAP // 2), PAPER)
        else:
            legend = self._legend(full_width, maps)
            canvas = Image.new("RGB", (full_width + 2 * MARGIN, bottom + GAP // 2 + legend.height + MARGIN), PAPER)
            canvas.paste(legend, (MARGIN, bottom + GAP // 2))

        pen = ImageDraw.Draw(canvas)
        _write(pen, MARGIN, 36, shot.name, INK, 20, full_width - 180, bold=True)
        _write_right(pen, MARGIN + full_width, 36, [(f"frame {shot.index}", MUTED)])
        for cell, (title, figures, picture) in enumerate(panels):
            x, y = corner(cell)
            pen.rectangle((x, y, x + width - 1, y + height - 1), CARD)
            canvas.paste(picture, (x + (width - picture.width) // 2, y + (height - picture.height) // 2))
            used = _write_right(pen, x + width, y - 9, figures)
            _write(pen, x, y - 9, title, GOLD if title.startswith("Adapted") else INK, 16, width - used, bold=True)
        return canvas

    def _panels(self, shot: Shot, frame: Image.Image) -> list[tuple[str, Words, Image.Image]]:
        def right(ids: np.ndarray) -> Words:
            return [] if shot.label is None else [(f"{shot.share(ids == shot.label):.1f} % of pixels right", MUTED)]

        panels: list[tuple[str, Words, Image.Image]] = [("Frame", [], frame)]
        if shot.source is not None:
            panels.append(("Source model", right(shot.source), self._tinted(frame, shot.source)))
        panels.append((f"Adapted: {self.method}", right(shot.prediction), self._tinted(frame, shot.prediction)))
        if shot.label is not None:
            panels.append(("Truth", [], self._tinted(frame, shot.label)))
        if shot.source is not None:
            changes = shot.changes()
            kinds = {CHANGED: "changed"} if shot.label is None else {FIXED: "fixed", BROKE: "broke"}
            figures = [(f"■ {word} {shot.share(changes == k):.1f} %", CHANGE_COLOURS[k]) for k, word in kinds.items()]
            marks = colour_map(changes, CHANGE_COLOURS, frame.size)
            dimmed = frame.convert("L").point(lambda value: 16 + value * 0.35).convert("RGB")
            dimmed.paste(marks.convert("RGB"), mask=Image.fromarray(np.asarray(marks) != SAME))
            # In the grid of four, source and adapted share the lower row.
            panels.insert(1 if shot.label is None else len(panels), ("What adaptation did", figures, dimmed))
        return panels

    def _tinted(self, frame: Image.Image, ids: np.ndarray) -> Image.Image:
        return Image.blend(frame, colour_map(ids, self.palette, frame.size).convert("RGB"), OPACITY)

    def _legend(self, width: int, maps: list[np.ndarray], height: int | None = None) -> Image.Image:
        """Every class where all fit, and else those that cover most of `maps`. Its size is the same for each frame."""
        count = len(self.classes)
        columns = max((width - 2 * GAP) // self.entry_width, 1)
        most_rows = (height - GAP) // ROW if height else max(LEGEND_ROWS, math.ceil(24 / columns))
        rows = min(math.ceil(count / columns), most_rows)
        shown, left_out = list(range(count)), 0
        if count > rows * columns:
            pixels = np.sum([np.bincount(ids.ravel(), minlength=count)[:count] for ids in maps], axis=0)
            present = int(np.count_nonzero(pixels))
            fitting = present if present <= rows * columns else rows * columns - 1
            shown, left_out = sorted(np.argsort(-pixels, kind="stable")[:fitting]), present - fitting

        legend = Image.new("RGB", (width, height or rows * ROW + 2 * GAP), CARD)
        pen = ImageDraw.Draw(legend)
        step_x, step_y = (width - 2 * GAP) // columns, min((legend.height - GAP) // rows, 34) if height else ROW
        top = (legend.height - rows * step_y + step_y) // 2
        for place in range(len(shown) + bool(left_out)):
            x, y = GAP + 4 + place % columns * step_x, top + place // columns * step_y
            if place == len(shown):
                _write(pen, x, y + 5, f"+{left_out} more", MUTED, LETTERS, step_x)
                break
            pen.rounded_rectangle((x, y - 8, x + 16, y + 8), 3, tuple(map(int, self.palette[shown[place]])), MUTED)
            _write(pen, x + 25, y + 5, self.classes[shown[place]], INK, LETTERS, step_x - 32)
        return legend


def _write(
    pen: ImageDraw.ImageDraw, x: int, y: int, text: str, colour: Colour, size: int, width: float, *, bold: bool = False
) -> None:
    font = font_for(text, size, bold=bold)
    pen.text((x, y), shorten(text, font, width), colour, font, anchor="ls")


def _write_right(pen: ImageDraw.ImageDraw, right: int, y: int, words: Words) -> float:
    """Returns the width that the words took."""
    font, used = font_for("", LETTERS), 0.0
    for text, colour in reversed(words):
        pen.text((right - used, y), text, colour, font, anchor="rs")
        used += font.getlength(text) + GAP
    return used
