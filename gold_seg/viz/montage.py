"""The paper's picture: a row for each frame, and columns for the frame, each method and the truth."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path

from PIL import Image, ImageColor, ImageDraw, ImageOps

from gold_seg.viz.run_records import Run, Still
from gold_seg.viz.tables import Row
from gold_seg.viz.text import font_for, shorten

logger = logging.getLogger(__name__)
#: By a column's title and subtitle, and then by stream: the run, and the layer of its gallery.
Columns = Mapping[Row, Mapping[str, tuple[Run, str]]]
WIDTH, GAP, SIDE, HEADER, LEGEND_ROW, LETTERS = 320, 6, 36, 60, 30, 20
LEAST_ROWS, MOST_ROWS, MOST_CLASSES = 3, 12, 40
INK, MUTED, EMPTY = "#111111", "#555555", "#eeeeee"


def montage(columns: Columns) -> Image.Image | None:
    """None if the runs kept no frames. No score bears on which frames are shown."""
    rows = _rows(columns)
    if not rows:
        return None
    runs = [run for streams in columns.values() for run, _ in streams.values()]
    built_in = any(run.data["kind"] == "built-in" for run in runs)
    headings = [
        ("Frame", "built-in drive" * built_in),
        *columns,
        *[("Truth", "")] * any(files[-1] for _, files in rows),
    ]
    heights = [min(round(WIDTH * frame.height / frame.width), WIDTH) for frame in (_opened(row[0]) for _, row in rows)]
    width = SIDE + len(headings) * (WIDTH + GAP)
    legend = _legend(runs, width - SIDE)
    canvas = Image.new("RGB", (width, HEADER + sum(heights) + GAP * len(rows) + legend.height), "white")
    for place, (title, subtitle) in enumerate(headings):
        left = SIDE + place * (WIDTH + GAP)
        canvas.paste(_label(title, WIDTH, INK, bold=True), (left, 2))
        canvas.paste(_label(subtitle, WIDTH, MUTED), (left, 2 + LETTERS + GAP))
    top = HEADER
    for (stream, files), height in zip(rows, heights, strict=True):
        canvas.paste(_label(stream.removeprefix("built-in "), height, INK).rotate(90, expand=True), (2, top))
        for place, file in enumerate(files[: len(headings)]):
            filtered = Image.Resampling.NEAREST if place else Image.Resampling.BICUBIC
            size = WIDTH, max(height, 1)
            panel = ImageOps.pad(_opened(file), size, filtered, "white") if file else Image.new("RGB", size, EMPTY)
            canvas.paste(panel, (SIDE + place * (WIDTH + GAP), top))
        top += height + GAP
    canvas.paste(legend, (SIDE, top))
    return canvas


def _rows(columns: Columns) -> list[tuple[str, list[Path | None]]]:
    """Each one's stream, and its files. They are evenly spaced, and a single frame is two thirds of the way along."""
    streams = list(dict.fromkeys(stream for each in columns.values() for stream in each))[:MOST_ROWS]
    rows: list[tuple[str, list[Path | None]]] = []
    for stream in streams:
        found = [each.get(stream) for each in columns.values()]
        galleries = [{(s.camera, s.index): s for s in each[0].gallery} if each else {} for each in found]
        kept = list(filter(None, galleries))
        shared = [key for key in (kept or [{}])[0] if all(key in each for each in kept)]
        count = min(-(-LEAST_ROWS // len(streams)), len(shared))
        for row in range(count):
            key = shared[int((row + 2 / 3) / count * len(shared))]
            still: Still = kept[0][key]
            maps = (
                own[key].files.get(each[1]) if own and each else None
                for own, each in zip(galleries, found, strict=True)
            )
            rows.append((stream, [still.files["frame"], *maps, still.files.get("truth")]))
    return rows


def _opened(file: Path | None) -> Image.Image:
    try:
        with Image.open(str(file)) as picture:
            return picture.convert("RGB")
    except OSError:
        logger.warning("%s is damaged, so its panel is blank.", file)
        return Image.new("RGB", (WIDTH, WIDTH // 2), EMPTY)


def _label(text: str, width: int, colour: str, bold: bool = False) -> Image.Image:
    label, font = Image.new("RGB", (max(width, 1), LETTERS + GAP), "white"), font_for(text, LETTERS, bold=bold)
    ImageDraw.Draw(label).text((width / 2, LETTERS), shorten(text, font, width), colour, font, anchor="ms")
    return label


def _legend(runs: Sequence[Run], width: int) -> Image.Image:
    entries = dict.fromkeys(entry for run in runs for entry in zip(run.classes, run.palette, strict=False))
    legend = Image.new("RGB", (width, LEGEND_ROW * (MOST_CLASSES + 1)), "white")
    pen, x, y = ImageDraw.Draw(legend), 0.0, GAP
    for name, colour in entries if len(entries) <= MOST_CLASSES else ():
        font = font_for(name, LETTERS)
        text = shorten(name, font, WIDTH)
        if x + (length := 2.5 * LETTERS + font.getlength(text)) > width:
            x, y = 0, y + LEGEND_ROW
        pen.rectangle((x, y, x + LETTERS, y + LETTERS), ImageColor.getrgb(colour), MUTED)
        pen.text((x + LETTERS + GAP, y + LETTERS - 3), text, INK, font, anchor="ls")
        x += length
    return legend.crop((0, 0, width, y + LEGEND_ROW))
