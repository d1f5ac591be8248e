"""The SegFormer authors' checkpoints, against the paper's equations on their own keys."""

import pytest
import torch
import torch.nn.functional as F

import gold_seg
from gold_seg.finetuning.checkpoint import write_like
from gold_seg.models.predictors.loading import load_predictor
from gold_seg.runs.config import resolve
from tests.mmseg_models import zoo_config

pytestmark = pytest.mark.slow
WIDTHS, HEADS, REDUCTIONS, FUSED = (32, 64, 160, 256), (1, 2, 5, 8), (8, 4, 2, 1), 48
OLD_CONFIG = f"""
model = dict(
    type="EncoderDecoder",
    pretrained="pretrained/mit_b0.pth",
    backbone=dict(type="mit_b0", style="pytorch"),
    decode_head=dict(type="SegFormerHead", in_channels={WIDTHS}, in_index=[0, 1, 2, 3], feature_strides=[4, 8, 16, 32],
                     channels=128, num_classes=19, decoder_params=dict(embed_dim={FUSED})),
    test_cfg=dict(mode="whole"),
)
img_norm_cfg = dict(mean=[120, 110, 100], std=[50, 60, 70], to_rgb=True)
test_pipeline = [
    dict(type="LoadImageFromFile"),
    dict(type="MultiScaleFlipAug", img_scale=(96, 64), flip=False, transforms=[
        dict(type="Resize", keep_ratio=True), dict(type="RandomFlip"), dict(type="Normalize", **img_norm_cfg),
        dict(type="ImageToTensor", keys=["img"]), dict(type="Collect", keys=["img"])]),
]
data = dict(samples_per_gpu=1, test=dict(type="CityscapesDataset", img_dir="val", pipeline=test_pipeline))
"""


def authors_logits(images, weights):
    """Draws each weight into `weights` as it is first needed."""

    def pair(name, *shape):
        # Small embeddings, in whose norms the epsilon matters.
        scale = 1.0 if len(shape) == 1 else 0.01 if "embed" in name else 1 / torch.Size(shape[1:]).numel() ** 0.5
        weight = weights.setdefault(f"{name}.weight", scale * torch.randn(shape) / (100 if "embed" in name else 1))
        return weight, weights.setdefault(f"{name}.bias", 1e-3 * torch.randn(shape[0]))

    def linear(name, tokens, width):
        return F.linear(tokens, *pair(name, width, tokens.shape[-1]))

    def conv(name, tokens, width, kernel, stride, padding, groups=1):
        weight, bias = pair(name, width, tokens.shape[-1] // groups, kernel, kernel)
        return F.conv2d(tokens.movedim(3, 1), weight, bias, stride, padding, groups=groups).movedim(1, 3)

    def norm(name, tokens, eps=1e-6):
        return F.layer_norm(tokens, tokens.shape[-1:], *pair(name, tokens.shape[-1]), eps)

    tokens, stages = images.movedim(1, 3), []
    for stage, (width, heads, reduction) in enumerate(zip(WIDTHS, HEADS, REDUCTIONS, strict=True), 1):
        name = f"backbone.patch_embed{stage}"
        tokens = norm(
            f"{name}.norm", conv(f"{name}.proj", tokens, width, *((7, 4, 3) if stage == 1 else (3, 2, 1))), 1e-5
        )
        for name in (f"backbone.block{stage}.{block}" for block in range(2)):
            queries = others = norm(f"{name}.norm1", tokens)
            if reduction > 1:
                others = norm(
                    f"{name}.attn.norm", conv(f"{name}.attn.sr", others, width, reduction, reduction, 0), 1e-5
                )
            parts = linear(f"{name}.attn.q", queries, width), *linear(f"{name}.attn.kv", others, 2 * width).chunk(2, 3)
            mixed = F.scaled_dot_product_attention(
                *(each.reshape(-1, heads, width // heads).transpose(0, 1) for each in parts)
            )
            tokens = tokens + linear(f"{name}.attn.proj", mixed.transpose(0, 1).reshape(tokens.shape), width)
            hidden = linear(f"{name}.mlp.fc1", norm(f"{name}.norm2", tokens), 4 * width)
            hidden = conv(f"{name}.mlp.dwconv.dwconv", hidden, 4 * width, 3, 1, 1, 4 * width)
            tokens = tokens + linear(f"{name}.mlp.fc2", F.gelu(hidden), width)
        tokens = norm(f"backbone.norm{stage}", tokens)
        stages.append(linear(f"decode_head.linear_c{stage}.proj", tokens, FUSED).movedim(3, 1))
    maps = torch.cat([F.interpolate(each, stages[0].shape[2:], mode="bilinear") for each in stages[::-1]], 1)
    name = "decode_head.linear_fuse"
    maps = F.conv2d(maps, weights.setdefault(f"{name}.conv.weight", torch.randn(FUSED, 4 * FUSED, 1, 1) / 14))
    moments = [weights.setdefault(f"{name}.bn.running_{each}", torch.rand(FUSED) + 0.5) for each in ("mean", "var")]
    maps = F.batch_norm(maps, *moments, *pair(f"{name}.bn", FUSED)).relu()
    pair("decode_head.conv_seg", 19, 128, 1, 1)
    return F.conv2d(maps, *pair("decode_head.linear_pred", 19, FUSED, 1, 1))


def test_the_authors_checkpoint_loads_with_their_config_and_with_mmsegs(tmp_path):
    torch.manual_seed(0)
    frame, weights = torch.randint(256, (64, 96, 3), dtype=torch.uint8), {}
    images = ((frame - torch.tensor([120, 110, 100])) / torch.tensor([50, 60, 70])).movedim(2, 0)[None]
    expected = authors_logits(images, weights)
    torch.save({"state_dict": weights}, tmp_path / "theirs.pth")
    (tmp_path / "old.py").write_text(OLD_CONFIG)

    options = {"model": str(tmp_path / "old.py"), "checkpoint": str(tmp_path / "theirs.pth")}
    predictor = load_predictor(resolve({}, options))
    torch.testing.assert_close(predictor.prepare([frame.numpy()]), images)
    assert predictor.prepare([frame.numpy()[::2, ::2]]).shape == images.shape and predictor.classes[0] == "road"
    torch.testing.assert_close(predictor.network(images).logits, expected, atol=1e-4, rtol=1e-4)

    torch.save(predictor.model.state_dict(), tmp_path / "exported.pth")
    config = zoo_config("segformer/segformer_mit-b0_8xb1-160k_cityscapes-1024x1024.py")
    for name in ("theirs.pth", "exported.pth"):
        logits = gold_seg.load_model(config, tmp_path / name)._forward(images)
        torch.testing.assert_close(logits, expected, atol=1e-4, rtol=1e-4)

    model = gold_seg.load_model(config, tmp_path / "theirs.pth")
    for parameter in model.parameters():
        parameter.data *= 1.1
    write_like(model, str(tmp_path / "theirs.pth"), False, tmp_path / "model.pth")
    trained = torch.load(tmp_path / "model.pth")["state_dict"]
    torch.testing.assert_close(authors_logits(images, trained), model._forward(images), atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(*(x["backbone.block1.0.attn.kv.weight"] * k for x, k in ((trained, 1), (weights, 1.1))))
