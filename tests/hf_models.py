"""Tiny models of the transformers library, with random weights, and their image processors."""

import pytest

transformers = pytest.importorskip("transformers")
NAMES = {"id2label": dict(enumerate(["road", "sky", "car", "tree", "person"]))}
# DETR's mask head halves its width four times, in groups of eight channels.
DETR = dict(d_model=128, encoder_layers=1, decoder_layers=1, encoder_ffn_dim=16, decoder_ffn_dim=16, num_queries=6)
DETR |= dict(backbone=None, use_timm_backbone=False, use_pretrained_backbone=False)


def backbone():
    stages = [f"stage{number}" for number in range(1, 5)]
    return transformers.ResNetConfig(embedding_size=8, hidden_sizes=[8, 8, 16, 16], depths=[1] * 4, out_features=stages)


def segformer():
    config = transformers.SegformerConfig(
        depths=[1] * 4, hidden_sizes=[8, 8, 16, 16], num_attention_heads=[1] * 4, decoder_hidden_size=16, **NAMES
    )
    processor = transformers.SegformerImageProcessor(size={"height": 64, "width": 96})
    return transformers.SegformerForSemanticSegmentation(config), processor


def upernet():
    config = transformers.UperNetConfig(
        backbone_config=backbone(), hidden_size=16, auxiliary_in_channels=16, auxiliary_channels=8, **NAMES
    )
    processor = transformers.SegformerImageProcessor(size={"height": 64, "width": 96})
    return transformers.UperNetForSemanticSegmentation(config), processor


def mask2former():
    widths = dict.fromkeys(("feature_size", "mask_feature_size", "hidden_dim"), 32)
    widths |= dict.fromkeys(("encoder_feedforward_dim", "dim_feedforward"), 32)
    config = transformers.Mask2FormerConfig(
        backbone_config=backbone(), encoder_layers=1, decoder_layers=2, num_queries=6, **widths, **NAMES
    )
    processor = transformers.Mask2FormerImageProcessor(size={"height": 64, "width": 96})
    return transformers.Mask2FormerForUniversalSegmentation(config), processor


def maskformer():
    decoder = transformers.DetrConfig(backbone_config=backbone(), **DETR)
    sizes = dict(fpn_feature_size=32, mask_feature_size=32)
    config = transformers.MaskFormerConfig(backbone_config=backbone(), decoder_config=decoder, **sizes, **NAMES)
    processor = transformers.MaskFormerImageProcessor(size={"height": 64, "width": 96})
    return transformers.MaskFormerForInstanceSegmentation(config), processor


def detr(name="Detr"):
    config = getattr(transformers, f"{name}Config")(backbone_config=backbone(), **DETR, **NAMES)
    processor = getattr(transformers, f"{name}ImageProcessor")(size={"height": 64, "width": 96})
    return getattr(transformers, f"{name}ForSegmentation")(config), processor


def conditional_detr():
    return detr("ConditionalDetr")


def eomt(**options):
    if not hasattr(transformers, "EomtConfig"):
        pytest.skip("this release of transformers has no EoMT")
    sizes = dict(hidden_size=16, num_hidden_layers=2, num_attention_heads=1, image_size=48, patch_size=8)
    config = transformers.EomtConfig(num_blocks=1, num_queries=6, initializer_range=0.5, **sizes, **NAMES)
    options = options or dict(size={"shortest_edge": 48, "longest_edge": None}, do_split_image=True)
    return transformers.EomtForUniversalSegmentation(config), transformers.EomtImageProcessor(**options)


def vit():
    sizes = dict(hidden_size=16, num_hidden_layers=1, num_attention_heads=1, intermediate_size=16, image_size=32)
    processor = transformers.ViTImageProcessor(size={"height": 32, "width": 32})
    return transformers.ViTForImageClassification(transformers.ViTConfig(**sizes, **NAMES)), processor


BUILDERS = segformer, upernet, mask2former, maskformer, detr, conditional_detr, eomt, vit
MODELS = {each.__name__: each for each in BUILDERS}
