import json
from pathlib import Path

import pytest

from gold_seg.cli import main
from gold_seg.viz.comparison import cautions, compare
from gold_seg.viz.run_records import MOST_POINTS, read_run
from tests.viz.synthetic import draw, shot, write_run


def refusal(capsys, *words):
    assert main(["report", *map(str, words)]) == 2
    return capsys.readouterr().err


def test_a_long_run_is_averaged_and_ends_at_its_final_score(tmp_path):
    timeline = read_run(write_run(tmp_path, steps=1001, count=4)).timeline
    assert MOST_POINTS / 2 < len(timeline.stretches) <= MOST_POINTS
    assert (timeline.stretches[-1].last, timeline.stretches[-1].mean("running")) == (4003, 50)
    assert timeline.stretches[0].mean("score") == pytest.approx(40.03)
    assert [timeline.overall(key) for key in ("score", "seconds", "source_seconds")] == pytest.approx([50, 0.2, 0.1])
    assert timeline.domains == [(0, "clear"), (2000, "fog")]


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        ("results.json", None, "has not finished"),
        ("results.json", lambda text: text[:50], "results.json is damaged: it is not JSON"),
        ("results.json", lambda text: "[]", "results.json is damaged"),
        ("results.json", lambda text: text.replace('"format": 1', '"format": 2'), "has format 2"),
        ("results.json", lambda text: text.replace('"method"', '"x"'), "has no 'method'"),
        ("results.json", lambda text: text.replace('"miou": 50.0', '"miou": "a"'), "miou is 'a'"),
        ("frames.jsonl", None, "frames.jsonl is missing"),
        ("frames.jsonl", lambda text: text[:-20], "Line 10 of"),
        ("frames.jsonl", lambda text: text.split("\n", 1)[1], "figures for 9 frames"),
        ("frames.jsonl", lambda text: text.replace('"format": 1', '"format": 2'), "has format 2"),
        ("frames.jsonl", lambda text: text.replace("0.3333, ", "", 1), "Line 2 of"),
        ("gallery/000000000.json", lambda text: "", "000000000.json is damaged"),
        ("gallery/000000000.jpg", None, "000000000.jpg is missing"),
    ],
)
def test_a_spoilt_run_is_named_and_the_old_report_stays(tmp_path, capsys, name, spoil, message):
    draw(write_run(tmp_path), [shot(0)])
    (tmp_path / "report.html").write_text("old")
    file = tmp_path / name
    if spoil:
        file.write_text(spoil(file.read_text()))
    else:
        file.unlink()
    assert message in refusal(capsys, tmp_path)
    assert (tmp_path / "report.html").read_text() == "old"


def test_wrong_arguments_are_explained(tmp_path, capsys):
    run, other = write_run(tmp_path / "a"), write_run(tmp_path / "b", task="classification")
    assert "is not a folder" in refusal(capsys, tmp_path / "absent")
    assert f"such as {run}" in refusal(capsys, tmp_path)
    assert "Report them apart" in refusal(capsys, run, other)
    assert "ends in .html" in refusal(capsys, run, "--out", run / "results.json")
    assert "Can't write" in refusal(capsys, run, "--out", run / "results.json" / "a.html")


def test_files_saved_again_on_windows_still_read(tmp_path):
    write_run(tmp_path)
    for file in tmp_path.iterdir():
        file.write_text(file.read_text() + "\n", "utf-8-sig", newline="\r\n")
    assert read_run(tmp_path / "results.json").timeline.overall("score") == pytest.approx(50)


def test_a_source_run_is_the_baseline_only_on_its_own_data_and_model(tmp_path):
    runs = [
        write_run(tmp_path / "plain", method="source", beside=False, miou=20),
        write_run(tmp_path / "a/run", beside=False),
        write_run(tmp_path / "b/run", beside=False, text="rain"),
        write_run(tmp_path / "c", method="tent", model={"checkpoint": "other.pth"}),
        write_run(tmp_path / "d", method="bn"),
    ]
    entries = compare([read_run(folder) for folder in runs])
    assert [(entry.label, entry.gain()) for entry in entries] == [
        ("source (plain)", None),
        ("source (c)", None),
        ("source (d)", None),
        ("gold (a/run)", 30),
        ("gold (b/run)", None),
        ("tent", 20),
        ("bn", 20),
    ]
    data, model = cautions(entries)
    assert "gold (b/run)" in data and "input is rain against fog" in data
    assert "tent" in model and "different source models" in model


def test_figures_that_are_not_numbers_leave_gaps(tmp_path):
    write_run(tmp_path, steps=2, miou=float("nan"))
    first, second = map(json.loads, (tmp_path / "frames.jsonl").read_text().splitlines())
    first |= {"miou": None, "confidence": float("nan")}
    (tmp_path / "frames.jsonl").write_text(f"{json.dumps(first)}\n{json.dumps(second)}\n")
    run = read_run(tmp_path)
    assert run.score.total is None
    assert (run.timeline.overall("score"), run.timeline.overall("confidence")) == (60, 0.9)


STORED = sorted(Path(__file__).parents[1].glob("compatibility/*/finished/*/results.json"))


@pytest.mark.parametrize("file", STORED, ids=lambda file: f"{file.parts[-4]}/{file.parts[-2]}")
def test_every_stored_run_makes_a_report_with_its_score_and_audit(file, tmp_path):
    stored, run = json.loads(file.read_text()), read_run(file)
    assert (run.score.total, run.frames) == (stored.get("miou", stored.get("error")), stored["frames"])
    assert main(["report", str(file.parent), "--out", str(tmp_path / "a.html")]) == 0
    if "audit" in stored:
        assert stored["audit"]["summary"] in (tmp_path / "a.html").read_text("utf-8")
        assert run.audit.worst[0][1] == min(frame["adapted"] for frame in stored["audit"]["frames"])


def test_a_name_that_is_not_valid_unicode_is_kept(tmp_path):
    run = read_run(write_run(tmp_path, text="caf\udce9", task="classification"))
    assert run.timeline.domains[-1][1] == run.events[0][1] == list(run.score.parts["domain"])[-1] == "caf\udce9"
