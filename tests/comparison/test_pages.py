import dataclasses
import json
import shlex
import shutil

import numpy as np
import pytest

from gold_seg.comparison import pictures
from tests.comparison.scenes import PERSON, answered, compared, drawn, drive, model, true_answers
from tests.mentors import command

pytestmark = pytest.mark.slow
OLD, BLIND = model("old", 0.2), model("blind", 0.05, loses=PERSON)
MARKUP = '</script><!--<u id="x">\'{{ 1 }}&amp;' + "w" * 80


def asked(page):
    return page.wait_for_selector("#question[data-point]").get_attribute("data-point")


def saved(page, folder):
    with page.expect_download() as download:
        page.keyboard.press("Control+s")
    download.value.save_as(file := folder / download.value.suggested_filename)
    assert file.name in page.inner_text("#saved")
    return file


def answers_in(file):
    return json.loads(file.read_text())["answers"]


def test_one_can_go_back_to_change_an_answer_and_no_key_or_click_answers_a_point_unseen(tmp_path, visit):
    classes = ["road", "vegetation", "car", "person", "traffic light"]
    compared(tmp_path, OLD, BLIND, {"a": drive(8, labelled=False)}, classes, points=8)
    ids, page = [each["id"] for each in drawn(tmp_path)], visit(tmp_path / "points.html")
    for text in "tree\n", "van\n\n", "traffic light\n", "  ":
        asked(page)
        page.keyboard.type(text)
    asked(page)
    page.locator("#choices button").first.dblclick()
    assert asked(page) == ids[5]
    page.keyboard.type("sky\n")
    page.keyboard.press("Escape")
    first = saved(page, tmp_path)
    given = dict(zip(ids, ["vegetation", "car", "traffic light", None, "road"], strict=False))
    assert answers_in(first) == given

    page.reload()
    for _ in range(4):
        page.keyboard.press("ArrowLeft")
    assert (asked(page), page.inner_text("#given")) == (ids[1], "Point 2: car")
    page.keyboard.type("p")
    assert "on foot" in page.inner_text("#meaning")
    page.keyboard.press("Enter")
    assert asked(page) == ids[5]
    second = saved(page, tmp_path)
    assert second != first and answers_in(second) == given | {ids[1]: "person"}


def test_two_people_split_the_page_and_their_files_count_in_both_orders(tmp_path, visit, monkeypatch):
    samples, files = drive(8, labelled=False), []
    compared(out := tmp_path / "out", OLD, BLIND, {"a": samples}, points=12)
    truth = true_answers(drawn(out), samples)
    for part in "12":
        page = visit(out / "points.html")
        page.evaluate("localStorage.clear()")
        page.reload()
        for name, value in ("#parts", "2"), ("#part", part):
            page.fill(name, value)
            page.locator(name).blur()
        for _ in range(6):
            page.keyboard.type(f"{truth[asked(page)]}\n")
        assert page.is_visible("#done")
        files.append(saved(page, out))
        line = page.inner_text("#saved code")
        page.close()
    assert answers_in(files[0]) | answers_in(files[1]) == truth
    results = []
    for number, words in enumerate([["--answers", *files], ["--answers", *files[::-1]], shlex.split(line)[2:]]):
        monkeypatch.chdir(shutil.copytree(out, tmp_path / str(number)))
        assert command("compare", *words, "--work-dir", ".") == 0
        results.append(json.loads((tmp_path / f"{number}/comparison.json").read_text()))
    assert results[0] == results[1] == results[2] and results[0]["points"] == 12


def test_the_ring_is_on_the_point_in_a_brightened_view_that_names_no_model(tmp_path, visit):
    rows, columns = np.mgrid[:48, :64]
    ramp = np.stack([columns, rows, 0 * rows], -1).astype(np.uint8)
    samples = [dataclasses.replace(drive(1, labelled=False)[0], image=ramp)]
    compared(tmp_path, model("the first one"), model("the second one"), {"a": samples}, points=4)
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
    assert page.locator("h2").first.inner_text() == "What got worse"
    assert not page.locator("#worse-1 img").first.is_visible()
    page.click("a[href='#worse-1']")
    tags = page.locator("#worse-1 figure").first.locator(".tag")
    assert tags.all_inner_texts() == ["model", "candidate", "what differs"]
    page.locator("#worse-1 img").first.click()
    page.keyboard.press("ArrowRight")
    assert page.inner_text("#enlarged b") == "candidate"
    assert page.locator("#enlarged img").bounding_box()["width"] > 1000


def test_a_regressions_picture_marks_where_each_model_alone_is_wrong():
    wanted, old, new = np.zeros((3, 40, 60), np.uint8)
    wanted[:, :40], old[:, :20], new[:, 20:40] = 1, 1, 1
    frame, maps = pictures.jpeg(np.full((40, 60, 3), 128, np.uint8), 60), pictures.png(np.vstack([old, new, wanted]))
    marked = pictures.decoded(pictures.of_regression(frame, maps, 1)[2])[20, [10, 30, 50]]
    assert marked == pytest.approx(np.array([pictures.WORSE, pictures.BETTER, [128] * 3]), abs=30)


def test_a_regression_by_points_shows_only_answers_that_side_with_the_model(tmp_path, visit):
    samples = drive(12, labelled=False)
    compared(tmp_path, OLD, BLIND, {"a": samples}, points=200)
    answered(tmp_path, true_answers(drawn(tmp_path), samples))
    captions = visit(tmp_path / "report.html").locator("#worse-0 figcaption").all_inner_texts()
    assert len(captions) == 6
    assert all(each.startswith("Answer: person. Model: person.") for each in captions)


def test_in_print_every_regression_has_its_pictures_and_every_column_fits(tmp_path, visit):
    compared(tmp_path, OLD, BLIND, {f"drive {number}": drive(6, number) for number in range(10)})
    page = visit(tmp_path / "report.html", width=700)
    page.emulate_media(media="print")
    regressions = page.locator(".regression").all()
    assert len(regressions) >= 10 and all(each.locator("img").first.is_visible() for each in regressions)
    assert max(page.eval_on_selector_all("td, th", "all => all.map(each => each.getBoundingClientRect().right)")) <= 700
    assert page.pdf().count(b"/Subtype /Image") >= 3 * len(regressions)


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
    assert answers_in(saved(page, tmp_path)) == {point: MARKUP}
