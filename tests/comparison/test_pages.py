import dataclasses
import json

import numpy as np
import pytest

from gold_seg.comparison.comparing import Options
from gold_seg.comparison.job import take_answers
from tests.comparison.scenes import CLASSES, PERSON, compared, drive, model, true_answers

pytestmark = pytest.mark.slow
OLD, BLIND = model("old", 0.2), model("blind", 0.05, loses=PERSON)
MARKUP = '</script><!--<u id="x">\'{{ 1 }}&amp;' + "w" * 80


def asked(page):
    return page.wait_for_selector("#question[data-point]").get_attribute("data-point")


def saved(page, file):
    with page.expect_download() as download:
        page.keyboard.press("Control+s")
    download.value.save_as(file)
    return json.loads(file.read_text())["answers"]


def test_a_spot_check_goes_from_the_keyboard_to_a_verdict(tmp_path, visit):
    samples = drive(8, labelled=False)
    compared(tmp_path, OLD, BLIND, {"a": samples}, points=14)
    truth = true_answers(json.loads((tmp_path / "points.json").read_text())["points"], samples)
    page = visit(tmp_path / "points.html")
    keys = dict(zip(CLASSES, page.locator("#choices kbd").all_text_contents(), strict=True))
    first = asked(page)
    for key in "c", "Backspace":
        page.keyboard.press(key)
    assert asked(page) == first
    page.keyboard.press("Space")
    second = asked(page)
    page.reload()
    assert asked(page) == second != first and page.text_content("#count") == "1 of 14 answered"
    page.keyboard.type(f"/{truth[second]}\n")
    page.keyboard.press("Escape")
    for _ in range(12):
        page.keyboard.press(keys[truth[asked(page)]])
    assert page.is_visible("#done")
    assert saved(page, tmp_path / "answers.json") == truth | {first: None}
    assert take_answers(tmp_path / "answers.json", {}, {}, Options(), tmp_path)["basis"] == "points"


def test_the_ring_is_on_the_point_in_a_brightened_view_that_names_no_model(tmp_path, visit):
    rows, columns = np.mgrid[:48, :64]
    ramp = np.stack([columns, rows, 0 * rows], -1).astype(np.uint8)
    samples = [dataclasses.replace(drive(1, labelled=False)[0], image=ramp)]
    compared(tmp_path, model("the first one"), model("the second one"), {"a": samples}, points=6)
    page = visit(tmp_path / "points.html")
    assert "the first one" not in page.content() and "the second one" not in page.content()
    listed = json.loads(page.text_content("#data"))["points"]
    assert set(listed[0]) == {"id", "frame", "x", "y", "picture", "left", "top", "crop"}
    for point in listed:
        assert asked(page) == point["id"]
        centre = page.evaluate("[...magnified.getContext('2d').getImageData(320, 320, 1, 1).data]")
        assert 255 * (np.array(centre[:2]) / 255) ** 2.5 == pytest.approx([point["x"], point["y"]], abs=3)
        page.click("#unknown")


def test_the_report_leads_with_the_verdict_and_a_figure_opens_its_frames(tmp_path, visit):
    compared(tmp_path, OLD, BLIND, {"noon": drive(12), "late": drive(12, 1, 0.3)}, critical=["person"])
    page = visit(tmp_path / "report.html")
    assert page.inner_text("h1").startswith("Fail: person")
    assert page.locator("h2").all_inner_texts()[:2] == ["What got worse", "Classes by conditions"]
    assert page.locator(".matrix thead img").count() == 2 and not page.locator("#worse-1 img").first.is_visible()
    page.click("a[href='#worse-1']")
    assert page.locator("#worse-1 figure").first.locator(".tag").all_inner_texts() == ["model", "candidate", "labels"]
    assert page.locator("#worse-1 img").first.is_visible()


def test_names_stay_text_in_both_pages(tmp_path, visit):
    classes = ["__proto__", "a\udcff", "空", MARKUP, "train"]
    drives = {MARKUP: drive(8, prefix=MARKUP), "b": drive(2, 1, labelled=False, prefix=MARKUP)}
    compared(tmp_path, OLD, model(MARKUP, loses=PERSON), drives, classes, points=3, critical=[MARKUP])
    page = visit(tmp_path / "report.html", width=360)
    for place in "h1", ".brand", "#worse summary", "figcaption", ".matrix thead", "#to-label", "#compared":
        assert MARKUP in page.locator(place).first.text_content()
    assert page.locator("u").count() == 0 and page.evaluate("document.documentElement.scrollWidth") == 360
    page = visit(tmp_path / "points.html")
    point = asked(page)
    assert page.locator("u").count() == 0 and MARKUP in page.text_content("#name")
    page.locator("#choices button").nth(3).click()
    assert saved(page, tmp_path / "answers.json") == {point: MARKUP}
