"""A grid's plots: one file for each kind, with one panel for each stream."""

import re
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.figure
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from gold_seg.storage import replacing
from gold_seg.studies.outcomes import KEYS, Outcome, by_stream
from gold_seg.viz.paper import SCORES
from gold_seg.viz.tables import Figure, one_line

PANELS_PER_ROW = 3
#: Without `parse_math`, a name with dollar signs stays text.
STYLE: Any = {"text.parse_math": False, "text.usetex": False, "font.size": 9, "axes.grid": True, "grid.alpha": 0.3}
DASHES = ("-", "--", ":", "-.")


@dataclass
class Panel:
    """Lines of points by x. Where x is text, it is evenly spaced. A point at no x is a level line."""

    x_label: str
    y_label: str
    lines: dict[str, dict[Any, Figure]] = field(default_factory=dict)


def write_plots(outcomes: Sequence[Outcome], folder: Path) -> list[str]:
    """Returns their paths within `folder`."""
    plots: dict[str, dict[str, Panel]] = {}
    sweeps = list(dict.fromkeys(each.cell.setting.swept[0] for each in outcomes if each.cell.setting.swept))
    for stream, group in by_stream(outcomes).items():
        for outcome in group:
            for name, labels, line, points in _lines(outcome, sweeps):
                panel = plots.setdefault(name, {}).setdefault(stream, Panel(*labels))
                for x, y in points:
                    panel.lines.setdefault(line, {}).setdefault(x, Figure()).add(y)
    paths = {name: f"plots/{re.sub(r'[^A-Za-z0-9]+', '_', name)}.png" for name in plots}
    with matplotlib.rc_context(STYLE):
        for name, panels in plots.items():
            with replacing(folder / paths[name]) as partial:
                _draw(panels).savefig(partial, dpi=130)
    return list(paths.values())


def _lines(outcome: Outcome, sweeps: list[str]) -> Iterator[tuple[str, tuple[str, str], str, list[tuple[Any, Any]]]]:
    """Plot, axis labels, line and points."""
    task, results = outcome.cell.run.task, outcome.results or {}
    title, total = SCORES[task][0], KEYS[task][0]
    label, setting = ", ".join(filter(None, outcome.row)), outcome.cell.setting
    if (score := results.get(total)) is not None:
        if setting.swept:
            key, value = setting.swept
            yield f"sweep {key}", (key, title), outcome.cell.method, [(value, score)]
        elif sweeps and not setting.name:
            yield from ((f"sweep {key}", (key, title), label, [(None, score)]) for key in sweeps)
        else:
            yield "scores", (title, ""), label, [(None, score)]
    if "rounds" in results:
        yield "rounds", ("round", title), label, list(enumerate(results["rounds"], 1))
    for name, curve in results.get("probe", {}).get("curves", {}).items():
        for line, values in curve["lines"].items():
            yield (
                name,
                (curve["x_label"], curve["y_label"]),
                f"{label}: {line}",
                list(zip(curve["x"], values, strict=True)),
            )


def _draw(panels: dict[str, Panel]) -> matplotlib.figure.Figure:
    columns, rows = min(len(panels), PANELS_PER_ROW), -(-len(panels) // PANELS_PER_ROW)
    height = max(3.4, 1 + 0.3 * max(len(panel.lines) for panel in panels.values()))
    figure = matplotlib.figure.Figure(figsize=(7 * columns, height * rows), layout="constrained")
    for index, (stream, panel) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(rows, columns, index)
        axes.set(title=_label(stream), xlabel=_label(panel.x_label), ylabel=panel.y_label)
        (_draw_lines if panel.y_label else _draw_scores)(axes, panel)
    return figure


def _draw_scores(axes: Axes, panel: Panel) -> None:
    means, deviations = _spread([points[None] for points in panel.lines.values()])
    axes.errorbar(means, range(len(means)), xerr=deviations, fmt="o", capsize=3)
    axes.set_yticks(range(len(means)), [_label(line) for line in panel.lines])
    axes.set_ylim(len(means) - 0.5, -0.5)


def _draw_lines(axes: Axes, panel: Panel) -> None:
    named = list(dict.fromkeys(x for points in panel.lines.values() for x in points if isinstance(x, str)))
    handles = []
    for index, points in enumerate(panel.lines.values()):
        style: dict[str, Any] = {"color": f"C{index % 10}", "linestyle": DASHES[index // 10 % len(DASHES)]}
        means, deviations = _spread(list(points.values()))
        if None in points:
            handles.append(axes.axhline(means[0], color=style["color"], linestyle=":"))
            continue
        x = [named.index(each) if named else each for each in points]
        handles += axes.plot(x, means, marker="o" if len(x) <= 15 else "", markersize=4, **style)
        axes.fill_between(x, means - deviations, means + deviations, color=style["color"], alpha=0.2, linewidth=0)
    if named:
        axes.set_xticks(range(len(named)), [_label(each) for each in named])
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(handles, map(_label, panel.lines), loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _spread(figures: list[Figure]) -> tuple[np.ndarray, np.ndarray]:
    return np.array([each.mean for each in figures], float), np.array([each.deviation or 0 for each in figures])


def _label(text: str) -> str:
    return textwrap.fill(one_line(text), 40, max_lines=2, placeholder="…")
