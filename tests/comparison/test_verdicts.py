import dataclasses
import json
from types import SimpleNamespace

import numpy as np
import pytest

from gold_seg import UserError
from gold_seg.comparison.comparing import _Samples, plan_of
from gold_seg.comparison.contenders import Contender
from gold_seg.comparison.evidence import Blocks, Condition
from gold_seg.comparison.examples import Frame
from gold_seg.comparison.results import judge
from gold_seg.comparison.street_classes import critical_by_name
from gold_seg.comparison.summary import print_summary
from gold_seg.comparison.trained_on import Copies, signature
from gold_seg.comparison.verdict import Rules
from gold_seg.streams.base import Unreadable
from tests.comparison.scenes import (
    CAR,
    CLASSES,
    EXACT,
    PERSON,
    ROAD,
    TREE,
    changed,
    compared,
    drive,
    model,
    truth_of,
    without_labels,
)

OLD, BETTER = model("old", 0.2), model("better", 0.05)
NIGHT_BLIND = model("night-blind", 0.05, loses=PERSON, only_dark=True)


def day_and_night(**keywords):
    return {"noon": drive(16, 0, prefix="d", **keywords), "late": drive(16, 1, 0.3, prefix="n", **keywords)}


def mentor_that(sees):
    return lambda: SimpleNamespace(known=np.ones(5, bool), map_of=sees)


def test_a_regression_in_one_condition_fails_a_model_whose_mean_rose(tmp_path, capsys):
    drives = day_and_night()
    result = compared(tmp_path, OLD, NIGHT_BLIND, drives, critical=["Person"])
    assert json.loads((tmp_path / "comparison.json").read_text()) == {"format": 1, **result}
    assert (result["verdict"], result["basis"]) == ("fail", "labels") and result["interval"][0] > 0
    assert [(each["condition"], each["class"]) for each in result["regressions"]] == [("late", "person")]
    assert result["conditions"]["late"]["classes"]["train"] == {"change": None, "interval": None, "status": "unjudged"}

    wanted = np.stack([each.label for each in drives["late"]]) == PERSON
    found = np.stack([NIGHT_BLIND.predict(each) for each in day_and_night(labelled=False)["late"]]) == PERSON
    person, hits = result["conditions"]["late"]["classes"]["person"], 100 * (wanted & found).sum()
    expected = hits / (wanted | found).sum(), hits / found.sum(), hits / wanted.sum()
    assert [person[key][1] for key in ("iou", "precision", "recall")] == pytest.approx(expected)

    print_summary(result, tmp_path)
    printed = capsys.readouterr().out
    assert printed.split()[:2] == ["Fail:", "person"] and printed.index("worse") < printed.index("Change in IoU")


@pytest.mark.parametrize(
    ("candidate", "options", "verdict"),
    [
        (BETTER, {"critical": ["person", "car"]}, "pass"),
        (OLD, {"critical": ["person"], "tolerance": 0}, "pass"),
        (NIGHT_BLIND, {}, "fail"),
        (BETTER, {}, "pass"),
        (NIGHT_BLIND, {"critical": ["car"]}, "unclear"),
        (NIGHT_BLIND, {"critical": ["3"], "tolerance": 60}, "pass"),
        (BETTER, {"critical": ["train"]}, "unclear"),
    ],
)
def test_critical_classes_and_the_tolerance_state_what_may_not_fall(tmp_path, candidate, options, verdict):
    assert compared(tmp_path, OLD, candidate, day_and_night(), **options)["verdict"] == verdict


def test_two_equally_good_models_seldom_fail_in_a_table_of_many_cells():
    random, classes, verdicts, dips = np.random.default_rng(0), list("abcdefghijkl"), [], []
    empty = Condition(plan_of([], [], classes, Rules(), Copies(())), 8, None).finish()
    for _ in range(40):
        conditions = {}
        for name in "uvwxyz":
            counts = np.full((8, 2, 3, 12), 1000)
            counts[:, :, 0] = random.normal(500, 60, (8, 2, 12))
            conditions[name] = empty | {"frames": 8, "labels": {"frames": 8, "counts": counts}}
        result = judge(conditions, classes, Rules(tolerance=0))
        verdicts.append(result["verdict"])
        dips.append(any(each["interval"][1] < 0 for each in result["regressions"]))
    assert np.mean(dips) > 0.8 and verdicts.count("fail") <= 4


def test_a_gain_over_a_model_that_is_fed_wrongly_is_no_pass(tmp_path):
    result = compared(tmp_path, dataclasses.replace(OLD, misfed="Normalise it."), BETTER, day_and_night())
    assert result["verdict"] == "unclear" and result["reason"].endswith("Normalise it.")


def test_copies_of_one_frame_give_no_interval(tmp_path):
    copies = [dataclasses.replace(drive(1)[0], name=str(index)) for index in range(20)]
    result = compared(tmp_path, OLD, BETTER, {"parked": copies})
    assert (result["verdict"], result["interval"], result["frames"]) == ("unclear", None, 20)


