import json
import shutil
from itertools import permutations
from pathlib import Path

import numpy as np
import pytest

from gold_seg import UserError
from gold_seg.comparison import points
from gold_seg.comparison.comparing import Comparison, Options
from gold_seg.comparison.estimate import from_points, scores_of
from gold_seg.comparison.job import go_on
from gold_seg.comparison.pool import CELL, POSITION, Pool, X, Y
from gold_seg.comparison.trained_on import TrainedOn
from tests.comparison.scenes import PERSON, answered, compared, drawn, drive, model, true_answers

OLD, BLIND, BETTER = model("old", 0.2), model("blind", 0.1, loses=PERSON), model("better", 0.05)
STORED = Path(__file__).parents[1] / "compatibility/comparison_34134b3"


def test_a_pool_counts_every_pixel_and_samples_a_long_drive_evenly():
    pool, random = Pool(3), np.random.default_rng(0)
    maps = random.choice(3, (200, 2, 30, 40), p=(0.8, 0.19, 0.01))
    for position, (old, new) in enumerate(maps):
        pool.add(0, position, position, random.integers(256, size=(30, 40, 3), dtype=np.uint8), 3 * old + new)
    cells, pixels = pool.finish().values()
    assert (cells == np.histogram2d(maps[:, 0].ravel(), maps[:, 1].ravel(), 3)[0]).all()
    old, new = maps[pixels[:, POSITION], :, pixels[:, Y], pixels[:, X]].T
    assert (3 * old + new == pixels[:, CELL]).all()
    largest = pixels[pixels[:, CELL] == 0]
    assert len(largest) == pool.most
    for column, end in (POSITION, 200), (X, 40), (Y, 30):
        assert np.histogram(largest[:, column], 5, (0, end))[0] == pytest.approx([pool.most / 5] * 5, rel=0.2)


def test_points_step_off_an_edge_in_the_picture():
    pool, image = Pool(2), np.zeros((30, 40, 3), np.uint8)
    image[:, 20:] = 255
    for position in range(10):
        pool.add(0, position, position, image, np.zeros((30, 40), int))
    assert {*pool.finish()["pixels"][:, X]} & {18, 19, 20, 21} == {18, 21}


@pytest.mark.slow
@pytest.mark.parametrize("wrong", [0, 0.1])
def test_the_interval_holds_what_labels_measure_despite_slips_and_narrows_with_more_points(tmp_path, wrong):
    samples = drive(40)
    truth = compared(tmp_path, OLD, BLIND, {"a": samples})["by_class"]["person"]["change"]
    conditions, labels = Comparison.load(tmp_path).conditions, np.stack([each.label for each in samples])

    def estimate(count, seed):
        asked, random = points.draw(conditions, count, (), seed=seed), np.random.default_rng(seed)
        told = labels[tuple(asked[:, [POSITION, Y, X]].T)]
        told = np.where(random.random(count) < wrong, (told + random.integers(1, 5, count)) % 5, told)
        rows = np.stack([0 * told, *np.divmod(asked[:, CELL], 5), told], 1)
        return scores_of(from_points(conditions["a"]["cells"][None], rows, np.ones(count))[:, 0]).classes[PERSON]

    few = [estimate(300, seed) for seed in range(20)]
    assert np.mean([abs(each.value - truth) <= each.margin() for each in few]) >= 0.85
    assert np.mean([each.value for each in few]) == pytest.approx(truth, rel=0.1)
    assert few[0].margin() < estimate(40, 0).margin()


def test_points_favour_critical_classes_and_give_a_verdict_but_no_score_of_either_model(tmp_path):
    samples, shares = drive(20, labelled=False), []
    for critical in ["road"], ["person"]:
        assert compared(tmp_path, OLD, BLIND, {"a": samples}, points=300, critical=critical)["basis"] == "none"
        answers = true_answers(drawn(tmp_path), samples)
        shares.append(list(answers.values()).count("person"))
    assert len(answers) == 300 and shares[1] > 1.2 * shares[0]
    result = answered(tmp_path, answers)
    assert (result["verdict"], result["basis"], result["regressions"][0]["class"]) == ("fail", "points", "person")
    assert set(result["by_class"]["person"]) == {"change", "interval", "status"}
    assert result["judged_miou"] == [None, None]
    assert answered(tmp_path, answers, tolerance=80)["verdict"] == "pass"


