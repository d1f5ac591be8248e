import json
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from gold_seg.cli import main
from gold_seg.models.predictors.base import Predictor
from gold_seg.paths import CONFIGS
from gold_seg.runs.config import read_run_config, resolve
from gold_seg.runs.metrics import MeanIoU
from gold_seg.storage import load_tree
from gold_seg.streams.base import Sample
from gold_seg.streams.batches import read_batches
from gold_seg.streams.builtin.signs import BuiltInImages
from gold_seg.viz.pictures import Pictures
from tests.mmseg_models import STREET_CONFIG, STREET_WEIGHTS, foggy_samples, logits_of, street_model
from tests.runs.commands import Command, predictions_of, results_of


@given(st.integers(0, 2**31))
def test_miou_equals_mmsegs(seed):
    from mmseg.evaluation import IoUMetric

    random, metric, areas = np.random.default_rng(seed), MeanIoU("abcdef"), []
    # Class 4 is only predicted, class 5 never occurs, and the second frame is wholly unlabelled.
    for ids in ([0, 1, 2, 255], [255], [1, 3]):
        label, prediction = random.choice(ids, (7, 9)).astype(np.uint8), random.integers(5, size=(7, 9), dtype=np.uint8)
        score = metric.process([Sample("frame", np.empty(0), label)], [prediction])
        assert (score is None) == (ids == [255])
        areas.append(IoUMetric.intersect_and_union(torch.tensor(prediction), torch.tensor(label), 6, 255))
    theirs = IoUMetric.total_area_to_metrics(*map(sum, zip(*areas, strict=True)))["IoU"]
    assert metric.evaluate()["miou"] == pytest.approx(100 * np.nanmean(theirs))
    assert metric.evaluate()["iou"]["f"] is None


@pytest.mark.slow
def test_the_first_run_falls_back_to_the_built_in_drive(tmp_path, monkeypatch, capsys, caplog):
    monkeypatch.chdir(tmp_path)
    # A command that fails takes no number, or --resume would pick its empty folder.
    for frames, status in (("0", 2), ("2", 0), ("2", 0)):
        assert main(["test", "configs/carla/gold_day2night.py", "--max-frames", frames]) == status
    assert not (tmp_path / "work_dirs/gold_day2night_3").exists()
    out = tmp_path / "work_dirs/gold_day2night_2"
    assert results_of(out)["data"]["kind"] == "built-in" and len(list((out / "overlays").iterdir())) == 2
    assert "gold-seg download carlatta-day2night" in caplog.text
    assert "built-in" in capsys.readouterr().out


@pytest.mark.slow
def test_gold_beats_source_and_labels_change_no_prediction(segment, unlabelled, tmp_path):
    results = segment(tmp_path / "a", "--show-dir", tmp_path / "overlays")
    assert results["miou"] > results["source"]["miou"] + 5
    assert (results["format"], results["method"], results["frames"], results["seed"]) == (1, "gold", 12, 0)
    assert (
        results["settings"]["method"]["confidence"] == 0.8
        and results["versions"]["torch"] == torch.__version__.split("+")[0]
    )
    assert len(list((tmp_path / "overlays").iterdir())) == 12
    assert "miou" not in unlabelled(tmp_path / "b", "--save-predictions", "--no-source")
    assert len(predictions_of(tmp_path / "a")) == 12
    assert predictions_of(tmp_path / "a") == predictions_of(tmp_path / "b")


