import json
import shlex
import shutil

import cv2
import pytest
import torch

from gold_seg.comparison.trained_on import TrainedOn, signature
from gold_seg.paths import CONFIGS
from tests.mentors import command
from tests.mmseg_models import STREET_CONFIG, STREET_WEIGHTS, write_drive

pytestmark = pytest.mark.slow
STREET = "--model", STREET_CONFIG, "--checkpoint", STREET_WEIGHTS


def compared(folder, *words, status=0):
    assert command("compare", *words, "--work-dir", folder) == status
    return json.loads((folder / "comparison.json").read_text())


def labelled(images):
    return "--input", images, "--labels", images.with_name("labels")


def blinded(school, path):
    weights = school.model().state_dict()
    weights["6.bias"][2] -= 100
    torch.save(weights, path)
    return path


def test_a_method_scores_as_in_a_run_of_its_own_whatever_came_before(school, tmp_path):
    assert command("test", *school.flags, *labelled(school.night), "--work-dir", tmp_path / "run") == 0
    run = json.loads((tmp_path / "run" / "results.json").read_text())
    inputs = [school.other_night, school.night, school.clean]
    results = []
    for order in inputs, inputs[::-1]:
        drives = "--input", *order, "--labels", *(each.with_name("labels") for each in order)
        results.append(compared(tmp_path / "out", *school.flags, "--candidate", "gold", *drives))
    assert results[0] == results[1]
    assert results[0]["conditions"]["night"]["judged_miou"] == pytest.approx(
        [run["source"]["judged_miou"], run["judged_miou"]]
    )
    assert command("compare", *school.flags, "--candidate", "bn", *drives, "--work-dir", tmp_path / "run") == 2


def test_each_camera_of_a_bag_scores_as_it_does_alone_and_its_points_name_its_frames(school, tmp_path):
    from tests.streams.drives.bags import raw, write

    topics = {}
    for camera, frames in {"front": school.clean, "rear": school.night}.items():
        topics[f"/{camera}"] = [raw(cv2.imread(str(each))[..., ::-1].copy()) for each in sorted(frames.iterdir())[:6]]
        (tmp_path / "labels" / camera).mkdir(parents=True)
        for index in range(6):
            shutil.copy(frames.with_name("labels") / f"{index:02}.png", tmp_path / f"labels/{camera}/{index:06}.png")
    words = *school.flags, "--candidate", "gold"
    rig = "--input", write(tmp_path / "bag", topics), "--topic", "/front", "--topic", "/rear"
    result = compared(tmp_path / "rig", *words, *rig, "--labels", tmp_path / "labels", "--points", 40)
    alone = compared(tmp_path / "alone", *words, *labelled(school.night), "--max-frames", 6)
    front, rear = result["conditions"].values()
    assert front["frames"] == 6 and rear | {"flicker": None} == alone["conditions"]["night"]
    points = json.loads((tmp_path / "rig" / "points.json").read_text())["points"]
    assert len(points) == 40 and all((tmp_path / f"labels/{each['frame']}.png").is_file() for each in points)


def test_strict_exits_with_1_on_anything_but_a_pass(school, tmp_path):
    same = *school.flags, "--strict", "--candidate", school.flags[-1]
    result = compared(tmp_path, *same, *labelled(school.clean))
    assert result["verdict"] == "pass" and result["model"]["sha256"] == result["candidate"]["sha256"]
    assert compared(tmp_path, *same, "--input", school.clean, status=1)["verdict"] == "unclear"
    result = compared(tmp_path, *same[:-1], blinded(school, tmp_path / "new.pth"), *labelled(school.clean), status=1)
    assert (result["verdict"], result["regressions"][0]["class"]) == ("fail", "blue")


def test_what_a_checkpoint_or_lesson_was_trained_on_is_left_out(school, tmp_path, capsys):
    words = *school.flags, *labelled(school.clean), "--candidate", blinded(school, tmp_path / "new.pth")
    weights = compared(tmp_path / "out", *words)["candidate"]["sha256"]
    frames = [(each.name, signature(cv2.imread(str(each))[..., ::-1])) for each in sorted(school.clean.iterdir())[:3]]
    for listed, left_out in (weights, 3), ("other weights", 0):
        TrainedOn(listed, None, frames).write(tmp_path / "trained_on.txt")
        assert compared(tmp_path / "out", *words)["left_out"] == left_out
    assert compared(tmp_path / "out", *words, "--trained-on", tmp_path / "trained_on.txt")["left_out"] == 3
    lesson = *school.flags, "--candidate", school.lesson, "--calibration", school.calibration
    result = compared(tmp_path / "out", *lesson, "--input", school.night, school.other_night)
    assert result["left_out"] >= 12 and result["basis"] == "mentor" and result["verdict"] != "pass"


