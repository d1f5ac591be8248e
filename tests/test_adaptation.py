import copy
import io
import json

import numpy as np
import pytest
import torch
from torch import nn

import gold_seg
from gold_seg.core.state import snapshot
from tests.mmseg_models import (
    STREET_CONFIG,
    STREET_WEIGHTS,
    foggy_samples,
    logits_of,
    same_weights,
    street_model,
    write_drive,
    zoo_config,
)

ZOO = {
    "fcn": "fcn/fcn_r18-d8_4xb2-80k_cityscapes-512x1024.py",
    "pspnet": "pspnet/pspnet_r18-d8_4xb2-80k_cityscapes-512x1024.py",
    "deeplabv3plus": "deeplabv3plus/deeplabv3plus_r18-d8_4xb2-80k_cityscapes-512x1024.py",
    "upernet": "upernet/upernet_r18_4xb2-40k_cityscapes-512x1024.py",
    "segformer": "segformer/segformer_mit-b0_8xb1-160k_cityscapes-1024x1024.py",
    "bisenetv2": "bisenetv2/bisenetv2_fcn_4xb4-160k_cityscapes-1024x1024.py",
    "ocrnet": "ocrnet/ocrnet_hr18s_4xb2-40k_cityscapes-512x1024.py",
}


@pytest.fixture(scope="module")
def frames():
    return [image for image, _ in foggy_samples(8)]


@pytest.fixture(scope="module", params=ZOO)
def zoo_model(request):
    config = zoo_config(ZOO[request.param])
    from mmseg.apis import init_model

    torch.manual_seed(0)
    # mmseg's own loader, which leaves SyncBN in place.
    return init_model(config, device="cpu")


@pytest.mark.parametrize("mode", ["whole", "slide"])
@pytest.mark.parametrize("method", ["gold", "gold-paper"])
@pytest.mark.slow
def test_zoo_models_adapt_once_a_frame_and_come_back_unchanged(zoo_model, method, mode, frames):
    from mmengine.config import ConfigDict

    zoo_model.test_cfg = ConfigDict(mode=mode, crop_size=(64, 64), stride=(32, 32))
    frame = frames[0][:64, :96]
    weights, attributes, plain = snapshot(zoo_model), set(vars(zoo_model)), logits_of(zoo_model, frame)
    adaptation = gold_seg.adapt(zoo_model, method)
    with torch.no_grad():
        first, second = logits_of(zoo_model, frame), logits_of(zoo_model, frame)
    assert adaptation.state_dict()["state"]["steps"] == 2 and adaptation.signals["adapter_norm"] > 0
    assert second.isfinite().all() and second.shape == plain.shape and not torch.equal(first, second)
    adaptation.remove()
    assert same_weights(zoo_model.state_dict(), weights) and set(vars(zoo_model)) == attributes
    assert all(each.requires_grad and each.grad is None for each in zoo_model.parameters())
    assert not any(each._forward_pre_hooks or each.training for each in zoo_model.modules())
    assert torch.equal(logits_of(zoo_model, frame), plain)


@pytest.mark.parametrize("mode", ["whole", "slide"])
@pytest.mark.slow
def test_the_hook_itself_changes_no_logit(zoo_model, mode, frames):
    from mmengine.config import ConfigDict

    zoo_model.test_cfg = ConfigDict(mode=mode, crop_size=(64, 64), stride=(32, 32))
    plain = logits_of(zoo_model, frames[0][:64, :96])
    with gold_seg.adapt(zoo_model, "source"):
        assert torch.equal(logits_of(zoo_model, frames[0][:64, :96]), plain)


def test_a_head_that_goes_on_after_its_classifier_adapts_without_the_adapter(frames, caplog):
    model = street_model()
    own = model.decode_head.forward
    model.decode_head.forward = lambda inputs: own(inputs).tanh()
    plain = logits_of(model, frames[0])
    with gold_seg.adapt(model, "source"):
        assert torch.equal(logits_of(model, frames[0]), plain)
    with gold_seg.adapt(model):
        assert not torch.equal(logits_of(model, frames[0]), plain)
    assert "without the adapter" in caplog.text


@pytest.mark.parametrize("head", ["binary", "nonlinear"])
@pytest.mark.slow
def test_unusual_classifiers_adapt(head, frames):
    torch.manual_seed(0)
    model = street_model()
    width = model.decode_head.channels
    if head == "binary":
        model.decode_head.conv_seg, model.decode_head.threshold = nn.Conv2d(width, 1, 1), 0.5
        model.out_channels = model.decode_head.out_channels = 1
    else:
        model.decode_head.conv_seg = nn.Sequential(nn.Conv2d(width, 9, 1), nn.GELU(), nn.Conv2d(9, 14, 1))
    plain = logits_of(model, frames[0])
    with gold_seg.adapt(model, "source"):
        assert torch.equal(logits_of(model, frames[0]), plain)
    with gold_seg.adapt(
        model,
        "gold-paper" if head == "nonlinear" else "gold",
        confidence=0.0,
        prototypes=torch.eye(max(2, model.out_channels), width),
    ) as adaptation:
        adapted = [logits_of(model, frame) for frame in frames[:3]]
        assert adapted[-1].shape == plain.shape and adaptation.signals["adapter_norm"] > 0


