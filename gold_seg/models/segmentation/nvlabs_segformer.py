"""SegFormer (Xie et al., NeurIPS 2021) as its authors' checkpoints hold it. mmseg's own differs in keys and head."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from mmcv.cnn import ConvModule
from mmseg.models.backbones import MixVisionTransformer
from mmseg.models.decode_heads.decode_head import BaseDecodeHead
from mmseg.registry import MODELS
from torch import Tensor, nn

_DEPTHS = ((2, 2, 2, 2), (2, 2, 2, 2), (3, 4, 6, 3), (3, 4, 18, 3), (3, 8, 27, 3), (3, 6, 40, 3))
_FUSION = "decode_head.linear_fuse.conv.weight"
#: Applied in order. Stages are numbered from 1 there, and from 0 here.
_RENAMES = (
    (r"patch_embed(\d)\.proj\.", r"layers.<\1>.0.projection."),
    (r"patch_embed(\d)\.", r"layers.<\1>.0."),
    (r"block(\d)\.", r"layers.<\1>.1."),
    (r"^backbone\.norm(\d)\.", r"backbone.layers.<\1>.2."),
    (r"attn\.q\.", "attn.attn.in_proj_"),
    (r"attn\.proj\.", "attn.attn.out_proj."),
    (r"mlp\.fc1\.", "ffn.layers.0."),
    (r"mlp\.dwconv\.dwconv\.", "ffn.layers.1."),
    (r"mlp\.fc2\.", "ffn.layers.4."),
    (r"linear_c(\d)\.proj\.", r"projections.<\1>."),
    (r"linear_pred\.", "conv_seg."),
)


@MODELS.register_module()
class NVlabsMiT(MixVisionTransformer):
    """The norms after its convolutions have PyTorch's default epsilon."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        for name, module in self.named_modules():
            if name.endswith(".norm"):
                module.eps = 1e-5


@MODELS.register_module()
class NVlabsSegformerHead(BaseDecodeHead):
    """Each stage is projected with no norm or activation, and the deepest comes first in the fusion."""

    def __init__(self, **options: Any) -> None:
        super().__init__(input_transform="multiple_select", **options)
        self.projections = nn.ModuleList(nn.Conv2d(width, self.channels, 1) for width in self.in_channels)
        self.linear_fuse = ConvModule(len(self.in_channels) * self.channels, self.channels, 1, norm_cfg={"type": "BN"})

    def forward(self, inputs: Sequence[Tensor]) -> Tensor:
        stages = self._transform_inputs(inputs)
        maps = [
            F.interpolate(project(stage), stages[0].shape[2:], mode="bilinear")
            for project, stage in zip(self.projections, stages, strict=True)
        ]
        return self.cls_seg(self.linear_fuse(torch.cat(maps[::-1], 1)))


def convert_model(model: dict[str, Any], weights: Mapping[str, Tensor]) -> None:
    """Change a config's `model` in place, if it or the checkpoint is the authors'."""
    backbone, head = model.get("backbone"), model.get("decode_head")
    if not isinstance(backbone, dict) or not isinstance(head, dict):
        return
    size = re.fullmatch(r"mit_b([0-5])", str(backbone.get("type")))
    if size and size[0] not in MODELS and head.get("type") == "SegFormerHead":
        number, width = int(size[1]), head["decoder_params"]["embed_dim"]
        backbone = {"embed_dims": 64 if number else 32, "num_layers": _DEPTHS[number], "num_heads": (1, 2, 5, 8)}
    elif _FUSION in weights and (backbone.get("type"), head.get("type")) == ("MixVisionTransformer", "SegformerHead"):
        width = len(weights[_FUSION])
    else:
        return
    kept = {key: value for key, value in head.items() if key not in ("feature_strides", "decoder_params")}
    model["backbone"] = {**backbone, "type": "NVlabsMiT"}
    model["decode_head"] = kept | {"type": "NVlabsSegformerHead", "channels": width}


def convert_weights(model: nn.Module, weights: dict[str, Tensor]) -> dict[str, Tensor]:
    """The authors' keys as `model` has them. Any other checkpoint stays as it is."""
    if not isinstance(getattr(model, "backbone", None), NVlabsMiT) or "decode_head.linear_pred.weight" not in weights:
        return weights
    converted = {}
    for name, tensor in weights.items():
        # Their head inherits a conv_seg that it never uses.
        if ".attn.kv." in name or name.startswith("decode_head.conv_seg."):
            continue
        if ".attn.q." in name and (keys_and_values := weights.get(name.replace(".q.", ".kv."))) is not None:
            queries, tensor = tensor, torch.cat([tensor, keys_and_values])
            # As views, so that what is written to the converted tensors reaches the file's.
            queries.data, keys_and_values.data = tensor[: len(queries)], tensor[len(queries) :]
        if re.search(r"(mlp\.fc\d|linear_c\d\.proj)\.weight", name):
            tensor = tensor[..., None, None]
        for pattern, replacement in _RENAMES:
            name = re.sub(pattern, replacement, name)
        converted[re.sub(r"<(\d)>", lambda stage: str(int(stage[1]) - 1), name)] = tensor
    return converted