@pytest.mark.parametrize(("candidate", "verdict"), [(BETTER, "unclear"), (OLD, "unclear"), (NIGHT_BLIND, "fail")])
def test_the_mentor_alone_can_fail_a_candidate_and_never_pass_one(tmp_path, candidate, verdict):
    result = compared(tmp_path, OLD, candidate, day_and_night(labelled=False), mentor=mentor_that(truth_of))
    assert (result["verdict"], result["basis"], result["better"]) == (verdict, "mentor", "unclear")


@pytest.mark.parametrize(
    ("classes", "critical"),
    [
        ("road,bike lane,Pedestrians,ego vehicle,Truck_Bus,traffic sign,human.adult", [2, 4, 6]),
        ("class 0,class 1", [0, 1]),
        ("Straße,Fußgänger,Bus", [0, 1, 2]),
    ],
)
def test_people_and_vehicles_are_critical_by_their_names_or_else_all_classes(classes, critical):
    assert critical_by_name(classes.split(",")) == critical


@pytest.mark.parametrize(("share", "verdict"), [(48, "pass"), (8, "unclear")])
def test_a_class_that_is_not_critical_may_not_fall_far(tmp_path, share, verdict):
    rows = np.arange(48)[:, None] % share == 0
    candidate = changed("new", lambda ids, _: np.where((ids == TREE) & rows, ROAD, ids))
    result = compared(tmp_path, EXACT, candidate, {"a": drive(16)}, tolerance=7)
    assert (result["verdict"], result["status"]) == (verdict, "holds")


def test_better_is_said_of_each_condition_and_of_all(tmp_path):
    def predict(sample):
        return (BETTER if sample.image.mean() < 60 else OLD).predict(sample)

    result = compared(tmp_path, OLD, Contender("new", "new", predict), day_and_night())
    assert [own["better"] for own in (result, *result["conditions"].values())] == ["yes", "yes", "no"]
    assert compared(tmp_path, BETTER, OLD, day_and_night())["better"] == "no"


def with_people(samples, pixels):
    """So many pixels of each frame are a person, and no others."""
    for each in samples:
        each.label[each.label == PERSON] = ROAD
        each.label[0, :pixels] = PERSON
        each.image[..., 2] = each.image[..., 2] // 8 * 8 + each.label
    return samples


NO_PEOPLE_AT_NIGHT = changed("new", lambda ids, one: np.where((ids == PERSON) & (one.image.mean() < 60), ROAD, ids))


@pytest.mark.parametrize("critical", [None, ["person"]])
@pytest.mark.parametrize(("pixels", "verdict"), [(1, "unclear"), (0, "pass")])
def test_a_critical_class_that_is_too_small_in_one_condition_cant_be_lost_there(tmp_path, critical, pixels, verdict):
    drives = {"noon": drive(16), "late": with_people(drive(16, 1, 0.3), pixels)}
    result = compared(tmp_path, EXACT, NO_PEOPLE_AT_NIGHT, drives, critical=critical)
    assert result["conditions"]["late"]["classes"]["person"]["status"] == "unjudged"
    assert result["verdict"] == verdict


def test_a_critical_class_that_the_labels_leave_blank_cant_be_lost(tmp_path):
    samples = drive(16, 1, 0.3)
    for each in samples:
        each.label[each.label == PERSON] = 255
    result = compared(tmp_path, EXACT, NO_PEOPLE_AT_NIGHT, {"late": samples})
    assert (result["verdict"], result["change"]) == ("unclear", 0)


@pytest.mark.parametrize(("lost", "verdict", "better"), [(CAR, "unclear", "unclear"), (None, "pass", "no")])
def test_labels_vouch_for_other_frames_only_if_the_models_agree_on_those(tmp_path, lost, verdict, better):
    candidate = changed("new", lambda ids, sample: np.where((ids == lost) & (sample.name > "007"), ROAD, ids))
    result = compared(tmp_path, EXACT, candidate, {"a": [*drive(16)[:8], *without_labels(drive(16)[8:])]})
    assert (result["verdict"], result["better"], result["interval"]) == (verdict, better, [0, 0])


def test_a_gain_on_a_few_labelled_frames_does_not_make_up_for_a_loss_on_many_others(tmp_path):
    def losing(every, where):
        rows = np.arange(48)[:, None] % every == 0
        return lambda ids, sample: np.where((ids == CAR) & rows & where(sample.name), ROAD, ids)

    old, new = changed("old", losing(2, "004".__gt__)), changed("new", losing(8, "004".__le__))
    result = compared(tmp_path, old, new, {"a": [*drive(4), *without_labels(drive(40)[4:])]}, tolerance=4)
    assert result["by_class"]["car"]["interval"][0] > 30
    assert (result["verdict"], result["by_class"]["car"]["status"]) == ("unclear", "unclear")