def test_state_goes_through_a_file_without_pickle_and_reset_starts_over(frames):
    model, other = street_model(), street_model()
    adaptation = gold_seg.adapt(model)
    start = [logits_of(model, frame) for frame in frames[:4]]
    file = io.BytesIO()
    torch.save(adaptation.state_dict(), file)
    gold_seg.adapt(other).load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert all(torch.equal(logits_of(model, frame), logits_of(other, frame)) for frame in frames[4:])
    adaptation.reset()
    assert all(torch.equal(logits_of(model, frame), logits) for frame, logits in zip(frames, start, strict=False))


def test_misuse_is_named_and_changes_nothing(frames):
    model = street_model()
    with pytest.raises(gold_seg.UserError, match="Did you mean 'rank'"):
        gold_seg.adapt(model, rnak=3)
    with pytest.raises(gold_seg.UserError, match="shape"):
        gold_seg.adapt(model, "gold-paper", prototypes=torch.zeros(2, 2))
    with gold_seg.adapt(model, "tent") as tent:
        state = tent.state_dict()
    adaptation = gold_seg.adapt(model)
    with pytest.raises(gold_seg.UserError, match="already being adapted"):
        gold_seg.adapt(model)
    with pytest.raises(gold_seg.UserError, match="'tent'"):
        adaptation.load_state_dict(state)
    adaptation.remove()
    with pytest.raises(gold_seg.UserError, match="removed"):
        adaptation.reset()
    assert same_weights(model.state_dict(), street_model().state_dict())


@pytest.mark.parametrize("method", ["gold", "gold-paper"])
@pytest.mark.parametrize("context", [torch.inference_mode, lambda: torch.autocast("cpu", torch.bfloat16)])
@pytest.mark.slow
def test_it_adapts_under_the_callers_modes(context, method, frames):
    model = street_model()
    with context():
        adaptation = gold_seg.adapt(model, method, refresh_every=1)
        for frame in frames[:4]:
            logits_of(model, frame)
    assert same_weights(model.state_dict(), street_model().state_dict()) == (method == "gold")
    assert 0 < adaptation.signals["adapter_norm"] < np.inf


@pytest.mark.parametrize("method", ["gold", "gold-paper", "bn", "cotta"])
@pytest.mark.slow
def test_frozen_weights_predict_as_the_frozen_model(method, frames):
    model = street_model()
    plain = copy.deepcopy(model)
    adaptation = gold_seg.adapt(model, method)
    for frame in frames[:4]:
        logits_of(model, frame)
    adaptation.freeze()
    source = logits_of(plain, frames[-1])
    plain.load_state_dict(adaptation.frozen_weights())
    for frame in frames[-2:]:
        torch.testing.assert_close(logits_of(model, frame), logits_of(plain, frame), atol=1e-3, rtol=1e-3)
    assert not torch.allclose(logits_of(plain, frames[-1]), source, atol=0.1)


@pytest.mark.slow
def test_the_runner_hook_scores_as_the_command_does(tmp_path):
    from mmengine.runner import Runner

    from gold_seg.cli import main

    drive, model = write_drive(tmp_path / "drive", 6), street_model()
    dataset = dict(
        type="BaseSegDataset",
        img_suffix=".png",
        metainfo=model.dataset_meta,
        data_prefix=dict(img_path=str(drive / "images"), seg_map_path=str(drive / "labels")),
        pipeline=[dict(type="LoadImageFromFile"), dict(type="LoadAnnotations"), dict(type="PackSegInputs")],
    )
    for method, hooks in (("source", []), ("gold", [dict(type="GOLDHook")])):
        runner = Runner(
            model,
            work_dir=str(tmp_path / "runner"),
            test_dataloader=dict(dataset=dataset, sampler=dict(type="DefaultSampler", shuffle=False)),
            test_evaluator=dict(type="IoUMetric"),
            test_cfg=dict(type="TestLoop"),
            custom_hooks=hooks,
            default_scope="mmseg",
            experiment_name=method,
            log_level="ERROR",
        )
        files = ["--model", STREET_CONFIG, "--checkpoint", STREET_WEIGHTS, "--work-dir", tmp_path / method]
        files += ["--input", drive / "images", "--labels", drive / "labels"]
        assert main(["test", "--method", method, *map(str, files)]) == 0
        ours = json.loads((tmp_path / method / "results.json").read_text())["miou"]
        assert runner.test()["mIoU"] == pytest.approx(ours, abs=0.006 if method == "source" else 0.1)
    assert same_weights(model.state_dict(), street_model().state_dict())
