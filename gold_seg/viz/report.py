"""One self-contained page about finished runs."""

import dataclasses
import io
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from gold_seg.errors import UserError
from gold_seg.storage import replacing
from gold_seg.viz.charts import sections
from gold_seg.viz.comparison import Entry, cautions, compare, data_name
from gold_seg.viz.gallery import MOST_FRAMES
from gold_seg.viz.montage import montage
from gold_seg.viz.pages import address, render
from gold_seg.viz.paper import arranged
from gold_seg.viz.run_records import read_run
from gold_seg.viz.tables import as_latex, as_markdown

LARGEST = 19_000_000
PREVIEW = 3000


def write_report(folders: Sequence[Path], out: Path | None = None) -> list[Path]:
    """Returns the files, first the page: `out`, or report.html in the first run's folder.

    Several runs also get their table and picture as files beside it, for a paper.
    """
    if out and out.suffix.lower() not in (".html", ".htm"):
        raise UserError(f"--out must name a file that ends in .html, not {out}.")
    runs = list({run.folder.resolve(): run for run in map(read_run, folders)}.values())
    entries, out = compare(runs), out or runs[0].folder / "report.html"
    table, columns = arranged(entries)
    picture = montage(columns)
    preview = None if picture is None else _encoded(picture.reduce(-(-max(picture.size) // PREVIEW)), "JPEG")
    room = LARGEST - len(_render(entries, preview, {}))
    files = {out: _render(entries, preview, _scrubber(entries, room))}
    if runs[1:] and picture:
        files[out.with_suffix(".frames.png")] = _encoded(picture, "PNG")
    if runs[1:] and any(entry.score.total is not None for entry in entries):
        for suffix, write in (".table.md", as_markdown), (".table.tex", as_latex):
            files[out.with_suffix(suffix)] = write([table]).encode(errors="replace")
    for path, content in files.items():
        with replacing(path) as file:
            file.write_bytes(content)
    return list(files)


def _encoded(picture: Image.Image, kind: str) -> bytes:
    encoded = io.BytesIO()
    picture.save(encoded, kind, quality=88, subsampling=0)
    return encoded.getvalue()


def _render(entries: list[Entry], preview: bytes | None, scrubber: dict[str, Any]) -> bytes:
    own = [entry for entry in entries if not entry.beside]
    lead = next((entry for entry in own if not entry.plain), own[0])
    charts = sections(entries)
    notes = cautions(entries)
    domains = lead.run.timeline.domains
    stretches = [stretch for entry in own for stretch in entry.run.timeline.stretches]
    # Bands of one run's domains would mislead about a run that had others.
    same_domains = all(entry.run.timeline.domains == domains for entry in own)
    return render(
        "report.html",
        ("dom.js", "charts.js", "scrubber.js", "main.js"),
        flattened=_flattened,
        entries=entries,
        own=own,
        preview=preview,
        lead=lead,
        segmenting=lead.run.task == "segmentation",
        labelled=any(entry.score.total is not None for entry in entries),
        built_in=[entry for entry in own if entry.run.data["kind"] == "built-in"],
        data_name=data_name,
        data_names=list(dict.fromkeys(data_name(entry.run.data) for entry in own)),
        cautions=notes,
        parts={
            by: list(dict.fromkeys(name for each in entries for name in each.score.parts[by]))
            for by in lead.score.parts
        },
        cameras=list(dict.fromkeys(name for entry in entries for name in entry.score.cameras)),
        swatches=dict(zip(lead.run.classes, lead.run.palette, strict=False)),
        charts=charts,
        data={
            "charts": {section: [dataclasses.asdict(chart) for chart in group] for section, group in charts.items()},
            "domains": domains if same_domains and len(domains) > 1 else [],
            "end": max((stretch.last for stretch in stretches), default=0),
            "item": "frame" if lead.run.task == "segmentation" else "image",
            "scrubber": scrubber,
        },
    )


def _scrubber(entries: list[Entry], room: int) -> dict[str, Any]:
    """As many of each gallery's frames as fit in `room` bytes."""
    shown = sorted((each for each in entries if each.run.gallery and not each.beside), key=lambda each: each.plain)
    keep = MOST_FRAMES
    while shown and keep:
        if scrubber := _embedded(shown, keep, room):
            return scrubber
        keep = keep * 3 // 4
    return {}


def _embedded(entries: list[Entry], keep: int, room: int) -> dict[str, Any] | None:
    """Runs on one stream share their frames, truth and source, so each picture is stored once."""
    pictures: dict[str, int] = {}
    runs = []
    cameras = [(entry, name) for entry in entries for name in dict.fromkeys(each.camera for each in entry.run.gallery)]
    for entry, camera in cameras:
        gallery, stills = [still for still in entry.run.gallery if still.camera == camera], []
        for place in np.linspace(0, len(gallery) - 1, min(keep, len(gallery))).round().astype(int):
            still, layers = gallery[place], {}
            for layer, file in still.files.items():
                stored = address(file)
                room -= 0 if stored in pictures else len(stored) + 3
                layers[layer] = pictures.setdefault(stored, len(pictures))
            stills.append({"index": still.index, "name": still.name, "shares": still.shares, "layers": layers})
        legend = list(zip(entry.run.classes, entry.run.palette, strict=False))
        runs.append(
            {"label": f"{entry.label}, {camera}" if camera else entry.label, "stills": stills, "legend": legend}
        )
        room -= len(json.dumps(runs[-1]))
        if room < 0:
            return None
    return {"runs": runs, "pictures": list(pictures)}


def _flattened(values: dict[str, Any], prefix: str = "") -> list[tuple[str, str]]:
    rows = []
    for key, value in values.items():
        if isinstance(value, dict) and value:
            rows += _flattened(value, f"{prefix}{key}.")
        else:
            rows.append((prefix + key, value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)))
    return rows
