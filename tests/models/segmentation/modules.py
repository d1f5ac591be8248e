"""Plain modules, and frames for them."""

import torch
import torch.nn.functional as F
from torch import nn


def up(maps, align_corners=False):
    return F.interpolate(maps, scale_factor=2, mode="bilinear", align_corners=align_corners)


class Small(nn.Module):
    def __init__(self, end, head=None, channels=3):
        super().__init__()
        self.body = nn.Sequential(nn.Conv2d(channels, 8, 3, 2, 1), nn.BatchNorm2d(8), nn.ReLU())
        self.head, self.aux, self.end = head or nn.Conv2d(8, 5, 1), nn.Conv2d(8, 5, 1), end

    def forward(self, images):
        return self.end(self, self.body(images))


def masks(model, features):
    classes = model.head(features.mean((2, 3))).unflatten(1, (5, 4))
    return {"pred_logits": classes, "pred_masks": model.aux(features)}


def torchvision_model(name):
    from torchvision.models import segmentation

    return getattr(segmentation, name)(weights_backbone=None, num_classes=5, aux_loss="lraspp" not in name)


def frames(count=3, channels=3, size=(64, 96)):
    return list(torch.rand(count, 1, channels, *size, generator=torch.Generator().manual_seed(1)))