def test_points_that_nobody_could_tell_judge_nothing(tmp_path):
    compared(tmp_path, OLD, OLD, {"a": drive(8, labelled=False)}, points=40)
    result = answered(tmp_path, dict.fromkeys(each["id"] for each in drawn(tmp_path)))
    assert (result["verdict"], result["basis"]) == ("unclear", "none")
    result = answered(tmp_path, true_answers(drawn(tmp_path), drive(8)), tolerance=0)
    assert (result["verdict"], result["interval"]) == ("pass", pytest.approx([0, 0], abs=1e-3))


@pytest.mark.slow
@pytest.mark.parametrize(("drives", "count"), [(40, 200), (3, 25)])
def test_every_answer_counts_however_few_a_condition_has(tmp_path, drives, count):
    given = {str(number): drive(2, number, labelled=False, prefix=f"{number}-") for number in range(drives)}
    compared(tmp_path, OLD, BETTER, given, points=200)
    result = answered(tmp_path, true_answers(drawn(tmp_path)[:count], [each for own in given.values() for each in own]))
    assert sum(own["points"] for own in result["conditions"].values() if own["basis"] == "points") == count
    assert (result["verdict"], result["points_open"]) == ("unclear", 200 - count) and result["change"] > 0


@pytest.mark.slow
def test_files_count_in_any_order_and_only_their_author_corrects_an_answer(tmp_path):
    compared(first := tmp_path / "drawn", OLD, BLIND, {"a": drive(8, labelled=False)}, points=20)
    truth = true_answers(drawn(first), drive(8))
    one, two, *_ = truth
    files = [
        {"author": "ann", "revision": 20, "answers": truth | {one: "train"}},
        {"author": "ann", "revision": 21, "answers": truth},
        {"answers": dict.fromkeys(truth) | {two: "train"}},
    ]
    results = []
    for number, order in enumerate(permutations(files)):
        folder = shutil.copytree(first, tmp_path / str(number))
        answered(folder, order[0])
        results.append(answered(folder, *order[1:]))
    assert all(each == results[0] for each in results)
    assert (results[0]["points"], results[0]["points_shared"]) == (20, 1)
    assert [(each["id"], each["answers"]) for each in results[0]["differing_answers"]] == [
        (two, {truth[two]: 1, "train": 1})
    ]


@pytest.mark.slow
def test_answers_outlast_a_renaming_or_another_cut_of_the_conditions(tmp_path):
    drives, table = {"a": drive(8, labelled=False), "b": drive(8, 1, labelled=False, prefix="b")}, tmp_path / "mine.csv"
    compared(out := tmp_path / "out", OLD, BLIND, drives, points=60)
    answers = true_answers(drawn(out), [*drives["a"], *drives["b"]])
    before = answered(out, answers)
    table.write_text("drive,condition\na,town\n")
    assert answered(out, conditions=table)["conditions"]["town"] == before["conditions"]["a"]
    compared(tmp_path / "elsewhere", OLD, BLIND, drives, conditions=table)
    assert answered(tmp_path / "elsewhere", answers)["conditions"]["town"] == before["conditions"]["a"]

    table.write_text("first,last,condition\n1,3,early\n4,8,late\n")
    with pytest.raises(UserError, match="divides the condition 'town'"):
        answered(out, conditions=table)
    early = sum(int(each["frame"].removeprefix("b")) < 3 for each in drawn(out))
    result = compared(out, OLD, BLIND, drives, conditions=table)
    assert [own["points"] for own in result["conditions"].values()] == [early, 60 - early]
    table.write_text("condition\nall\n")
    assert answered(out, conditions=table)["conditions"]["all"]["points"] == 60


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
            go_on([tmp_path / "answers.json"], {}, {}, Options(), tmp_path)
    assert (tmp_path / "comparison.safetensors").read_bytes() == before


def test_a_released_comparison_keeps_its_answers_and_takes_the_rest(tmp_path):
    out, stored = shutil.copytree(STORED, tmp_path / "out"), json.loads((STORED / "comparison.json").read_text())
    result = go_on([], {}, {}, Options(), out)
    for key in "verdict", "basis", "answers", "critical", "frames", "left_out", "disagreement", "candidate":
        assert result[key] == pytest.approx(stored[key])
    assert stored["interval"][0] < result["change"] < stored["interval"][1]
    assert result["points_open"] == 20
    result = go_on([out / "answers.json", out / "later.json"], {}, {}, Options(), out)
    assert (result["points"], result["points_open"], result["differing_answers"]) == (60, 0, [])
    assert [name for name, _ in TrainedOn.read(out / "trained_on.txt").frames] == ["05"]
