"""Models from configs and checkpoints."""

import importlib
import runpy

import numpy as np
import pytest
import torch
from mmengine.config import Config

from gold_seg.carla_classes import CLASSES
from gold_seg.errors import UserError
from gold_seg.models.loading import import_mmseg, load_model
from gold_seg.paths import CONFIGS

FRAME = np.random.default_rng(0).integers(0, 256, (33, 47, 3), np.uint8)


def tiny(classes=3, **entries):
    norm = dict(type="SyncBN")
    model = dict(
        type="EncoderDecoder",
        data_preprocessor=dict(type="SegDataPreProcessor"),
        backbone=dict(type="ResNet", depth=18, stem_channels=4, base_channels=4, norm_cfg=norm),
        decode_head=dict(type="FCNHead", in_channels=32, channels=4, num_classes=classes, norm_cfg=norm),
        test_cfg=dict(mode="whole"),
    )
    return Config(dict(model=model, **entries))


def infer(model, frame=FRAME):
    from mmseg.apis import inference_model

    return inference_model(model, frame)


def test_a_bare_config_predicts_and_trains_on_a_cpu():
    config = tiny()
    model = load_model(config)
    assert not model.training and "test_pipeline" not in config
    assert not any(isinstance(module, torch.nn.SyncBatchNorm) for module in model.modules())
    assert infer(model).pred_sem_seg.shape == (33, 47)
    assert model.dataset_meta["classes"] == ("class 0", "class 1", "class 2")
    assert len({tuple(colour) for colour in model.dataset_meta["palette"]}) == 3


def test_the_preprocessor_may_stand_beside_the_model_or_be_absent(caplog):
    config = tiny(data_preprocessor=dict(type="SegDataPreProcessor", mean=[1, 2, 3], std=[1, 1, 1]))
    del config.model.data_preprocessor
    assert load_model(config).data_preprocessor.mean.flatten().tolist() == [1, 2, 3]
    config.data_preprocessor = None
    assert infer(load_model(config)).pred_sem_seg.shape == (33, 47)
    assert "no data_preprocessor" in caplog.text


def test_the_test_data_set_lends_its_pipeline_and_classes():
    steps = [("LoadImageFromFile", {}), ("Resize", {"scale": (64, 32)}), ("LoadAnnotations", {}), ("PackSegInputs", {})]
    dataset = dict(type="CityscapesDataset", data_root="gone", pipeline=[dict(type=a, **b) for a, b in steps])
    model = load_model(tiny(19, test_dataloader=dict(dataset=dict(type="ConcatDataset", datasets=[dataset]))))
    assert infer(model).img_shape == (32, 64)
    assert model.dataset_meta["classes"][18] == "bicycle"


@pytest.mark.parametrize(
    ("meta", "classes"),
    [
        ({"dataset_meta": {"classes": ["a", "b", "c"]}}, ("a", "b", "c")),
        ({"CLASSES": ("a", "b", "c"), "PALETTE": None}, ("a", "b", "c")),
        ({"dataset_meta": {"classes": ["stale"]}}, ("x", "y", "z")),
        ({}, ("x", "y", "z")),
    ],
)
def test_classes_come_from_the_checkpoint_and_then_the_config(tmp_path, meta, classes):
    config = tiny(metainfo=dict(classes=["x", "y", "z"], palette=[[1, 1, 1]] * 3))
    torch.save({"state_dict": load_model(config).state_dict(), "meta": meta}, tmp_path / "a.pth")
    assert load_model(config, tmp_path / "a.pth").dataset_meta == {"classes": classes, "palette": [[1, 1, 1]] * 3}


def test_pretrained_backbones_are_never_fetched(monkeypatch):
    import timm

    config = tiny()
    config.model.pretrained = "absent.pth"
    config.model.backbone.init_cfg = dict(type="Pretrained", checkpoint="absent.pth")
    assert load_model(config).backbone.init_cfg[0]["type"] == "Kaiming"
    asked = []
    monkeypatch.setattr(timm, "create_model", lambda **options: asked.append(options) or torch.nn.Identity())
    config.model.backbone = dict(type="TIMMBackbone", model_name="resnet18")
    load_model(config)
    assert asked[0]["pretrained"] is False


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": None}, "has no `model"),
        ({"model.backbone.type": "ResNut"}, "cannot build.*ResNut"),
    ],
)
def test_a_config_without_a_usable_model_is_named(tmp_path, change, message):
    config = tiny()
    config.merge_from_dict(change)
    (tmp_path / "a.py").write_text("\n".join(f"{key} = {value!r}" for key, value in config.to_dict().items()))
    with pytest.raises(UserError, match=rf"a\.py .*{message}"):
        load_model(tmp_path / "a.py")


@pytest.mark.parametrize(
    ("error", "advice"),
    [
        (ModuleNotFoundError("No module named 'mmcv._ext'"), "onedl-mmsegmentation"),
        (AssertionError("MMCV==2.2.0 is used but incompatible"), "onedl-mmsegmentation"),
        (ImportError("libGL.so.1: cannot open shared object file"), "apt-get install libgl1"),
    ],
)
def test_a_broken_installation_gets_advice(monkeypatch, error, advice):
    def fail(name):
        raise error

    with monkeypatch.context() as patch, pytest.raises(UserError, match=advice):
        patch.setattr(importlib, "import_module", fail)
        import_mmseg()


def test_a_real_model_predicts_as_under_mmsegs_own_loader(shared):
    model = load_model(shared / "camvid/model.py", shared / "camvid/model.pth")
    from mmseg.apis import init_model

    reference = init_model(model.cfg, str(shared / "camvid/model.pth"), device="cpu")
    assert model.dataset_meta["classes"] == tuple(reference.dataset_meta["classes"])
    assert torch.equal(infer(model).seg_logits.data, infer(reference).seg_logits.data)


@pytest.mark.slow
def test_deeplabv2_matches_the_benchmarks_network(shared, tmp_path):
    torch.save(runpy.run_path(str(shared / "carlatta/seeded_checkpoint.py"))["checkpoint"](), tmp_path / "ckpt_seg.pth")
    model = load_model(CONFIGS / "_base_/models/deeplabv2.py", tmp_path / "ckpt_seg.pth")
    (tmp_path / "ckpt_seg.pth").unlink()
    assert model.dataset_meta["classes"] == CLASSES
    expected = np.load(shared / "carlatta/expected_logits.npz")
    frame = expected["image_rgb"][..., ::-1]

    from mmseg.registry import TRANSFORMS

    resize = TRANSFORMS.build(model.cfg.test_pipeline.pop(1))
    assert resize({"img": frame})["img"].shape[0] == 1024
    np.testing.assert_allclose(infer(model, frame).seg_logits.data, expected["logits"], rtol=0, atol=1e-3)


def test_a_mean_for_four_channels_is_taken_as_upstream_takes_it():
    config = tiny()
    config.model.backbone.in_channels = 4
    config.model.data_preprocessor.update(mean=[1, 2, 3, 4], std=[1, 2, 4, 8])
    model = load_model(config)
    images = model.data_preprocessor({"inputs": [torch.full((4, 1, 1), 12)]})["inputs"]
    assert images.flatten().tolist() == [11, 5, 2.25, 1]
