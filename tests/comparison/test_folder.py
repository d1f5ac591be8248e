import dataclasses

import pytest

from gold_seg import UserError
from tests.comparison.scenes import answered, compared, drawn, drive, model, true_answers

OLD, NEW, NEXT = model("old", 0.2), model("new", 0.05), model("next", 0.1)
DRIVES = {"a": drive(6, labelled=False)}


def test_a_comparison_with_a_spot_check_is_archived_and_still_takes_answers(tmp_path):
    compared(tmp_path, OLD, NEW, DRIVES, points=20)
    answers = list(true_answers(drawn(tmp_path), DRIVES["a"]).items())
    answered(tmp_path, dict(answers[:12]))
    assert compared(tmp_path, OLD, NEXT, DRIVES)["answers"] == 0
    assert not (tmp_path / "points.html").exists()
    assert answered(tmp_path / "earlier/1", dict(answers[12:]))["answers"] == 20
    compared(tmp_path, OLD, NEW, DRIVES)
    assert not (tmp_path / "earlier/2").exists()


@pytest.mark.parametrize("name", ["conditions.csv", "to_label.txt", "to_label/SegmentationClass/000.png"])
def test_what_a_person_has_edited_stays(tmp_path, name):
    compared(tmp_path, OLD, NEW, DRIVES)
    (tmp_path / name).write_text("mine")
    for _ in range(2):
        compared(tmp_path, OLD, NEXT, {"b": drive(4, 1, labelled=False, prefix="b")})
    assert (tmp_path / name).read_text() == "mine"
    assert ("b000" in (tmp_path / "to_label.txt").read_text()) == (name != "to_label.txt")


@pytest.mark.parametrize("used", [False, True])
def test_a_report_that_is_not_ours_is_refused_before_any_work(tmp_path, used):
    if used:
        compared(tmp_path, OLD, NEW, DRIVES)
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(UserError, match=r"report\.html is not as"):
        compared(tmp_path, OLD, dataclasses.replace(NEW, predict=pytest.fail), DRIVES)
    assert (tmp_path / "report.html").read_text() == "mine"


@pytest.mark.parametrize(("candidate", "again"), [(NEW, {"c"}), (NEXT, {"a", "b", "c"})])
def test_a_stopped_comparison_goes_on_with_the_drives_that_are_left(tmp_path, candidate, again):
    drives, seen = {name: drive(4, at, prefix=name) for at, name in enumerate("abc")}, set()

    def stopping(sample):
        if sample.name == "c002":
            raise KeyboardInterrupt
        return NEW.predict(sample)

    with pytest.raises(KeyboardInterrupt):
        compared(tmp_path / "out", OLD, dataclasses.replace(NEW, predict=stopping), drives)
    noting = dataclasses.replace(
        candidate, predict=lambda sample: seen.add(sample.name[0]) or candidate.predict(sample)
    )
    assert compared(tmp_path / "out", OLD, noting, drives) == compared(tmp_path / "whole", OLD, candidate, drives)
    assert seen == again
    assert not (tmp_path / "out/drives.partial").exists()
