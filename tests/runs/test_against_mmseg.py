"""`source` gives the predictions and the mIoU of mmseg's own `Runner.test()`, whatever the config says."""

import json
import random

import cv2
import numpy as np
import pytest
import torch
from mmengine.config import Config
from PIL import Image

from gold_seg.cli import main
from gold_seg.mmseg_import import import_mmseg

SIZE = 48, 64
#: Channels, the files' type, white in them, and the loader's color_type.
FRAMES = {
    "colour": (3, np.uint8, 255, "color"),
    "jpeg": (3, np.uint8, 255, "color"),
    "grey": (1, np.uint8, 255, "grayscale"),
    "colour read as grey": (1, np.uint8, 255, "grayscale"),
    "four channels": (4, np.uint8, 255, "unchanged"),
    "16-bit colour": (3, np.uint16, 65535, "unchanged"),
    "12-bit grey": (1, np.uint16, 4095, "unchanged"),
    "floats": (1, np.float32, 1, "unchanged"),
}
OPTIONS = {
    "frames": list(FRAMES),
    "normalised in": ["model", "top level", "pipeline"],
    "swap": [True, False],
    "classes": [1, 2, 4],
    "reduce_zero_label": [False, True],
    "ignore_index": [255, 255, 0, 7],
    "with_cp": [False, True],
    "mode": ["whole", "slide"],
    "resize": [None, (80, 40), (96, 96)],
    "pad": [None, 32],
    "align_corners": [False, True],
    "list file": [False, True],
    "given as": ["folders", "the config's test set"],
}
CASES = 16


def draw(number):
    """Each option's values come round in an order of their own, so that every value is met."""
    return {
        name: random.Random(f"{name}{number // len(values)}").sample(values, len(values))[number % len(values)]
        for name, values in OPTIONS.items()
    }


def write_frames(folder, case):
    channels, dtype, white, _ = FRAMES[case["frames"]]
    suffix = {"jpeg": ".jpg", "floats": ".tif"}.get(case["frames"], ".png")
    generator, count = np.random.default_rng(0), max(2, case["classes"])
    for part in ("images", "labels"):
        (folder / part).mkdir()
    for index in range(3):
        coarse = generator.random((6, 8, 3 if "colour" in case["frames"] else channels))
        cv2.imwrite(str(folder / f"images/{index}{suffix}"), (white * cv2.resize(coarse, SIZE[::-1])).astype(dtype))
        ids = generator.choice([*range(count), 255, case["ignore_index"]], SIZE)
        stored = np.where(ids == 255, 0, ids + 1) if case["reduce_zero_label"] else ids
        Image.fromarray(stored.astype(np.uint8)).save(folder / f"labels/{index}.png")
    (folder / "list.txt").write_text("2\n0\n1\n")
    return suffix


def build_config(folder, case, suffix):
    channels, _, white, colour = FRAMES[case["frames"]]
    count = channels if channels == 3 or case["normalised in"] == "pipeline" else 1
    norm = dict(mean=[white * share for share in (0.45, 0.5, 0.4, 0.5)[:count]], std=[white / 4] * count)
    swap = case["swap"] and channels == 3
    # torch has few operators for uint16.
    pipeline = [dict(type="LoadImageFromFile", color_type=colour, to_float32=white > 255)]
    if case["resize"]:
        pipeline.append(dict(type="Resize", scale=case["resize"], keep_ratio=True))
    preprocessor = dict(type="SegDataPreProcessor", test_cfg=case["pad"] and dict(size_divisor=case["pad"]))
    if case["normalised in"] == "pipeline":
        pipeline.append(dict(type="Normalize", **norm, to_rgb=swap))
    else:
        preprocessor |= dict(**norm, bgr_to_rgb=swap)
    pipeline += [dict(type="LoadAnnotations"), dict(type="PackSegInputs")]
    head = dict(type="FCNHead", in_channels=8, in_index=0, channels=8, num_convs=1, norm_cfg=dict(type="BN"))
    head |= dict(num_classes=case["classes"], align_corners=case["align_corners"], threshold=0.4)
    stages = dict(num_stages=1, strides=(1,), dilations=(1,), out_indices=(0,), stem_channels=8, base_channels=8)
    model = dict(
        type="EncoderDecoder",
        backbone=dict(type="ResNet", depth=18, in_channels=channels, with_cp=case["with_cp"], **stages),
        decode_head=head,
        test_cfg=dict(mode=case["mode"], crop_size=(32, 32), stride=(24, 24)),
    )
    dataset = dict(
        type="BaseSegDataset",
        data_root=str(folder),
        data_prefix=dict(img_path="images", seg_map_path="labels"),
        img_suffix=suffix,
        ann_file="list.txt" if case["list file"] else "",
        metainfo=dict(classes=list("abcd")[: max(2, case["classes"])]),
        reduce_zero_label=case["reduce_zero_label"],
        pipeline=pipeline,
    )
    config = dict(
        model=model,
        test_dataloader=dict(dataset=dataset, sampler=dict(type="DefaultSampler", shuffle=False)),
        test_evaluator=dict(type="IoUMetric", ignore_index=case["ignore_index"], output_dir=str(folder / "stock")),
        test_cfg=dict(type="TestLoop"),
        default_scope="mmseg",
        log_level="ERROR",
        work_dir=str(folder / "runner"),
    )
    (config if case["normalised in"] == "top level" else model)["data_preprocessor"] = preprocessor
    return Config(config)


def stock_miou(config, folder):
    from mmengine.runner import Runner

    torch.manual_seed(0)
    runner = Runner.from_cfg(config)
    # Centred logits, so that the classes share the frame and a wrong input changes the prediction.
    images = runner.model.data_preprocessor(next(iter(runner.test_dataloader)))["inputs"]
    runner.model.decode_head.conv_seg.weight.data *= 100
    runner.model.decode_head.conv_seg.bias.data -= runner.model.eval()._forward(images).mean((0, 2, 3))
    torch.save(runner.model.state_dict(), folder / "model.pth")
    return runner.test()["mIoU"]


@pytest.mark.slow
@pytest.mark.parametrize("number", range(CASES))
def test_source_is_stock_mmseg_and_gold_accepts_the_frames(tmp_path, number, monkeypatch):
    import_mmseg()
    monkeypatch.setattr("mmengine.runner.Runner._log_env", lambda *_: None)  # it starts compilers
    case = draw(number)
    config = build_config(tmp_path, case, write_frames(tmp_path, case))
    (tmp_path / "model.py").write_text("".join(f"{key} = {value!r}\n" for key, value in config.to_dict().items()))
    expected = stock_miou(config, tmp_path)

    flags = [tmp_path / "model.py", "--checkpoint", tmp_path / "model.pth", "--save-predictions"]
    if case["given as"] == "folders":
        flags = ["--model", *flags, "--input", tmp_path / "images", "--labels", tmp_path / "labels"]
    results = {}
    for method in ("source", "gold"):
        assert main(["test", *map(str, flags), "--method", method, "--work-dir", str(tmp_path / method)]) == 0
        results[method] = json.loads((tmp_path / method / "results.json").read_text())
    for index in range(3):
        stock = np.array(Image.open(tmp_path / f"stock/{index}.png")) - case["reduce_zero_label"]
        assert len(np.unique(stock)) > 1
        assert np.array_equal(Image.open(tmp_path / f"source/predictions/{index}.png"), stock), case
    assert results["source"]["miou"] == pytest.approx(expected, abs=0.006), case
    assert results["gold"]["events"] == [], case
