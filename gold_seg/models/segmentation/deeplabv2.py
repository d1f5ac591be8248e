"""DeepLabV2 (Chen et al., TPAMI 2018), in the form of CarlaTTA's source model (Marsden et al., IJCNN 2024)."""

from collections.abc import Sequence
from typing import Any, ClassVar

from mmseg.models import EncoderDecoder, ResNet
from mmseg.models.decode_heads.decode_head import BaseDecodeHead
from mmseg.registry import MODELS
from torch import Tensor, nn

from gold_seg.carla_classes import CLASSES, PALETTE
from gold_seg.core.classifier import SummedConvs


@MODELS.register_module()
class DeepLabV2ResNet(ResNet):
    """A ResNet whose max-pool rounds its output size up, as Caffe's did."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.maxpool.ceil_mode = True


@MODELS.register_module()
class DeepLabV2Head(BaseDecodeHead):
    """The classifier is the whole head: a sum of dilated 3×3 convolutions of the backbone's features."""

    def __init__(self, in_channels: int, dilations: Sequence[int] = (6, 12, 18, 24), **options: Any) -> None:
        defaults = dict(channels=in_channels, dropout_ratio=0, init_cfg=dict(type="Normal", layer="Conv2d", std=0.01))
        super().__init__(in_channels, **(defaults | options))
        self.conv_seg = SummedConvs(
            [nn.Conv2d(in_channels, self.out_channels, 3, padding=rate, dilation=rate) for rate in dilations]
        )

    def forward(self, inputs: Sequence[Tensor]) -> Tensor:
        return self.cls_seg(self._transform_inputs(inputs))


@MODELS.register_module()
class DeepLabV2(EncoderDecoder):
    """Loads weights under the key names of the benchmark's `ckpt_seg.pth` as well as under mmseg's."""

    #: That checkpoint names no classes.
    METAINFO: ClassVar = {"classes": CLASSES, "palette": PALETTE}

    @staticmethod
    def rename_key(name: str) -> str:
        if name.startswith(("conv1.", "bn1.", "layer")):
            return f"backbone.{name}"
        return name.replace("seg_head.conv2d_list.", "decode_head.conv_seg.")
