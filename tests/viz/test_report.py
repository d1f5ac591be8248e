import io
import json
import shutil

import numpy as np
import pytest
from PIL import Image

from gold_seg.cli import main
from gold_seg.viz.gallery import MOST_FRAMES
from tests.viz.synthetic import draw, shot, write_run


def report(*folders):
    assert main(["report", *map(str, folders)]) == 0
    return folders[0] / "report.html"


def rows(page, section):
    return page.eval_on_selector_all(
        f"#{section} tbody tr", "rows => rows.map(row => [...row.cells].map(cell => cell.textContent.trim()))"
    )


def titles(page):
    return [title.split(" (")[0].split(" ·")[0] for title in page.locator(".chart h3").all_text_contents()]


@pytest.mark.slow
def test_a_labelled_drive_shows_its_figures_and_wipes(tmp_path, visit):
    data = {"kind": "built-in", "sequence": "clear2fog"}
    gold = write_run(tmp_path / "gold", data=data)
    draw(gold, map(shot, range(3)))
    page = visit(report(gold, write_run(tmp_path / "tent", method="tent", miou=25, data=data), gold))

    assert [row[:4] for row in rows(page, "methods")] == [
        ["source", "30.00", "–", "100\xa0ms"],
        ["gold", "50.00", "+20.00", "200\xa0ms"],
        ["tent", "25.00", "−5.00", "200\xa0ms"],
    ]
    assert [row[:3] for row in rows(page, "by-class")][1:] == [["Straße", "30.0", "50.0+20.0"], ["空", "30.0", "––"]]
    assert page.locator(".built-in").is_visible()
    assert page.locator(".caution").count() == 0
    assert {"mIoU by frame", "mIoU so far", "Time per frame", "Spectrum", "Drift"} <= set(titles(page))
    assert not {"Adapter norm", "Blend weight"} & set(titles(page))  # they stay level
    assert page.eval_on_selector(".montage", "picture => picture.naturalWidth") > 1000

    plot = page.locator("#stream .plot").first
    plot.hover(position={"x": plot.bounding_box()["width"] - 5, "y": 100})
    assert plot.locator(".tip").text_content() == "frame 9 · fogsource30 %gold60 %tent60 %"

    stage = page.locator(".stage")
    assert page.text_content("#still-name") == "f2"
    page.locator("#position").fill("0")
    assert page.text_content("#still-name") == "f0"
    assert page.text_content("#still-shares") == "fixed 50.0 %broke 25.0 %"
    for wipe, colour in (0.6, (0, 150, 0)), (0.1, (150, 0, 0)):  # the source's class, then the adapted one
        stage.click(position={"x": stage.bounding_box()["width"] * wipe, "y": 100})
        seen = Image.open(io.BytesIO(stage.screenshot())).convert("RGB")
        assert seen.getpixel((seen.width // 4, seen.height // 4)) == pytest.approx(colour, abs=3)


def test_without_labels_it_shows_what_can_be_known(tmp_path, visit):
    write_run(tmp_path, labelled=False, steps=1, skipped=[{"name": "f7", "reason": "cut short"}], skipped_frames=1)
    draw(tmp_path, [shot(0, labelled=False)])
    page = visit(report(tmp_path))
    assert {"Confidence", "Class shares", "Measured shift"} <= set(titles(page))
    assert "mIoU" not in page.inner_text("body")
    assert page.locator(".built-in").count() == 0
    assert rows(page, "events") == [["0", "fog", "fog"], ["skipped", "f7", "cut short"]]
    assert page.locator("#left option").all_text_contents() == ["Frame", "Source", "Adapted", "Changes"]


@pytest.mark.slow
def test_for_a_classifier_less_error_is_better_and_other_data_is_flagged(tmp_path, visit):
    first = write_run(tmp_path / "a", task="classification", count=64, error=10, rounds=[12, 8])
    page = visit(report(first, write_run(tmp_path / "b", task="classification", method="bn", text="snow")))
    assert page.locator("#methods .better").all_text_contents() == ["−20.00"]
    assert page.locator("#methods .worse").all_text_contents() == ["+20.00"]
    assert [row[0] for row in rows(page, "by-domain")] == ["clear", "fog", "snow"]
    assert [row[:2] for row in rows(page, "by-round")] == [["1", "12.0–"], ["2", "8.0–"]]
    assert "different data" in page.text_content(".caution")
    assert {"Error by batch", "Time per image"} <= set(titles(page))


@pytest.mark.slow
def test_names_stay_text_and_fit_a_phone(tmp_path, visit):
    name = '</script><!--<u id="x">\'{{ 1 }}&amp;' + "w" * 80
    run = write_run(tmp_path / "<u>", text=name, method=name, classes=[name, "__proto__", "a\udcff"])
    draw(run, [shot(0, name=name)])
    page = visit(report(run), width=360)
    page.locator("#stream .plot").first.hover(position={"x": 280, "y": 100})
    assert page.locator("u").count() == 0
    for place in "h1", "#methods", ".parts", "#still-name", ".legend.classes", "#stream .tip", "#events", "#settings":
        assert name in page.locator(place).first.text_content()
    assert page.evaluate("document.documentElement.scrollWidth") == 360


@pytest.mark.slow
def test_several_long_runs_stay_under_20_mb(tmp_path):
    first = write_run(tmp_path / "0", steps=6000)
    draw(first, map(shot, range(0, 6000, 6000 // MOST_FRAMES)), length=6000)
    runs = [first, shutil.copytree(first, tmp_path / "1")]
    random = np.random.default_rng(0)
    for file in sorted(tmp_path.glob("*/gallery/*.jpg")):
        file.write_bytes(random.bytes(250_000))  # a frame of noise, and none shared between runs
    page = report(*runs).read_text()
    assert 10e6 < len(page.encode()) < 20e6
    data = json.loads(page.split('type="application/json">')[1].split("</script>")[0])
    assert [(run["stills"][0]["index"], run["stills"][-1]["index"]) for run in data["scrubber"]["runs"]] == [
        (0, 5850)
    ] * 2
