"""What the report's charts show. The page draws them, so that they fit its width."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from gold_seg.viz.comparison import COLOURS, GREYS, Entry
from gold_seg.viz.run_records import SIGNALS

MOST_CLASSES = 15
ALL_CAMERAS = "all cameras"
#: For the other classes together, which must not look like one large class.
FAINT = "#8882"
#: Eigenvalues below this fraction of the largest are rounding noise.
NOISE = 1e-6


@dataclass
class Series:
    """Point i stands for the frames `first[i]` to `x[i]`. `marks` are the frames near which there were events."""

    label: str
    colour: str
    x: list[int]
    y: list[float | None]
    first: list[int] = field(default_factory=list)
    dashed: bool = False
    marks: list[int] = field(default_factory=list)


@dataclass
class Chart:
    """`views` has one set of series, or one for each run or camera, of which the reader picks one."""

    title: str
    note: str
    views: dict[str, list[Series]]
    unit: str = ""
    kind: Literal["lines", "stack", "spectrum"] = "lines"
    from_zero: bool = False


def sections(entries: Sequence[Entry]) -> dict[str, list[Chart]]:
    """The charts that have something to show, by the page's section."""
    own = [entry for entry in entries if not entry.beside]
    segmenting = entries[0].run.task == "segmentation"
    metric, item, step = ("mIoU", "frame", "frame") if segmenting else ("Error", "image", "batch")
    cameras = list(dict.fromkeys(camera for entry in entries for camera in entry.run.timeline.cameras))
    # Frames of no camera, as from a video beside a bag, show only among all.
    cameras += [ALL_CAMERAS] if cameras else []

    def lines(title: str, note: str, figure: str, unit: str = "", *, from_zero: bool = True) -> Chart:
        scale = {"%": 100, "ms": 1000}.get(unit, 1) if figure not in ("score", "running") else 1
        views = {
            camera: [line for entry in entries if (line := _line(entry, figure, scale, camera))]
            for camera in (cameras if cameras and figure != "running" else [""])
        }
        if figure in SIGNALS:
            views = {camera: [line for line in series if _moves(line)] for camera, series in views.items()}
        return Chart(title, note, views, unit, from_zero=from_zero)

    charts = {
        "stream": [
            lines(f"{metric} by {step}", f"Each {step} scored alone.", "score", "%", from_zero=False),
            lines(f"{metric} so far", f"Over all {item}s up to this one.", "running", "%", from_zero=False),
        ],
        "audit": [
            Chart(
                "Agreement with the mentor",
                "mIoU against the mentor's map, on the audited frames.",
                {entry.label: _agreements(entry) for entry in own},
                "%",
            )
        ],
        "signals": [
            lines(
                "Confidence",
                "The mean probability of the predicted class. A model can be sure and wrong.",
                "confidence",
                "%",
                from_zero=False,
            ),
            Chart(
                "Class shares",
                "What the model predicts. One class that swallows the others is a sign of collapse.",
                {entry.label: _class_shares(entry) for entry in sorted(own, key=lambda entry: entry.plain)},
                "%",
                "stack",
            ),
            lines("Measured shift", "How far the input's statistics are from the source's.", "shift"),
            lines("Blend weight", "The stream's weight in the normalisation statistics.", "share", "%"),
        ],
        "time": [
            lines(f"Time per {item}", "Predicting and adapting, without reading or drawing.", "seconds", "ms"),
            lines("Updates", "The steps on which the weights were updated.", "updated", "%"),
        ],
        "subspace": [
            Chart(
                "Spectrum",
                "The leading eigenvalues of the AGOP, on a logarithmic scale. Those that are zero are left out.",
                {entry.label: _spectra(entry, item) for entry in own},
                kind="spectrum",
            ),
            lines("Drift", "1 − the cosine between the AGOP at one refresh and at the one before.", "drift"),
            lines("Adapter norm", "The length of the adapter's learned scale. At 0 it does nothing.", "adapter_norm"),
        ],
    }
    for group in charts.values():
        for chart in group:
            chart.views = {label: series for label, series in chart.views.items() if series}
    return {section: [chart for chart in group if chart.views] for section, group in charts.items()}


def _line(entry: Entry, figure: str, scale: float, camera: str) -> Series | None:
    timeline = entry.run.timeline
    stretches = timeline.stretches if camera in ("", ALL_CAMERAS) else timeline.cameras.get(camera, [])
    values = [stretch.mean(entry.key(figure)) for stretch in stretches]
    if all(value is None for value in values):
        return None
    return Series(
        entry.label,
        entry.colour,
        [stretch.last for stretch in stretches],
        [None if value is None else _short(value * scale) for value in values],
        [] if figure == "running" else [stretch.first for stretch in stretches],
        dashed=entry.plain,
        marks=[stretch.last for stretch in stretches if stretch.mean(entry.key("events"))],
    )


def _moves(line: Series) -> bool:
    """A signal that stays level is of a part that the method lacks, or that never acted."""
    values = [value for value in line.y if value is not None]
    return len(set(values)) > 1 or len(line.y) == 1


def _agreements(entry: Entry) -> list[Series]:
    if entry.run.audit is None:
        return []
    frames = entry.run.audit.frames
    source, adapted = ([value and _short(value) for value in column] for column in zip(*frames.values(), strict=True))
    return [
        Series("source", GREYS[0], list(frames), source, dashed=True),
        Series(entry.label, entry.colour, list(frames), adapted),
    ]


def _class_shares(entry: Entry) -> list[Series]:
    run = entry.run
    stretches = [stretch for stretch in run.timeline.stretches if "class_shares" in stretch.counts]
    if not stretches:
        return []
    shares = 100 * np.stack([stretch.mean("class_shares") for stretch in stretches])
    # By peak, so that a class that takes over late is still named.
    ranked = np.argsort(-shares.max(0), kind="stable")
    first, last = [stretch.first for stretch in stretches], [stretch.last for stretch in stretches]
    series = [
        Series(
            run.classes[index] if index < len(run.classes) else f"class {index}",
            run.palette[index] if index < len(run.palette) else _distinct_colour(place),
            last,
            shares[:, index].round(1).tolist(),
            first,
        )
        for place, index in enumerate(sorted(ranked[:MOST_CLASSES]))
    ]
    if len(rest := ranked[MOST_CLASSES:]):
        series.append(Series(f"{len(rest)} more", FAINT, last, shares[:, rest].sum(1).round(1).tolist(), first))
    return series


def _spectra(entry: Entry, item: str) -> list[Series]:
    stretches = [stretch for stretch in entry.run.timeline.stretches if "spectrum" in stretch.counts]
    series: list[Series] = []
    for place, colour in {0: GREYS[0], len(stretches) // 2: COLOURS[1], len(stretches) - 1: COLOURS[0]}.items():
        values = stretches[place].mean("spectrum") if stretches else np.zeros(1)
        if kept := values[values > max(values.max() * NOISE, 0)].tolist():
            label, ranks = f"{item} {stretches[place].last:,}", list(range(1, len(kept) + 1))
            shown = [_short(value) for value in kept]
            if all(each.y != shown for each in series):
                series.append(Series(label, colour, ranks, list(shown)))
    return series


def _distinct_colour(place: int) -> str:
    return f"hsl({place * 137.5 % 360:.0f} 55% {48 + place % 2 * 14}%)"


def _short(value: float) -> float:
    return float(f"{value:.4g}")
