"""ESPNet (Mehta et al., ECCV 2018) with p = 2 and q = 8, for the Cityscapes weights of `gold-seg download espnet`."""

from collections import OrderedDict
from itertools import accumulate

import torch
import torch.nn.functional as F
from torch import Tensor, nn

HEIGHT, STRIDE, CLASSES = 512, 8, 19
#: The decoder has a channel for each class, and one for "unlabelled".
WIDTH = CLASSES + 1
#: Of blue, green and red in 0..255. The authors divide by 255 after normalising.
MEAN, STD = (72.3923111, 82.90893555, 73.15840149), (45.3192215, 46.15289307, 44.91483307)
EPS = 1e-3
CITYSCAPES = {
    **{"road": (128, 64, 128), "sidewalk": (244, 35, 232), "building": (70, 70, 70), "wall": (102, 102, 156)},
    **{"fence": (190, 153, 153), "pole": (153, 153, 153), "traffic light": (250, 170, 30)},
    **{"traffic sign": (220, 220, 0), "vegetation": (107, 142, 35), "terrain": (152, 251, 152), "sky": (70, 130, 180)},
    **{"person": (220, 20, 60), "rider": (255, 0, 0), "car": (0, 0, 142), "truck": (0, 0, 70), "bus": (0, 60, 100)},
    **{"train": (0, 80, 100), "motorcycle": (0, 0, 230), "bicycle": (119, 11, 32)},
}


def conv(inputs: int, outputs: int, size: int, stride: int = 1, dilation: int = 1) -> nn.Module:
    return nn.Conv2d(inputs, outputs, size, stride, size // 2 * dilation, dilation, bias=False)


def doubling(outputs: int = WIDTH) -> nn.Module:
    return nn.ConvTranspose2d(WIDTH, outputs, 2, 2, bias=False)


def activated(channels: int, **before: nn.Module) -> nn.Module:
    return nn.Sequential(OrderedDict(**before, bn=nn.BatchNorm2d(channels, EPS), act=nn.PReLU(channels)))


class Pyramid(nn.Module):
    """The ESP module: five dilated branches on a fifth of the channels. Running sums of them hide their grids."""

    def __init__(self, inputs: int, outputs: int, halving: bool = False) -> None:
        super().__init__()
        fifth, self.residual = outputs // 5, inputs == outputs
        self.reduce = conv(inputs, fifth, 3, 2) if halving else conv(inputs, fifth, 1)
        widths = (outputs - 4 * fifth, *[fifth] * 4)
        self.branches = nn.ModuleList(conv(fifth, width, 3, dilation=2**level) for level, width in enumerate(widths))
        self.bn, self.act = nn.BatchNorm2d(outputs, EPS), nn.PReLU(outputs)

    def forward(self, maps: Tensor) -> Tensor:
        narrow = self.reduce(maps)
        plain, *dilated = (branch(narrow) for branch in self.branches)
        joined = torch.cat([plain, *accumulate(dilated)], 1)
        return self.act(self.bn(maps + joined if self.residual else joined))


class ESPNet(nn.Module):
    """From RGB in [0, 1]. The layers have the checkpoint's names, where level n is at 1/2ⁿ of the frame's size."""

    dataset_meta = dict(classes=list(CITYSCAPES), palette=list(CITYSCAPES.values()))

    def __init__(self) -> None:
        super().__init__()
        self.level1 = activated(16, conv=conv(3, 16, 3, 2))
        self.b1 = activated(19)
        self.level2_0 = Pyramid(19, 64, halving=True)
        self.level2 = nn.Sequential(*(Pyramid(64, 64) for _ in range(2)))
        self.b2 = activated(131)
        self.level3_0 = Pyramid(131, 128, halving=True)
        self.level3 = nn.Sequential(*(Pyramid(128, 128) for _ in range(8)))
        self.b3 = activated(256)
        self.deep_classes, self.level3_C = conv(256, WIDTH, 1), conv(131, WIDTH, 1)
        self.br = nn.BatchNorm2d(WIDTH, EPS)
        self.conv = activated(WIDTH, conv=conv(WIDTH + 16, WIDTH, 3))
        self.up_l3 = nn.Sequential(doubling())
        self.combine_l2_l3 = nn.Sequential(activated(2 * WIDTH), Pyramid(2 * WIDTH, WIDTH))
        self.up_l2 = nn.Sequential(doubling(), activated(WIDTH))
        self.classifier = doubling(CLASSES)
        self.register_buffer("mean", torch.tensor(MEAN).view(3, 1, 1) / 255, persistent=False)
        self.register_buffer("std", torch.tensor(STD).view(3, 1, 1), persistent=False)

    def forward(self, pixels: Tensor) -> Tensor:
        width = STRIDE * round(HEIGHT * pixels.shape[3] / pixels.shape[2] / STRIDE)
        image = (F.interpolate(pixels, (HEIGHT, width), mode="bilinear").flip(1) - self.mean) / self.std
        image_half = F.avg_pool2d(image, 3, 2, 1)
        half = self.level1(image)
        quarter = self.level2_0(self.b1(torch.cat([half, image_half], 1)))
        quarter = self.b2(torch.cat([self.level2(quarter), quarter, F.avg_pool2d(image_half, 3, 2, 1)], 1))
        eighth = self.level3_0(quarter)
        eighth = self.b3(torch.cat([eighth, self.level3(eighth)], 1))
        decoded = self.up_l3(self.br(self.deep_classes(eighth)))
        decoded = self.up_l2(self.combine_l2_l3(torch.cat([self.level3_C(quarter), decoded], 1)))
        return self.classifier(self.conv(torch.cat([decoded, half], 1)))


def build() -> nn.Module:
    return ESPNet()
