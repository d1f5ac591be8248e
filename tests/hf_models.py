"""Tiny models of the transformers library, with random weights, and their image processors."""

import pytest

transformers = pytest.importorskip("transformers")
NAMES = {"id2label": dict(enumerate(["road", "sky", "car", "tree", "person"]))}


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


def vit():
    sizes = dict(hidden_size=16, num_hidden_layers=1, num_attention_heads=1, intermediate_size=16, image_size=32)
    processor = transformers.ViTImageProcessor(size={"height": 32, "width": 32})
    return transformers.ViTForImageClassification(transformers.ViTConfig(**sizes, **NAMES)), processor


MODELS = {each.__name__: each for each in (segformer, upernet, mask2former, vit)}
