"""CarlaTTA and ACDC, on small trees in their layouts."""

import functools

import numpy as np
import pytest
import torch
from PIL import Image

from gold_seg.carla_classes import CLASSES, PALETTE
from gold_seg.errors import UserError
from gold_seg.models.files.config_files import read_config_file
from gold_seg.models.loading import import_mmseg, load_model
from gold_seg.paths import CONFIGS
from gold_seg.settings import build_settings
from gold_seg.streams.drives.opening import DriveSettings, open_drive, uses_builtin

DAY2NIGHT = "day_night_1200/Town10HD/30/dynamic_day_night"
TAGS = np.tile(np.array([7, 1, 10, 6, 0, 19, 22, 30], np.uint8), (8, 1))
IDS = np.tile(np.array([0, 2, 12, 13, 255, 255, 9, 255], np.uint8), (8, 1))
FRAME = np.random.default_rng(0).integers(0, 256, (8, 8, 3), np.uint8)
CITYSCAPES_PALETTE = [(index, 1, 2) for index in range(19)]


def save(path, pixels):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pixels).save(path)


def record(folder, count=2):
    for position in range(count):
        name = f"{'-'.join(folder.parts[-3:])}-{position:06d}.png"
        save(folder / "camera" / name, np.dstack([FRAME, TAGS * 0 + 255]))
        save(folder / "segmentation" / name, np.dstack([TAGS, TAGS * 0, TAGS * 0, TAGS * 0 + 255]))


def drive(palette=PALETTE, **values):
    return open_drive(build_settings(DriveSettings, values, "data"), ["class"] * len(palette), palette)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("root", [None, "data/carlatta", "data"])
def test_carlatta_is_found_and_its_tags_are_mapped(tmp_path, root):
    record(tmp_path / "data/carlatta" / DAY2NIGHT)
    stream = drive(sequence="day2night", root=root)
    assert stream.describe()["kind"] == "carlatta"
    assert "has 2 frames of day2night, where the benchmark uses 1200" in stream.notice
    (sample,) = stream.read(1)
    assert sample.name == "Town10HD-30-dynamic_day_night-000001"
    np.testing.assert_array_equal(sample.image, FRAME)
    np.testing.assert_array_equal(sample.label, IDS)


def test_the_built_in_drive_stands_in_and_says_so():
    stream = drive(sequence="clear2fog", frames=3)
    assert (stream.describe()["kind"], stream.length) == ("built-in", 3)
    assert "gold-seg download carlatta-clear2fog" in stream.notice and "not CarlaTTA's" in stream.notice
    assert uses_builtin(DriveSettings(sequence="clear2fog"))
    for given in ({"root": "x"}, {"input": 0}, {"dataset": [{}]}):
        assert not uses_builtin(DriveSettings(sequence="clear2fog", **given))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"sequence": "day2night", "root": "nowhere"}, "nowhere does not exist"),
        ({"sequence": "highway", "root": "."}, "lacks CarlaTTA's highway.*download carlatta-highway"),
        ({"sequence": "day2nite"}, "Did you mean 'day2night'"),
        ({"sequence": "day2night", "labels": "x"}, "needs --input"),
        ({"sequence": "day2night", "palette": PALETTE[:3]}, "14 classes, and the model 3"),
        ({}, "no frames to run on"),
    ],
)
def test_mistakes_are_explained(values, message):
    with pytest.raises(UserError, match=message):
        drive(**values)


def test_input_wins_over_the_sequence(tmp_path):
    record(tmp_path / "mine")
    assert drive(sequence="day2night", input="mine/camera").describe()["kind"] == "folder"


def test_the_simulators_labels_are_withheld_from_a_model_with_other_classes(monkeypatch):
    from gold_seg.streams.builtin.drive import BuiltInDrive
    from gold_seg.streams.simulator import live

    monkeypatch.setattr(live, "LiveCarla", lambda url, sequence, frames: BuiltInDrive(sequence, frames))
    values = {"input": "carla://127.0.0.1:2000", "sequence": "day2night", "frames": 1}
    assert next(drive(**values).read()).label is not None
    stream = drive(PALETTE[:11], **values)
    assert not stream.labelled and next(stream.read()).label is None and "not scored" in stream.notice


