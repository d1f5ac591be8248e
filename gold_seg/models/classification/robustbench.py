"""The three benchmark networks, with the key names of RobustBench's checkpoints (Croce et al., NeurIPS 2021)."""

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor, nn

from gold_seg.models.classification.preprocessing import Preprocessing


class WideBlock(nn.Module):
    def __init__(self, before: int, after: int, stride: int = 1) -> None:
        super().__init__()
        self.bn1 = nn.BatchNorm2d(before)
        self.conv1 = nn.Conv2d(before, after, 3, stride, 1, bias=False)
        self.bn2 = nn.BatchNorm2d(after)
        self.conv2 = nn.Conv2d(after, after, 3, 1, 1, bias=False)
        self.convShortcut = nn.Conv2d(before, after, 1, stride, bias=False) if before != after else None

    def forward(self, maps: Tensor) -> Tensor:
        active = self.bn1(maps).relu_()
        skip = self.convShortcut(active) if self.convShortcut else maps
        return skip + self.conv2(self.bn2(self.conv1(active)).relu_())


class WideResNet(nn.Module):
    """WRN-28-10 for CIFAR-10 (Zagoruyko and Komodakis, BMVC 2016)."""

    def __init__(self) -> None:
        super().__init__()
        self.conv1 = nn.Conv2d(3, 16, 3, 1, 1, bias=False)
        self.block1 = self.stage(16, 160, 1)
        self.block2 = self.stage(160, 320, 2)
        self.block3 = self.stage(320, 640, 2)
        self.bn1 = nn.BatchNorm2d(640)
        self.fc = nn.Linear(640, 10)

    @staticmethod
    def stage(before: int, after: int, stride: int) -> nn.Module:
        blocks = [WideBlock(before, after, stride), *(WideBlock(after, after) for _ in range(3))]
        return nn.Sequential(OrderedDict(layer=nn.Sequential(*blocks)))

    def forward(self, images: Tensor) -> Tensor:
        maps = self.block3(self.block2(self.block1(self.conv1(images))))
        return self.fc(self.bn1(maps).relu_().mean((2, 3)))


class GroupedBottleneck(nn.Module):
    def __init__(self, before: int, after: int, stride: int = 1) -> None:
        super().__init__()
        inner = after // 2
        self.conv_reduce = nn.Conv2d(before, inner, 1, bias=False)
        self.bn_reduce = nn.BatchNorm2d(inner)
        self.conv_conv = nn.Conv2d(inner, inner, 3, stride, 1, groups=4, bias=False)
        self.bn = nn.BatchNorm2d(inner)
        self.conv_expand = nn.Conv2d(inner, after, 1, bias=False)
        self.bn_expand = nn.BatchNorm2d(after)
        self.downsample = nn.Sequential()
        if before != after:
            self.downsample.extend([nn.Conv2d(before, after, 1, stride, bias=False), nn.BatchNorm2d(after)])

    def forward(self, maps: Tensor) -> Tensor:
        inner = self.bn(self.conv_conv(self.bn_reduce(self.conv_reduce(maps)).relu_())).relu_()
        return (self.downsample(maps) + self.bn_expand(self.conv_expand(inner))).relu_()


class ResNeXt(nn.Module):
    """ResNeXt-29 (4 × 32d) for CIFAR-100 (Xie et al., CVPR 2017)."""

    def __init__(self) -> None:
        super().__init__()
        self.conv_1_3x3 = nn.Conv2d(3, 64, 3, 1, 1, bias=False)
        self.bn_1 = nn.BatchNorm2d(64)
        self.stage_1 = self.stage(64, 256, 1)
        self.stage_2 = self.stage(256, 512, 2)
        self.stage_3 = self.stage(512, 1024, 2)
        self.classifier = nn.Linear(1024, 100)

    @staticmethod
    def stage(before: int, after: int, stride: int) -> nn.Module:
        return nn.Sequential(
            GroupedBottleneck(before, after, stride), *(GroupedBottleneck(after, after) for _ in range(2))
        )

    def forward(self, images: Tensor) -> Tensor:
        maps = self.bn_1(self.conv_1_3x3(images)).relu_()
        return self.classifier(self.stage_3(self.stage_2(self.stage_1(maps))).mean((2, 3)))


def resnet50() -> nn.Module:
    import torchvision

    return torchvision.models.resnet50()


@dataclass(frozen=True)
class BenchmarkModel:
    build: Callable[[], nn.Module]
    preprocessing: Preprocessing
    #: The checkpoint's name in DATA_ROOT/models, and the name that `gold-seg download` knows it by.
    file: str
    download: str


MODELS = {
    "Standard": BenchmarkModel(WideResNet, Preprocessing(size=(32, 32)), "Standard.pt", "cifar10-standard"),
    "Hendrycks2020AugMix_ResNeXt": BenchmarkModel(
        ResNeXt,
        Preprocessing(mean=(0.5, 0.5, 0.5), std=(0.5, 0.5, 0.5), size=(32, 32)),
        "Hendrycks2020AugMix_ResNeXt.pt",
        "cifar100-augmix",
    ),
    "Standard_R50": BenchmarkModel(
        resnet50,
        Preprocessing(mean=(0.485, 0.456, 0.406), std=(0.229, 0.224, 0.225), size=(224, 224), crop_pct=0.875),
        "resnet50-0676ba61.pth",
        "imagenet-resnet50",
    ),
}
#: RobustBench keeps the normalisation in buffers, which some of its files hold too. Here it is in `Preprocessing`.
NORMALISATION_KEYS = ("mu", "sigma", "normalize.mean", "normalize.std")