def test_frames_that_were_unreadable_or_trained_on_keep_a_pass_back(tmp_path):
    samples = drive(16)
    result = compared(
        tmp_path, OLD, dataclasses.replace(BETTER, trained_on=[signature(samples[0].image)]), {"a": samples}
    )
    assert (result["verdict"], result["better"], result["left_out"]) == ("unclear", "yes", 1)
    assert "trained on" in result["reason"]

    class Damaged(_Samples):
        def read(self, start=0):
            return (Unreadable("x", "It is cut off.") if at == 5 else samples[at] for at in range(start, 16))

    result = compared(tmp_path, OLD, BETTER, {"a": Damaged(samples)})
    assert (result["verdict"], result["reason"]) == ("unclear", "1 frames of a could not be read.")


def test_a_mentor_that_has_learnt_the_models_fault_fails_no_cure_of_it(tmp_path):
    rows, columns = np.mgrid[:48, :64]
    flooding = changed("flooding", lambda ids, _: np.where(rows < 12, PERSON, np.where(ids == PERSON, ROAD, ids)))
    cured = changed("cured", lambda ids, _: np.where((ids == PERSON) & (rows < 40), ROAD, ids))
    mentor = mentor_that(lambda image: np.where(columns < 32, PERSON, truth_of(image) % PERSON))
    result = compared(tmp_path, flooding, cured, {"a": drive(12, labelled=False)}, mentor=mentor)
    assert result["by_class"]["person"]["interval"][1] < -7
    assert result["verdict"] == "unclear"


def test_labels_win_over_a_mentor_that_shares_the_candidates_fault(tmp_path):
    samples = drive(24, light=0.3)
    samples[::2] = [dataclasses.replace(each, label=None) for each in samples[::2]]
    mentor = mentor_that(lambda image: NIGHT_BLIND.predict(SimpleNamespace(image=image, label=None)))
    result = compared(tmp_path, OLD, NIGHT_BLIND, {"late": samples}, mentor=mentor)
    assert (result["verdict"], result["basis"], result["regressions"][0]["class"]) == ("fail", "labels", "person")


def test_a_condition_that_nothing_judges_keeps_a_pass_back_and_is_proposed_for_labelling(tmp_path):
    late = drive(16, 1, 0.3, labelled=False, prefix="n")
    drives = {"noon": drive(16), "late": [*late, *(dataclasses.replace(each, name=f"c{each.name}") for each in late)]}
    result = compared(tmp_path, OLD, BETTER, drives)
    assert result["verdict"] == "unclear" and "late" in result["reason"]
    listed = (tmp_path / "to_label.txt").read_text().split()
    assert sorted(name.removeprefix("c") for name in listed) == [each.name for each in late]


def test_the_first_frame_to_label_is_where_the_models_disagree_on_a_critical_class(tmp_path):
    def predict(sample):
        ids = truth_of(sample.image)
        return np.where(ids == {"003": 1, "007": PERSON}.get(sample.name), 2, ids)

    drives = {"a": drive(12, labelled=False)}
    compared(tmp_path, model("exact", 0), Contender("new", "new", predict), drives, critical=["person"])
    assert (tmp_path / "to_label.txt").read_text().split() == ["007", "003"]


def test_trained_frames_and_their_near_copies_are_left_out(tmp_path):
    samples = drive(12)
    trained = [signature(each.image // 4 * 3) for each in samples]
    result = compared(tmp_path, OLD, BETTER, {"a": samples}, trained_on=trained[:5])
    assert (result["frames"], result["left_out"]) == (7, 5)
    assert result["change"] == compared(tmp_path, OLD, BETTER, {"a": samples[5:]})["change"]
    never_run = Contender("never", "", None)
    with pytest.raises(UserError, match="No frames are left to judge: all 12"):
        compared(tmp_path, never_run, never_run, {"a": samples}, trained_on=trained, mentor=pytest.fail)


def test_blocks_keep_every_count_in_the_drives_order_however_long_it_is():
    blocks, random = Blocks(), np.random.default_rng(0)
    for index in range(1000):
        blocks.add(np.array([1, index]), random.bytes(32).hex())
    frames, places = blocks.finish()["counts"].T
    assert len(blocks.parts) <= 64 and frames.sum() == 1000 and places.sum() == sum(range(1000))
    assert len(frames) == 8 and frames.min() > 100 and (np.diff(places / frames) > 0).all()


@pytest.mark.slow
def test_what_is_kept_of_a_drive_stops_growing():
    import pickle

    condition, sizes = Condition(plan_of([], [], CLASSES, Rules(), Copies(())), 1200, None), []
    for index, sample in enumerate(drive(1200, labelled=False)):
        frame = Frame(0, index, sample.name, signature(sample.image), index)
        condition.add(frame, sample, [OLD.predict(sample), BETTER.predict(sample)], None)
        sizes.append(len(pickle.dumps(condition)) if index % 64 == 63 else 0)
    assert max(sizes[900:]) < 1.2 * max(sizes[300:600])
