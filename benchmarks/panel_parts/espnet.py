"""ESPNet (Mehta et al., ECCV 2018) with its authors' Cityscapes weights.

The panel puts this file beside their `Model.py` and `espnet.pth`, from a clone of sacmehta/ESPNet.
"""

import runpy
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

HEIGHT, STRIDE, CLASSES = 512, 8, 19
#: In their order of blue, green and red. They divide by 255 after normalising.
MEAN, STD = (72.3923111, 82.90893555, 73.15840149), (45.3192215, 46.15289307, 44.91483307)


class Segmenter(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        here = Path(__file__).parent
        self.net = runpy.run_path(str(here / "Model.py"))["ESPNet"](CLASSES + 1, 2, 8)
        self.net.load_state_dict(torch.load(here / "espnet.pth", "cpu", weights_only=True))
        # Their last class is "unlabelled", which their evaluation doesn't score either.
        self.net.classifier.weight = nn.Parameter(self.net.classifier.weight[:, :CLASSES].clone())
        self.net.classifier.out_channels = CLASSES
        self.register_buffer("mean", torch.tensor(MEAN).view(3, 1, 1) / 255)
        self.register_buffer("std", torch.tensor(STD).view(3, 1, 1))

    def forward(self, pixels: Tensor) -> Tensor:
        width = STRIDE * round(HEIGHT * pixels.shape[3] / pixels.shape[2] / STRIDE)
        pixels = F.interpolate(pixels, (HEIGHT, width), mode="bilinear")
        return self.net((pixels.flip(1) - self.mean) / self.std)


def build() -> nn.Module:
    return Segmenter()