@pytest.mark.slow
def test_real_video_scores_as_other_code_does_and_gold_keeps_clean_frames(shared, tmp_path):
    camvid = shared / "camvid"
    files = ["--model", camvid / "model.py", "--checkpoint", camvid / "model.pth", "--work-dir", tmp_path]
    files += ["--input", camvid / "day2dusk/images", "--labels", camvid / "day2dusk/labels"]
    assert main(["test", *map(str, files), "--max-frames", "40"]) == 0
    results = results_of(tmp_path)
    assert results["source"]["miou"] == pytest.approx(55.89, abs=0.1)
    assert results["miou"] >= results["source"]["miou"] - 0.5


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--method", "glod"], "Did you mean 'gold'"),
        (["--method", "santa"], "does not do segmentation"),
        (["--cfg-options", "method.rnak=3"], "Did you mean 'rank'"),
        (["--cfg-options", "metod.rank=3"], "Did you mean 'method'"),
        (["--cfg-options", "data.round=3"], "Did you mean 'rounds'"),
        (["--cfg-options", "model.test_cfg.mdoe=slide"], "Did you mean 'mode'"),
        (["--cfg-options", "model.test_cfg.mode=slide"], "crop_size"),
        (["--cfg-options", "method.rank=many"], "method.rank must be a valid integer"),
        (["--cfg-options", "method.rank=0"], "greater than or equal to 1"),
        (["--cfg-options", "method.rank"], "KEY=VALUE"),
        (["--max-frames", "0"], "max_frames"),
        (["--prototypes", STREET_WEIGHTS], "street.pth"),
        (["--prototypes", "absent.safetensors"], "absent.safetensors"),
    ],
)
def test_a_mistake_gets_one_paragraph_and_status_2(segment, tmp_path, capsys, words, message):
    assert segment.status(tmp_path, *words) == 2
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1


def test_a_missing_data_root_is_an_error(tmp_path, capsys):
    assert main(["test", "--data-root", str(tmp_path / "nowhere"), "--work-dir", str(tmp_path / "out")]) == 2
    assert "nowhere does not exist" in capsys.readouterr().err


def test_overlays_never_replace_the_frames(segment, drive, tmp_path, capsys):
    assert segment.status(tmp_path, "--show-dir", drive / "images") == 2
    assert "would replace" in capsys.readouterr().err


def test_an_unreadable_frame_is_skipped_and_counted(unlabelled, drive, tmp_path, caplog):
    frames = shutil.copytree(drive / "images", tmp_path / "frames")
    (frames / "01.png").write_bytes((frames / "01.png").read_bytes()[:300])
    results = Command(*unlabelled.words[:-1], frames)(tmp_path / "out", "--max-frames", 4)
    assert (results["frames"], results["skipped_frames"], results["skipped"][0]["name"]) == (3, 1, "01")
    assert "Skipped 01" in caplog.text