@pytest.mark.slow
def test_carlatta_trains_and_tests_under_the_runner(tmp_path):
    import_mmseg()
    from mmengine.runner import Runner

    for seed in (10, 24, 25):
        record(tmp_path / f"data/carlatta/clear/Town10HD/{seed}/clear")
    pipeline = [dict(type="LoadImageFromFile"), dict(type="LoadAnnotations"), dict(type="PackSegInputs")]
    config = read_config_file(CONFIGS / "_base_/models/deeplabv2.py")
    config.merge_from_dict(
        {
            "model.backbone": dict(depth=18, stem_channels=4, base_channels=4),
            "model.decode_head.in_channels": 32,
            "model.data_preprocessor.size": (8, 8),
            "train_dataloader.dataset": dict(type="CarlaTTADataset", sequence="source", pipeline=pipeline),
            "test_dataloader.dataset": dict(type="CarlaTTADataset", sequence="source-test", pipeline=pipeline),
            "train_dataloader.sampler.type": "InfiniteSampler",
            "test_dataloader.sampler": dict(type="DefaultSampler", shuffle=False),
            "optim_wrapper.optimizer": dict(type="SGD", lr=0.01),
            "train_cfg": dict(by_epoch=False, max_iters=1),
            "default_hooks.checkpoint": dict(type="CheckpointHook", by_epoch=False, interval=1),
            "test_evaluator.type": "IoUMetric",
        }
    )
    config.update(test_cfg={}, default_scope="mmseg", work_dir="out", log_level="ERROR")
    runner = Runner.from_cfg(config)
    runner.train()
    assert 0 <= runner.test()["mIoU"] <= 100
    dataset = runner.train_dataloader.dataset
    assert len(dataset) == 4 and len(runner.test_dataloader.dataset) == 2
    np.testing.assert_array_equal(dataset[3]["data_samples"].gt_sem_seg.data[0], IDS)
    np.testing.assert_array_equal(
        next(drive(dataset=[dict(type="CarlaTTADataset", sequence="source")]).read()).label, IDS
    )

    # mmengine's own checkpoint, with its history buffers, loads without trust.
    model = load_model(config, "out/iter_1.pth")
    assert model.dataset_meta["classes"] == CLASSES
    torch.testing.assert_close(model.state_dict(), runner.model.cpu().state_dict(), rtol=0, atol=0)


@functools.cache
def acdc_domains():
    return read_config_file(CONFIGS / "acdc/source.py").data.dataset


def make_acdc(root):
    for index, condition in enumerate(["fog", "night", "rain", "snow"]):
        for frame in ("GOPR0475_frame_000041", "GOPR0475_frame_000049"):
            save(root / f"rgb_anon/{condition}/train/GOPR0475/{frame}_rgb_anon.png", FRAME)
            save(root / f"gt/{condition}/train/GOPR0475/{frame}_gt_labelTrainIds.png", TAGS * 0 + 15 + index)


@pytest.mark.slow
def test_acdc_runs_through_its_four_conditions(tmp_path):
    make_acdc(tmp_path / "elsewhere")
    stream = drive(CITYSCAPES_PALETTE, dataset=acdc_domains(), root="elsewhere")
    samples = list(stream.read())
    assert [(s.domain, s.label.max()) for s in samples[::2]] == [("fog", 15), ("night", 16), ("rain", 17), ("snow", 18)]
    assert stream.length == len({sample.name for sample in samples}) == 8
    assert [sample.name for sample in stream.read(3)] == [sample.name for sample in samples[3:]]


@pytest.mark.slow
def test_an_incomplete_acdc_is_explained(tmp_path):
    with pytest.raises(UserError, match="fog needs the folder data/acdc"):
        drive(CITYSCAPES_PALETTE, dataset=acdc_domains())
    make_acdc(tmp_path / "data/acdc")
    next(tmp_path.glob("data/acdc/gt/snow/*/*/*.png")).unlink()
    with pytest.raises(UserError, match=r"snow.*rgb_anon\.png has no label"):
        drive(CITYSCAPES_PALETTE, dataset=acdc_domains())
    for frame in tmp_path.glob("data/acdc/rgb_anon/rain/*/*/*.png"):
        frame.unlink()
    with pytest.raises(UserError, match=r"rain .*no frames"):
        drive(CITYSCAPES_PALETTE, dataset=acdc_domains())


def test_the_acdc_model_is_the_zoos_segformer_b5(tmp_path):
    (tmp_path / "zoo.py").write_text('_base_ = "mmseg::segformer/segformer_mit-b5_8xb1-160k_cityscapes-1024x1024.py"')
    zoo, ours = read_config_file("zoo.py"), read_config_file(CONFIGS / "acdc/gold.py")
    zoo.model.backbone.pop("init_cfg")
    assert (ours.model.backbone, ours.model.decode_head) == (zoo.model.backbone, zoo.model.decode_head)


@pytest.mark.slow
def test_a_data_sets_labels_are_renumbered_as_mmseg_does(tmp_path):
    import_mmseg()
    from mmseg.registry import DATASETS

    save(tmp_path / "images/a.jpg", FRAME)
    save(tmp_path / "labels/a.png", TAGS)
    config = dict(
        type="ADE20KDataset",
        data_prefix=dict(img_path="images", seg_map_path="labels"),
        metainfo=dict(classes=("road", "wall", "grass")),
        pipeline=[dict(type="LoadAnnotations")],
    )
    expected = DATASETS.build(config)[0]["gt_seg_map"]
    assert set(expected.flat) == {0, 1, 2, 255}
    np.testing.assert_array_equal(next(drive(PALETTE[:3], dataset=config).read()).label, expected)
