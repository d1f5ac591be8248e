import functools
import http.server
import threading
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from gold_seg.cli import main
from gold_seg.models.files.checkpoints import read_checkpoint
from gold_seg.models.loading import load_model
from gold_seg.paths import ASSETS, CONFIGS

CONFIG = """
norm = dict(type="SyncBN")
model = dict(
    type="EncoderDecoder",
    data_preprocessor=dict(type="SegDataPreProcessor", mean=[128] * 3, std=[64] * 3, size=(32, 32)),
    backbone=dict(type="ResNet", depth=18, stem_channels=4, base_channels=4, num_stages=1, strides=[1],
                  dilations=[1], out_indices=[0], norm_cfg=norm),
    decode_head=dict(type="FCNHead", in_channels=4, channels=4, num_classes=3, dropout_ratio=0, norm_cfg=norm),
    test_cfg=dict(mode="whole"),
)
train_dataloader = dict(batch_size=2, sampler=dict(type="InfiniteSampler", shuffle=False), dataset=dict(
    type="BaseSegDataset", data_prefix=dict(img_path="images", seg_map_path="labels"), img_suffix=".png",
    metainfo=dict(classes=["a", "b", "c"], palette=[[0, 0, 0], [9, 9, 9], [99, 99, 99]]),
    pipeline=[dict(type="LoadImageFromFile"), dict(type="LoadAnnotations"), dict(type="PackSegInputs")],
))
train_cfg = dict(type="IterBasedTrainLoop", max_iters=4)
optim_wrapper = dict(optimizer=dict(type="AdamW", lr=0.01))
param_scheduler = dict(type="MultiStepLR", milestones=[1, 3], end=4, by_epoch=False)
default_hooks = dict(checkpoint=dict(type="CheckpointHook", by_epoch=False, interval=2))
randomness = dict(seed=0)
"""


class LeavesAFile:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("mmengine.runner.runner.collect_env", dict)  # it starts compilers, which takes long
    Path("own.py").write_text(CONFIG)
    random = np.random.default_rng(0)
    for folder, shape, top in [("images", (32, 32, 3), 256), ("labels", (32, 32), 3)]:
        Path(folder).mkdir()
        for name in "ab":
            Image.fromarray(random.integers(top, size=shape, dtype=np.uint8)).save(f"{folder}/{name}.png")


def train(folder, *options, flags=()):
    return main(["train", "own.py", "--work-dir", folder, *flags, *(["--cfg-options", *options] if options else [])])


def weights(folder):
    return torch.load(f"{folder}/weights.pth", weights_only=True)["state_dict"]


@pytest.mark.slow
def test_a_syncbn_config_trains_and_its_weights_load():
    assert main(["train", "own.py"]) == 0
    model = load_model("own.py", "work_dirs/own/weights.pth")
    assert model.dataset_meta["classes"] == ("a", "b", "c")
    assert model.backbone.bn1.num_batches_tracked == 4


@pytest.mark.slow
def test_resuming_a_moved_fine_tuning_equals_one_run():
    assert train("source") == 0
    start = "load_from=source/iter_4.pth"
    assert train("whole", start) == 0
    assert train("first", start, "train_cfg.max_iters=2") == 0
    Path("first").rename("moved")
    assert train("moved", start, flags=["--resume"]) == 0
    torch.testing.assert_close(weights("moved"), weights("whole"), rtol=0, atol=0)
    assert weights("whole")["backbone.bn1.num_batches_tracked"] == 8


@pytest.mark.slow
def test_trainings_in_the_same_second_keep_their_own_logs(monkeypatch):
    monkeypatch.setattr("time.strftime", lambda *_: "20260101_000000")
    for folder in ("first", "second"):
        assert train(folder, "train_cfg.max_iters=1") == 0
        assert list(Path(folder).rglob("vis_data/config.py"))


@pytest.mark.slow
def test_an_earlier_training_is_kept(capsys):
    assert train("out") == 0
    before = Path("out/weights.pth").read_bytes()
    assert train("out", "randomness.seed=1") == 2
    assert "--resume" in capsys.readouterr().err
    assert Path("out/weights.pth").read_bytes() == before


@pytest.mark.slow
def test_the_default_config_writes_what_is_shipped():
    small = ["train_cfg.max_iters=1", "train_dataloader.dataset.frames=1", "val_dataloader.dataset.frames=1"]
    assert main(["train", "--half", "--work-dir", "out", "--cfg-options", *small]) == 0
    made, shipped = read_checkpoint("out/weights.pth"), read_checkpoint(ASSETS / "street.pth")
    assert made.meta == shipped.meta
    assert [(k, v.shape, v.dtype) for k, v in made.state_dict.items()] == [
        (k, v.shape, v.dtype) for k, v in shipped.state_dict.items()
    ]


@pytest.mark.parametrize(
    "options", [["load_from=code.pth"], ["load_from=code.pth", "resume=True"], ["model.pretrained=code.pth"]]
)
@pytest.mark.slow
def test_a_checkpoint_runs_no_code(options, capsys):
    torch.save({"state_dict": {"conv1.weight": torch.ones(4, 3, 7, 7)}, "extra": LeavesAFile()}, "code.pth")
    assert train("out", *options) == 2
    assert "--trust-checkpoint" in capsys.readouterr().err
    assert not Path("ran").exists()


@pytest.mark.slow
def test_a_downloaded_checkpoint_runs_code_only_when_trusted(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("TORCH_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    torch.save({"state_dict": {"conv1.weight": torch.ones(4, 3, 7, 7)}, "extra": LeavesAFile()}, "code.pth")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        option = f"model.pretrained=http://127.0.0.1:{server.server_port}/code.pth"
        try:
            assert train("out", option) == 2
            assert "--trust-checkpoint" in capsys.readouterr().err
            assert not Path("ran").exists()
            assert train("out", option, flags=["--trust-checkpoint"]) == 0
            assert Path("ran").exists()
        finally:
            server.shutdown()


@pytest.mark.slow
def test_resuming_does_not_execute_a_stored_config():
    assert train("out", "train_cfg.max_iters=2") == 0
    state = torch.load("out/iter_2.pth", weights_only=False)
    state["meta"]["config"] = "open('ran', 'w').close()"
    torch.save(state, "out/iter_2.pth")
    assert train("out", flags=["--resume"]) == 0
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["train_cfg=None"], "it has no train_cfg"),
        (["model.backbone.type=ResNot"], "ResNot"),
        (["train_dataloader.dataset.data_prefix.img_path=absent"], "absent"),
        (["train_dataloader.dataset.img_suffix=.jpg"], "finds no frames"),
        (["train_dataloader.dataset.img_suffix=.jpg", "train_dataloader.dataset.serialize_data=False"], "no frames"),
        (["load_from=absent.pth"], "absent.pth does not exist"),
        ([f"load_from={ASSETS / 'signs.safetensors'}"], "none of the model's"),
        ([f"load_from={ASSETS / 'street.pth'}", "resume=True"], "no training to resume"),
    ],
)
@pytest.mark.slow
def test_mistakes_are_named(options, cause, capsys):
    assert train("out", *options) == 2
    assert cause in capsys.readouterr().err


def test_a_config_for_testing_is_refused(capsys):
    assert main(["train", str(CONFIGS / "_base_/models/builtin.py")]) == 2
    assert "describes no training" in capsys.readouterr().err