@pytest.mark.slow
def test_prototypes_are_class_means_and_belong_to_their_model(segment, drive, tmp_path, capsys):
    file, model = tmp_path / "p.safetensors", street_model()
    inputs = ["--model", STREET_CONFIG, "--input", drive / "images", "--labels", drive / "labels", "--out", file]
    assert main(["prototypes", *map(str, inputs), "--checkpoint", str(STREET_WEIGHTS)]) == 0
    seen, road = [], []
    model.decode_head.conv_seg.register_forward_pre_hook(lambda _, arguments: seen.append(arguments[0][0]))
    for image, label in foggy_samples(12):
        logits_of(model, image)
        stride = len(label) // seen[-1].shape[1]
        road.append(seen[-1][:, label[stride // 2 :: stride, stride // 2 :: stride] == 0])
    torch.testing.assert_close(
        load_tree(file, "prototypes")["prototypes"][0], torch.cat(road, 1).mean(1), atol=1e-3, rtol=0
    )

    options = ["--method", "gold-paper", "--max-frames", 1]
    assert segment(tmp_path / "a", *options, "--prototypes", file)["prototypes"] == "given"
    assert segment(tmp_path / "b", *options)["prototypes"] == "classifier rows"
    model.decode_head.conv_seg.bias.data += 1
    torch.save(model.state_dict(), tmp_path / "other.pth")
    assert segment.status(tmp_path / "c", "--prototypes", file, "--checkpoint", tmp_path / "other.pth") == 2
    assert "another model" in capsys.readouterr().err


@pytest.mark.slow
def test_drives_in_a_row_for_rounds(segment, drive, tmp_path):
    part = dict(input=str(drive / "images"), labels=str(drive / "labels"))
    config = dict(
        model=str(STREET_CONFIG), checkpoint=str(STREET_WEIGHTS), data=dict(parts=dict(a=part, b=part), rounds=2)
    )
    (tmp_path / "run.json").write_text(json.dumps(config))
    assert main(["test", str(tmp_path / "run.json"), "--method", "source", "--work-dir", str(tmp_path / "out")]) == 0
    results = results_of(tmp_path / "out")
    assert results["frames"] == 48 and [*results["rounds"], *results["mious"].values()] == [results["miou"]] * 4


def test_a_reset_per_domain_equals_separate_runs(classify, tmp_path):
    errors = classify(tmp_path / "a", "--method", "tent", "--cfg-options", "reset_per_domain=True", "method.lr=0.05")[
        "errors"
    ]
    last = list(errors)[-1]
    alone = classify(tmp_path / "b", "--method", "tent", "--cfg-options", f"data.order={last}", "method.lr=0.05")
    assert len(errors) == 3 and alone["errors"] == {last: errors[last]}


def test_figures_reach_the_log_and_tensorboard(segment, tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    (tmp_path / "run.py").write_text('vis_backends = [dict(type="TensorboardVisBackend")]')
    results = segment(tmp_path / "out", tmp_path / "run.py", "--max-frames", 3)
    lines = [json.loads(line) for line in (tmp_path / "out/frames.jsonl").read_text().splitlines()]
    curve = EventAccumulator(str(tmp_path / "out/vis_data")).Reload().Scalars("running_miou")
    assert [point.step for point in curve] == [line["index"] for line in lines] == [0, 1, 2]
    assert [curve[-1].value, lines[-1]["running_miou"]] == pytest.approx([results["miou"]] * 2, abs=1e-3)


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("carla/*.py")), ids=lambda path: path.stem)
def test_carla_configs_are_what_their_names_say(path):
    settings = resolve(read_run_config(path), {})
    assert f"{settings.method['name']}_{settings.data['sequence']}" == path.stem
    assert ("clear_highway" in settings.checkpoint) == path.stem.endswith("highway")


def test_another_method_drops_the_configs_method_settings():
    config = dict(model=dict(type="X"), method=dict(name="gold", rank=3), method_settings=dict(tent=dict(lr=0.5)))
    assert resolve(config, {"method": "tent"}).method == {"name": "tent", "lr": 0.5}
    assert resolve(config, {"method.lr": 1}).method == {"name": "gold", "rank": 3, "lr": 1}


@pytest.mark.slow
def test_help_needs_no_torch_and_classification_no_mmseg(classify, tmp_path):
    script = f"""
import contextlib, sys
from gold_seg.cli import COMMANDS
from gold_seg.cli import main
for command in COMMANDS:
    with contextlib.suppress(SystemExit):
        main([command, "--help"])
assert "torch" not in sys.modules
assert main({classify.line(tmp_path)}) == 0
assert "mmseg" not in sys.modules and "mmcv" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)


def test_nothing_is_drawn_while_a_cpu_is_timed(segment, tmp_path, monkeypatch):
    drawn, drawn_at_prediction = [], []
    draw, predict = Pictures._draw, Predictor.__call__
    monkeypatch.setattr(Pictures, "_draw", lambda self, shot: (time.sleep(0.1), drawn.append(draw(self, shot)))[1])
    monkeypatch.setattr(
        Predictor, "__call__", lambda *given: (drawn_at_prediction.append(len(drawn)), predict(*given))[1]
    )
    segment(tmp_path, "--max-frames", 3, "--device", "cpu")
    assert drawn_at_prediction == [0, 0, 1, 1, 2, 2]


def test_reading_ahead_gives_the_same_batches():
    signs = BuiltInImages("corrupted", per_domain=5)
    plain, ahead = ([(each.start, each.end) for each in read_batches(signs, 4, 2, flag)] for flag in (False, True))
    assert plain == ahead and plain[:3] == [(2, 5), (5, 9), (9, 10)]


@pytest.mark.slow
def test_several_inputs_are_scored_apart_and_their_predictions_serve_as_labels(unlabelled, drive, tmp_path, caplog):
    night = shutil.copytree(drive / "images", tmp_path / "night")
    (night / "clip.mp4").write_bytes(b"cut off")
    (tmp_path / "run.py").write_text("seed = 7")
    both = "--method", "source", "--input", night
    first = unlabelled(tmp_path / "first", "--save-predictions", *both, tmp_path / "run.py")
    assert first["seed"] == 7 and first["data"]["drives"] == {"fog": 12, "night": 12}
    assert caplog.text.count("clip.mp4") == 1 and main(["report", str(tmp_path / "first")]) == 0
    second = unlabelled(tmp_path / "second", *both, "--labels", tmp_path / "first/predictions")
    assert second["mious"] == {"fog": 100, "night": 100}
