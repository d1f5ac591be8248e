"""mmseg heads that have no per-pixel classifier of the usual kind."""

import runpy
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import gold_seg
from gold_seg.methods.registry import method_classes
from gold_seg.mmseg_import import import_mmseg
from tests.mmseg_models import foggy_samples, logits_of, street_model, zoo_config

pytestmark = pytest.mark.slow


class Queries(nn.Module):
    """Ends as mmseg's MaskFormer and Mask2Former heads do, which need mmdet and compiled operators."""

    def __init__(self, width):
        super().__init__()
        self.masks, self.classes = nn.Conv2d(width, 6, 1), nn.Linear(width, 6 * 15)

    def predict(self, stages, metas, _):
        masks = F.interpolate(self.masks(stages[0]), metas[0].get("pad_shape", metas[0]["img_shape"]), mode="bilinear")
        classes = self.classes(stages[0].mean((2, 3))).unflatten(1, (6, 15)).softmax(2)[..., :-1]
        return torch.einsum("nqc,nqhw->nchw", classes, masks.sigmoid())


def queries():
    model = street_model()
    model.decode_head = Queries(model.decode_head.in_channels[0])
    return model


def transposed():
    model = street_model()
    model.decode_head.conv_seg = nn.ConvTranspose2d(model.decode_head.channels, 14, 2, 2)
    return model


def segmenter():
    config = zoo_config("segmenter/segmenter_vit-t_mask_8xb1-160k_ade20k-512x512.py")
    config.model.backbone.update(num_layers=1, out_indices=-1)
    return gold_seg.load_model(config)


def knet():
    config = zoo_config("knet/knet-s3_r50-d8_fcn_8xb2-adamw-80k_ade20k-512x512.py")
    config.model.backbone.update(depth=18, strides=(1, 2, 2, 2))
    head = config.model.decode_head
    head.update(num_stages=1, kernel_update_head=head.kernel_update_head[:1])
    head.kernel_generate_head.in_channels = 512
    return gold_seg.load_model(config)


def pointrend():
    config = zoo_config("point_rend/pointrend_r50_4xb4-160k_ade20k-512x512.py")
    config.model.backbone.update(depth=18)
    config.model.neck.in_channels = [64, 128, 256, 512]
    config.model.test_cfg.subdivision_num_points = 100
    return gold_seg.load_model(config)


@pytest.fixture(autouse=True)
def point_sample(monkeypatch):
    """PointRend's one operator is plain Python, in a package that doesn't import without the compiled ones."""
    import_mmseg()
    import mmcv

    operators = runpy.run_path(str(Path(mmcv.__file__).parent / "ops/point_sample.py"))
    monkeypatch.setattr("mmseg.models.decode_heads.point_head.point_sample", operators["point_sample"])


@pytest.mark.parametrize("mode", ["whole", "slide"])
@pytest.mark.parametrize("build", [queries, transposed, segmenter, knet, pointrend])
def test_they_predict_as_before_and_adapt(build, mode, caplog):
    torch.manual_seed(0)
    model, frame = build(), foggy_samples(1)[0][0][:64, :96]
    model.test_cfg.update(mode=mode, crop_size=(64, 64), stride=(32, 32))
    plain = logits_of(model, frame)
    with gold_seg.adapt(model, "source"):
        torch.testing.assert_close(logits_of(model, frame), plain)
    with gold_seg.adapt(model, "gold-paper", lr=0.01) as adaptation:
        adapted = [logits_of(model, frame) for _ in range(3)][-1]
        assert adaptation.events == []
    assert adapted.isfinite().all() and adapted.shape == plain.shape and not torch.allclose(adapted, plain)
    assert ("without the adapter" in caplog.text) == (build is not transposed)


# The method `mentor` needs a calibration, and has tests of its own.
@pytest.mark.parametrize(
    "method", [name for name, kind in method_classes().items() if "segmentation" in kind.tasks and name != "mentor"]
)
@pytest.mark.parametrize("build", [queries, transposed])
def test_every_method_takes_logits_of_another_size_than_the_features(build, method):
    torch.manual_seed(0)
    model, frame = build(), foggy_samples(1)[0][0][:64, :96]
    plain = logits_of(model, frame)
    with gold_seg.adapt(model, method):
        adapted = [logits_of(model, frame) for _ in range(2)][-1]
    assert adapted.isfinite().all() and adapted.shape == plain.shape
