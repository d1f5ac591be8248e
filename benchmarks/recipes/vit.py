"""DINOv2's small ViT (Oquab et al., 2023), frozen, under a linear head for CamVid."""

from pathlib import Path

import cv2
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers import AutoModel

from gold_seg.storage import replacing

CLASSES, PATCH, ROWS = 11, 14, 18


class Segmenter(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.backbone = AutoModel.from_pretrained("facebook/dinov2-small")
        self.head = nn.Conv2d(self.backbone.config.hidden_size, CLASSES, 1)
        self.register_buffer("mean", torch.tensor([0.485, 0.456, 0.406]).view(3, 1, 1))
        self.register_buffer("std", torch.tensor([0.229, 0.224, 0.225]).view(3, 1, 1))

    def features(self, pixels: Tensor) -> Tensor:
        columns = max(1, round(ROWS * pixels.shape[3] / pixels.shape[2]))
        pixels = F.interpolate(pixels, (ROWS * PATCH, columns * PATCH), mode="bilinear")
        tokens = self.backbone((pixels - self.mean) / self.std).last_hidden_state
        return tokens[:, 1:].transpose(1, 2).unflatten(2, (ROWS, columns))

    def forward(self, pixels: Tensor) -> Tensor:
        return self.head(self.features(pixels))


def build() -> nn.Module:
    return Segmenter()


def train(source: Path, out: Path) -> None:
    """On every fourth frame, with each patch's shares of the classes as its target."""
    torch.manual_seed(0)
    model, features, targets = Segmenter().eval(), [], []
    for path in sorted((source / "images").iterdir())[::4]:
        pixels = torch.from_numpy(cv2.imread(str(path))).flip(2).permute(2, 0, 1)[None] / 255
        labels = torch.from_numpy(cv2.imread(str(source / "labels" / f"{path.stem}.png"), cv2.IMREAD_GRAYSCALE))
        with torch.no_grad():
            features.append(model.features(pixels))
        classes = (labels == torch.arange(CLASSES)[:, None, None]).float()
        targets.append(F.adaptive_avg_pool2d(classes[None], features[-1].shape[2:]))
    inputs, wanted = (torch.cat(each).movedim(1, -1).flatten(0, 2) for each in (features, targets))
    wanted = wanted * wanted.mean(0).pow(-0.25)
    optimizer = torch.optim.AdamW(model.head.parameters(), 3e-3, weight_decay=0.1)
    for _ in range(300):
        F.cross_entropy(F.linear(inputs, model.head.weight.flatten(1), model.head.bias), wanted).backward()
        optimizer.step()
        optimizer.zero_grad()
    with replacing(out) as partial:
        torch.save(model.state_dict(), partial)
