"""The table and the picture that `gold-seg report` makes of several runs."""

import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from gold_seg.cli import main
from gold_seg.viz.montage import GAP, HEADER, SIDE, WIDTH
from tests.viz.synthetic import PALETTE, draw, shot, write_run


@pytest.fixture
def runs(tmp_path):
    """`gold` leads in fog, and one `tent` at night. The other never ran at night."""
    folders = []
    for method, lr, text, miou in [
        *(("gold", None, "fog", 60), ("gold", None, "night_1%", 40)),
        *(("tent", 0.1, "fog", 50), ("tent", 0.1, "night_1%", 45), ("tent", 0.2, "fog", 20)),
    ]:
        results = {"method": method, "miou": miou, "settings": {"method": {"lr": lr}}}
        results["source_data"] = "9 clean frames" if method == "gold" else None
        folders.append(write_run(tmp_path / str(len(folders)), text=text, **results))
    return folders


def report(folders):
    assert main(["report", *map(str, folders)]) == 0


def table(folder):
    lines = (folder / "report.table.md").read_text(encoding="utf-8").splitlines()
    return [[cell.strip() for cell in line[1:-1].split("|")] for line in lines if line[:1] == "|" and "--" not in line]


def test_the_table_has_settings_source_data_the_best_and_a_mean_of_whole_rows(runs):
    report(runs)
    assert table(runs[0]) == [
        ["method", "setting", "source data", "fog", "night_1%", "mean"],
        ["source", "", "none", "30.00", "30.00", "30.00"],
        ["gold", "", "9 clean frames", "**60.00**", "40.00", "**50.00**"],
        ["tent", "lr=0.1", "none", "50.00", "**45.00**", "47.50"],
        ["tent", "lr=0.2", "none", "20.00", "-", "-"],
    ]
    latex = (runs[0] / "report.table.tex").read_text(encoding="utf-8")
    assert r"9 clean frames & \textbf{60.00} & \underline{40.00} & \textbf{50.00} \\" in latex


def test_of_errors_the_least_is_best_and_seeds_share_a_figure(tmp_path):
    runs = [write_run(tmp_path / str(error), task="classification", error=error) for error in (10, 12)]
    report(runs)
    assert table(runs[0])[1:] == [["source", "30.00"], ["gold", "**11.00 ± 1.41**"]]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="there is no pdflatex")
def test_the_latex_compiles(runs):
    report(runs)
    paper = r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}\input{report.table}\end{document}"
    (runs[0] / "paper.tex").write_text(paper.replace("report.table", "report.table.tex"))
    done = subprocess.run(["pdflatex", "-halt-on-error", "paper"], cwd=runs[0], capture_output=True, text=True)
    assert done.returncode == 0 and "Overfull" not in done.stdout, done.stdout


def test_the_picture_has_each_methods_prediction_of_the_same_frame(runs):
    draw(runs[0], map(shot, range(6)))
    # It kept other frames besides, and predicts class 1 everywhere.
    draw(runs[2], (replace(shot(index), prediction=np.ones((24, 48), np.uint8)) for index in range(3, 9)))
    report([runs[0], runs[2]])
    picture = Image.open(runs[0] / "report.frames.png")

    def colours(row, across):
        y = HEADER + row * (WIDTH // 2 + GAP) + 20
        return [picture.getpixel((SIDE + column * (WIDTH + GAP) + int(across * WIDTH), y)) for column in range(5)]

    red, green, blue = PALETTE
    for row, index in enumerate((3, 4, 5)):
        assert colours(row, 0.1)[0] == pytest.approx((20 * index,) * 3, abs=2)
        assert (colours(row, 0.1)[1:], colours(row, 0.9)[1:]) == ([green, red, green, red], [red, blue, green, red])
