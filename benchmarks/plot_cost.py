"""Draws docs/images/accuracy_against_cost.png from the first table of docs/results.md, so that the two agree."""

from itertools import dropwhile, takewhile
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

DOCS = Path(__file__).resolve().parents[1] / "docs"


def read_points() -> dict[str, tuple[float, float]]:
    lines = dropwhile(lambda line: not line.startswith("|"), (DOCS / "results.md").read_text("utf-8").splitlines())
    rows = [
        [cell.strip(" *").replace("`", "") for cell in line.strip("|").split("|")] for line in takewhile(bool, lines)
    ]
    cost, mean = rows[0].index("time"), rows[0].index("mean")
    # The strips are no point on the dial, and were timed on another processor.
    return {row[0]: (float(row[cost]), float(row[mean])) for row in rows[2:] if "strips" not in row[0]}


def main() -> None:
    points, figure = read_points(), Figure((8, 4.5), layout="constrained")
    axes = figure.subplots()
    dial = {name: point for name, point in points.items() if name.partition(",")[0] == "gold"}
    axes.plot(*zip(*sorted(dial.values()), strict=True), color="#c78a00")
    for index, (name, point) in enumerate(sorted(points.items(), key=lambda item: item[1])):
        axes.scatter(*point, color="#c78a00" if name in dial else "#667085", zorder=3)
        # Neighbours take turns above and below, so that close ones stay legible.
        above = index % 2 and name not in dial
        axes.annotate(name, point, xytext=(5, 6 if above else -13), textcoords="offset points", fontsize=9)
    axes.set(xscale="log", xlabel="time per frame over plain inference", ylabel="mean mIoU on the CamVid drives")
    axes.set_xticks([1, 1.5, 2, 3, 5, 8], ["1", "1.5", "2", "3", "5", "8"])
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.margins(0.08)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / "images/accuracy_against_cost.png", dpi=120)


if __name__ == "__main__":
    main()
