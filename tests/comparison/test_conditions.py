import csv
import dataclasses

import numpy as np
import pytest

from gold_seg import UserError
from gold_seg.comparison.contenders import Contender
from tests.comparison.scenes import compared, drive, model, truth_of

OLD, NEW = model("old", 0.2), model("new", 0.05)


def frames_by_condition(folder, drives, **options):
    return {name: own["frames"] for name, own in compared(folder, OLD, NEW, drives, **options)["conditions"].items()}


def test_a_drive_is_cut_at_the_frame_where_its_look_changes(tmp_path):
    fog = [dataclasses.replace(each, image=each.image % 64 + 160) for each in drive(18, 3)]
    samples = [*drive(21), *drive(17, 1, 0.2), *drive(13, 2), *fog]
    assert frames_by_condition(tmp_path, {"trip": samples}) == {"day": 34, "night": 17, "fog": 18}
    rows = list(csv.reader((tmp_path / "conditions.csv").read_text("utf-8-sig").splitlines()))
    assert [row[2:4] for row in rows[1:]] == [["1", "21"], ["22", "38"], ["39", "51"], ["52", "69"]]


def test_photographs_in_any_light_stay_one_condition(tmp_path):
    lights = np.random.default_rng(0).uniform(0.15, 1.2, 60)
    assert frames_by_condition(tmp_path, {"set": [drive(1, *each)[0] for each in enumerate(lights)]}) == {"set": 60}


def test_each_camera_is_a_condition_with_a_fresh_state_in_any_order(tmp_path):
    seen = {}

    def tiring(sample):
        seen[sample.camera] = seen.get(sample.camera, 0) + 1
        ids = truth_of(sample.image)
        ids[: seen[sample.camera]] = 0
        return ids

    candidate = Contender("tiring", "", tiring, lambda camera: seen.pop(camera or None, None))
    front, rear = drive(8, camera="front"), drive(8, 1, 0.3, camera="rear")
    drives = {"rig": [each for pair in zip(front, rear, strict=True) for each in pair], "a": drive(8), "b": drive(8, 2)}
    result = compared(tmp_path, OLD, candidate, drives)
    assert list(result["conditions"]) == ["a", "b", "rig, front", "rig, rear"]
    assert result["conditions"]["a"] == result["conditions"]["rig, front"]
    assert result == compared(tmp_path, OLD, candidate, dict(reversed(drives.items())))


@pytest.mark.parametrize(("encoding", "separator"), [("utf-8-sig", ","), ("cp1252", ";"), ("utf-16", "\t")])
def test_a_table_renames_cuts_and_joins_however_it_was_saved(tmp_path, encoding, separator):
    text = "Condition,drive,first,last\r\nDämmerung,a,3,6\r\n\r\nDämmerung,b,,\r\n".replace(",", separator)
    (tmp_path / "mine.csv").write_bytes(text.encode(encoding))
    drives = {"a": drive(10), "b": drive(5, 1), "c": drive(4, 2)}
    assert frames_by_condition(tmp_path, drives, conditions=tmp_path / "mine.csv") == {"a": 6, "Dämmerung": 9, "c": 4}


@pytest.mark.parametrize(
    "text", ["sep=;\ndrive;from;to;condition\n7;3,0;6;rain", "drive,first,last,condition,notes\n7.0,3.0,6.0,rain,wet"]
)
def test_a_table_is_read_as_a_spreadsheet_leaves_it(tmp_path, text):
    (tmp_path / "mine.csv").write_text(text)
    assert frames_by_condition(tmp_path, {"007": drive(10)}, conditions=tmp_path / "mine.csv") == {"007": 6, "rain": 4}


def test_drives_with_spaces_at_their_ends_are_found_in_their_own_table(tmp_path):
    drives = {" a": drive(4), "a ": drive(5, 1)}
    frames_by_condition(tmp_path, drives)
    assert frames_by_condition(tmp_path, drives, conditions=tmp_path / "conditions.csv") == {"a": 9}


def test_a_method_keeps_its_state_where_a_drives_weather_changes(tmp_path):
    calls = []
    candidate = Contender("", "", lambda sample: calls.append("frame") or truth_of(sample.image), calls.append)
    result = compared(tmp_path, OLD, candidate, {"trip": [*drive(12), *drive(12, 1, 0.2)]})
    assert list(result["conditions"]) == ["day", "night"]
    assert calls == ["", *["frame"] * 24]


def test_the_written_table_holds_no_formula_and_reads_back(tmp_path):
    drives = {"=1+1": drive(4), '\'a, "b"': drive(5, 1)}
    first = frames_by_condition(tmp_path, drives)
    table = tmp_path / "conditions.csv"
    assert not any(cell.startswith("=") for row in csv.reader(table.read_text().splitlines()) for cell in row)
    assert frames_by_condition(tmp_path, drives, conditions=table) == first == {"=1+1": 4, '\'a, "b"': 5}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "must name its columns"),
        ("drive,condition\nab,x", "Line 2 .* Unknown drive 'ab'"),
        ("camera,condition\nrear,x", "Unknown camera"),
        ("first,last,condition\n3,2,x", "within 1 to 4"),
        ("first,last,condition\n1,3,x\n3,4,y", "frame 3 of a is in both"),
        ("drive,condition\na,", "no name"),
        ("since,until,condition\n1,2,x", "It has 'since'"),
        ("first,from,condition\n1,2,x", "'first' twice"),
        ("drive,condition\na,rain, light", "more cells"),
        ("first,condition\n1.5,x", "within 1 to 4"),
    ],
)
def test_a_faulty_table_is_refused(tmp_path, text, message):
    (tmp_path / "mine.csv").write_text(text)
    with pytest.raises(UserError, match=message):
        frames_by_condition(tmp_path, {"a": drive(4)}, conditions=tmp_path / "mine.csv")
