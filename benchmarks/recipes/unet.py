"""A U-Net of segmentation_models.pytorch on timm's pretrained ResNet-18, for CamVid."""

from pathlib import Path

import cv2
import segmentation_models_pytorch as smp
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from gold_seg.progress import progress_bar
from gold_seg.storage import replacing

STRIDE, CROP, BATCH, STEPS = 32, 192, 3, 450
CLASS_WEIGHTS = (1, 1, 4, 1, 1.5, 1, 3, 3, 1.5, 4, 4)


class Segmenter(nn.Module):
    def __init__(self, pretrained: bool) -> None:
        super().__init__()
        self.net = smp.Unet(
            "tu-resnet18.a1_in1k",
            encoder_weights=pretrained or None,
            decoder_channels=(64, 48, 32, 24, 16),
            classes=len(CLASS_WEIGHTS),
        )
        self.register_buffer("mean", torch.tensor([0.485, 0.456, 0.406]).view(3, 1, 1))
        self.register_buffer("std", torch.tensor([0.229, 0.224, 0.225]).view(3, 1, 1))

    def forward(self, pixels: Tensor) -> Tensor:
        size = [STRIDE * max(1, round(side / STRIDE)) for side in pixels.shape[2:]]
        return self.net((F.interpolate(pixels, size, mode="bilinear") - self.mean) / self.std)


def build() -> nn.Module:
    return Segmenter(pretrained=False)


def crop(image: Path) -> Tensor:
    """A random one, mirrored half the time: red, green, blue and the label, (4, CROP, CROP)."""
    label = cv2.imread(str(image.parents[1] / "labels" / image.name), cv2.IMREAD_GRAYSCALE)
    frame = torch.cat([torch.from_numpy(cv2.imread(str(image))).flip(2), torch.from_numpy(label)[..., None]], 2)
    top, left = (int(torch.randint(side - CROP + 1, ())) for side in label.shape)
    window = frame[top : top + CROP, left : left + CROP].permute(2, 0, 1)
    return window.flip(2) if torch.rand(()) < 0.5 else window


def train(source: Path, out: Path, steps: int = STEPS) -> None:
    torch.manual_seed(0)
    model, images = Segmenter(pretrained=True), sorted((source / "images").iterdir())
    model.to(memory_format=torch.channels_last)
    head = [*model.net.decoder.parameters(), *model.net.segmentation_head.parameters()]
    optimizer = torch.optim.AdamW([{"params": model.net.encoder.parameters()}, {"params": head}], fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, [8e-4, 8e-3], steps, pct_start=0.08)
    with progress_bar("training", steps) as advance:
        for step in range(steps):
            batch = torch.stack([crop(images[index]) for index in torch.randint(len(images), (BATCH,))])
            logits, labels = model(batch[:, :3] / 255), batch[:, 3].long()
            loss = F.cross_entropy(logits, labels, torch.tensor(CLASS_WEIGHTS), ignore_index=255)
            loss.backward()
            optimizer.step()
            optimizer.zero_grad()
            schedule.step()
            advance(step + 1, f"loss {loss.item():.2f}")
    with replacing(out) as partial:
        torch.save(model.state_dict(), partial)