def test_clean_frames_give_a_mentor_that_fails_a_blinded_model(school, tmp_path):
    words = "--candidate", blinded(school, tmp_path / "new.pth"), "--clean", school.clean, "--mentor", school.backbone
    result = compared(tmp_path / "out", *school.flags, *words, "--input", school.clean)
    assert (result["verdict"], result["basis"]) == ("fail", "mentor")


def test_graphs_score_as_the_models_that_they_were_exported_from(school, tmp_path):
    pytest.importorskip("onnxruntime")
    export = "export", *school.flags, "--size", 48, 64, "--adapting", "--out", tmp_path / "adapting.onnx"
    assert command(*export) == 0
    words = *school.flags, *labelled(school.night), "--candidate"
    method = compared(tmp_path / "out", *words, "gold")
    graph = compared(tmp_path / "out", *words, tmp_path / "adapting.onnx")
    assert graph["change"] == pytest.approx(method["change"], abs=0.1) and abs(graph["change"]) > 1

    frames = write_drive(tmp_path / "fog", 4) / "images"
    size = cv2.imread(str(next(frames.iterdir()))).shape[:2]
    assert command("export", *STREET, "--size", *size, "--out", tmp_path / "plain.onnx") == 0
    plain = compared(tmp_path / "out", *STREET, *labelled(frames), "--candidate", tmp_path / "plain.onnx")
    assert plain["verdict"] == "pass" and plain["disagreement"] < 0.01
    assert command("compare", *words, tmp_path / "plain.onnx", "--work-dir", tmp_path / "out") == 2


def test_answers_need_no_model_and_a_second_round_asks_about_new_points(school, tmp_path, capsys):
    new, out, file = blinded(school, tmp_path / "new.pth"), tmp_path / "out", tmp_path / "answers.json"
    words = *school.flags, "--input", school.clean, "--candidate", new, "--class-names", *"rgbn"

    def answer():
        points = json.loads((out / "points.json").read_text())["points"]
        labels = [cv2.imread(str(school.clean.with_name("labels") / each["frame"]), 0) for each in points]
        answers = {each["id"]: "rgb"[label[each["y"], each["x"]]] for each, label in zip(points, labels, strict=True)}
        file.write_text(json.dumps({"answers": answers}))

    compared(out, *words, "--points", 12)
    answer()
    for other in ("--candidate", "bn"), ("--input", school.night):
        assert command("compare", *other, "--answers", file, "--work-dir", out) == 2
        assert "another comparison" in capsys.readouterr().err
    tolerance = -compared(out, *words, "--answers", file)["change"] + 2
    new.unlink()
    first = compared(out, *words, "--answers", file, "--points", 100, "--tolerance", tolerance, "--critical", "r")
    assert (first["verdict"], first["points_open"]) == ("unclear", 100)
    answer()
    file.rename(out / first["answers_files"].replace("*", "round2 (1)"))
    assert command(*shlex.split(capsys.readouterr().out.splitlines()[-1])[1:]) == 0
    second = json.loads((out / "comparison.json").read_text())
    assert (second["answers"], second["critical"]) == (112, ["r"])
    assert second["interval"][1] - second["change"] < first["interval"][1] - first["change"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("--candidate", STREET_WEIGHTS), "does not fit the model"),
        (("--candidate", "glod"), "Did you mean 'gold'"),
        (("--candidate", "gone.pth"), "does not exist"),
        (("--candidate", "bn", "--critical", "blu"), "Did you mean 'blue'"),
        (("--candidate", "bn", "--tolerance", "nan"), "--tolerance"),
        (("--candidate", "bn", "--points", 10**6), "up to 2000"),
        (("--candidate", "bn", "--class-names", "cityscapes"), "19 names, and the model 4"),
        (("--answers", "answers.json"), "holds no comparison"),
        ((), "--candidate"),
    ],
)
def test_a_mistake_is_named_before_any_frame_is_compared(school, tmp_path, capsys, words, message):
    assert command("compare", *school.flags, "--input", school.clean, *words, "--work-dir", tmp_path) == 2
    printed = capsys.readouterr().err
    assert message in printed and "comparing" not in printed


