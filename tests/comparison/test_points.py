import json

import numpy as np
import pytest

from gold_seg import UserError
from gold_seg.comparison.comparing import Comparison, Options
from gold_seg.comparison.estimate import from_points, scores_of
from gold_seg.comparison.job import take_answers
from gold_seg.comparison.pool import CELL, POSITION, Pool, X, Y
from tests.comparison.scenes import PERSON, compared, drive, model, true_answers

OLD, BLIND = model("old", 0.2), model("blind", 0.1, loses=PERSON)


def drawn(folder):
    return json.loads((folder / "points.json").read_text())["points"]


def answered(folder, answers, **options):
    (folder / "answers.json").write_text(json.dumps({"answers": answers}))
    return take_answers(folder / "answers.json", {}, {}, Options(**options), folder)


def test_a_pool_counts_every_pixel_and_samples_a_long_drive_evenly():
    pool, random = Pool(3, "name"), np.random.default_rng(0)
    maps = random.choice(3, (200, 2, 30, 40), p=(0.8, 0.19, 0.01))
    for position, both in enumerate(maps):
        pool.add(0, position, *both)
    cells, pixels = pool.finish().values()
    assert (cells == np.histogram2d(maps[:, 0].ravel(), maps[:, 1].ravel(), 3)[0]).all()
    old, new = maps[pixels[:, POSITION], :, pixels[:, Y], pixels[:, X]].T
    assert (3 * old + new == pixels[:, CELL]).all()
    largest = pixels[pixels[:, CELL] == 0]
    assert len(largest) == pool.most
    for column, end in (POSITION, 200), (X, 40), (Y, 30):
        assert np.histogram(largest[:, column], 5, (0, end))[0] == pytest.approx([pool.most / 5] * 5, rel=0.2)


@pytest.mark.slow
def test_the_interval_holds_what_labels_measure_and_narrows_with_more_points(tmp_path):
    samples = drive(40)
    truth = compared(tmp_path, OLD, BLIND, {"a": samples})["change"]
    points = Comparison.load(tmp_path).points
    labels = np.stack([each.label for each in samples])[tuple(points.pixels[:, [POSITION, Y, X]].T)]

    def estimate(count, seed):
        table = points.table({each: labels[each] for each in points.draw(count, (), seed=seed)})
        return scores_of(from_points(points.cells, table)[:, 0]).mean

    few, many = [estimate(300, seed) for seed in range(30)], estimate(2000, 0)
    assert np.mean([abs(each.value - truth) <= each.margin() for each in few]) >= 0.8
    assert abs(many.value - truth) < many.margin() < 0.6 * few[0].margin()


def test_points_favour_critical_classes_and_answers_give_the_verdict(tmp_path):
    samples, shares = drive(20, labelled=False), []
    for critical in [], ["person"]:
        assert compared(tmp_path, OLD, BLIND, {"a": samples}, points=300, critical=critical)["basis"] == "none"
        answers = true_answers(drawn(tmp_path), samples)
        shares.append(list(answers.values()).count("person"))
    assert len(answers) == 300 and shares[1] > 1.2 * shares[0]
    result = answered(tmp_path, answers)
    assert (result["verdict"], result["basis"], result["regressions"][0]["class"]) == ("fail", "points", "person")
    person = result["by_class"]["person"]
    assert [*np.diff(person["iou"]), *np.diff(result["miou"])] == pytest.approx([person["change"], result["change"]])
    assert answered(tmp_path, answers, tolerance=70)["verdict"] == "pass"


def test_points_that_nobody_could_tell_judge_nothing(tmp_path):
    compared(tmp_path, OLD, OLD, {"a": drive(8, labelled=False)}, points=40)
    result = answered(tmp_path, dict.fromkeys(each["id"] for each in drawn(tmp_path)))
    assert (result["verdict"], result["basis"]) == ("unclear", "none")
    result = answered(tmp_path, true_answers(drawn(tmp_path), drive(8)), tolerance=0)
    assert (result["verdict"], result["interval"]) == ("pass", pytest.approx([0, 0]))


def test_answers_that_do_not_belong_are_refused_and_change_nothing(tmp_path):
    drives = {"a": drive(8, labelled=False)}
    compared(tmp_path / "other", OLD, model("third"), drives, points=5)
    compared(tmp_path, OLD, BLIND, drives, points=5)
    before, own = (tmp_path / "comparison.safetensors").read_bytes(), drawn(tmp_path)[0]["id"]
    for content, message in [
        ({"answers": {drawn(tmp_path / "other")[0]["id"]: "car"}}, "another comparison"),
        ({"answers": {own: "bus"}}, "'bus', which is none of road"),
        ({"answers": {}}, "answers no point"),
        ({"answers": {own: "car"}, "format": 2}, "format 2"),
        ({"points": []}, "not a file of answers"),
        ([], "not a file of answers"),
    ]:
        (tmp_path / "answers.json").write_text(json.dumps(content))
        with pytest.raises(UserError, match=message):
            take_answers(tmp_path / "answers.json", {}, {}, Options(), tmp_path)
    assert (tmp_path / "comparison.safetensors").read_bytes() == before