def test_a_checkpoint_of_other_classes_is_refused(tmp_path, capsys):
    from gold_seg.carla_classes import CLASSES

    content = torch.load(shutil.copy(STREET_WEIGHTS, tmp_path / "new.pth"))
    meta = {"dataset_meta": {"classes": list(CLASSES[::-1])}}
    torch.save({"state_dict": content.get("state_dict", content), "meta": meta}, tmp_path / "new.pth")
    words = "--input", write_drive(tmp_path / "fog", 2) / "images", "--candidate", tmp_path / "new.pth"
    assert command("compare", *STREET, *words, "--work-dir", tmp_path / "out") == 2
    assert "has other classes" in capsys.readouterr().err


def test_a_drive_that_is_cut_off_or_built_in_is_no_ground_for_a_pass(school, tmp_path, monkeypatch):
    drives = shutil.copytree(school.clean, tmp_path / "drives/day").parent
    same = (
        *school.flags,
        "--candidate",
        school.flags[-1],
        "--input",
        drives,
        "--labels",
        school.clean.with_name("labels"),
    )
    assert compared(tmp_path / "out", *same)["verdict"] == "pass"
    (drives / "night.mp4").write_bytes(b"\0\0\0 ftypisom")
    result = compared(tmp_path / "out", *same, "--strict", status=1)
    assert result["reason"].startswith("night.mp4 is cut off")

    monkeypatch.chdir(tmp_path)
    words = CONFIGS / "carla/gold_day2night.py", "--candidate", "source", "--max-frames", 3, "--strict"
    result = compared(tmp_path / "out", *words, status=1)
    assert "built-in" in result["reason"] and "built-in" in result["input"]["name"]


def test_files_to_share_name_no_folder_and_the_frames_to_label_are_read_back(school, tmp_path):
    writer = cv2.VideoWriter(str(video := tmp_path / "monday.avi"), cv2.VideoWriter.fourcc(*"MJPG"), 10, (64, 48))
    for each in sorted(school.clean.iterdir()):
        writer.write(cv2.imread(str(each)))
    writer.release()
    words = *school.flags, "--candidate", blinded(school, tmp_path / "model.pth"), "--input", video
    result = compared(out := tmp_path / "out", *words, "--points", 5)
    assert result["flicker"] and result["to_label"][0]["frame"].startswith("monday/0000")
    for name in "report.html", "comparison.json", "points.html", "points.json", "conditions.csv", "to_label.txt":
        assert str(tmp_path.parent) not in (out / name).read_text()
    names = (out / "to_label/ImageSets/Segmentation/default.txt").read_text().split()
    assert sorted(names) == sorted((out / "to_label.txt").read_text().split())
    assert all((out / f"to_label/JPEGImages/{name}.jpg").is_file() for name in names)
    again = compared(tmp_path / "again", *words, "--labels", out / "to_label")
    assert (again["labels_frames"], again["judged_miou"][0]) == (len(names), 100)


def test_a_class_map_and_a_height_hold_for_both_models_the_points_and_the_boxes(school, tmp_path):
    (tmp_path / "map.csv").write_text("id,name,model\n0+1,ground,red+green\n2,car,blue\n")
    (tmp_path / "boxes").mkdir()
    (tmp_path / "boxes/00.txt").write_text("2 0.5 0.5 1 1\n3 0.5 0.5 1 1\n")
    words = *school.flags, "--candidate", blinded(school, tmp_path / "new.pth"), *labelled(school.clean), "--height", 96
    words += "--class-map", tmp_path / "map.csv", "--boxes", tmp_path / "boxes", "--critical", 2
    result = compared(tmp_path / "out", *words)
    assert (result["classes"], result["critical"], list(result["objects"])) == (["ground", "car"], ["car"], ["car"])
    assert result["verdict"] == "fail" and result["by_class"]["car"]["iou"][0] > 80
    assert compared(tmp_path / "out", "--points", 20, "--critical", 1)["critical"] == ["ground"]
    assert all(each["y"] < 48 for each in json.loads((tmp_path / "out/points.json").read_text())["points"])


def test_workers_give_the_same_result(school, tmp_path, monkeypatch):
    ray = pytest.importorskip("ray")
    start, small = ray.init, {"num_cpus": 1, "object_store_memory": 80 * 2**20}
    monkeypatch.setattr(ray, "init", lambda *words, **options: start(*words, **options, **small))
    words = *school.flags, "--candidate", "gold", "--calibration", school.calibration, "--points", 30
    words += "--input", school.night, school.other_night
    assert compared(tmp_path / "spread", *words, "--ray", "local") == compared(tmp_path / "here", *words)
    assert (tmp_path / "spread/points.json").read_text() == (tmp_path / "here/points.json").read_text()
