"""The mentor: a linear head on the backbone, fitted to the model's own predictions on clean frames."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Protocol

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from gold_seg.core.classifier import as_samples
from gold_seg.core.learning.distortions import relit
from gold_seg.core.random_state import RandomState
from gold_seg.errors import UserError
from gold_seg.mentor.backbone import Backbone
from gold_seg.methods.source_data import Calibration, MentorHead
from gold_seg.models.devices import area_scaled
from gold_seg.models.segmentation.class_map import ClassMap
from gold_seg.progress import progress_bar

STEPS, PATCHES_A_STEP, RATE = 300, 2048, 3e-3
#: On the squared weights. With less, the head takes street lamps for traffic lights. With more, it drops rare classes.
PENALTY = 0.1
#: A class weighs its frequency to the power −BALANCE.
BALANCE = 0.5
#: The mentor knows the classes that lead in at least this many patches of the clean frames.
FEWEST_PATCHES = 4
#: The mentor's weight against the model's in the joint prediction.
MENTOR_WEIGHT = 0.75
#: The weight of the model's detail within a patch, and the log-probability below which there is none.
DETAIL, LEAST_LOG = 0.85, -9.0
#: In labels, the model loses its say as the share of patches on which it agrees with the mentor falls between these.
COPING, LOST = 0.8, 0.5
#: At most so many clean frames fit the head.
MENTOR_FRAMES = 48


class Judge(Protocol):
    """What a comparison asks of a mentor of either kind, in the classes that are scored."""

    @property
    def known(self) -> np.ndarray:
        """(C,): which classes it can tell."""

    def map_of(self, frame: np.ndarray) -> np.ndarray:
        """Its class ids (H, W) for uint8 RGB (H, W, 3)."""


class Mentor:
    """Loads the backbone that the calibration names, or `backbone` if that has moved. `purpose` is for messages.

    The head has the network's classes. With a `class_map`, `map_of` and `known` are in the user's.
    """

    def __init__(
        self,
        calibration: Calibration | MentorHead | None,
        purpose: str,
        backbone: Backbone | str | None = None,
        class_map: ClassMap | None = None,
    ) -> None:
        head = calibration.mentor if isinstance(calibration, Calibration) else calibration
        if head is None:
            raise UserError(
                f"{purpose} needs a calibration with a mentor. Make one with `gold-seg calibrate --mentor`, and pass "
                "it as --calibration."
            )
        if backbone is None and Path(head.backbone).is_absolute() and not Path(head.backbone).exists():
            raise UserError(f"The mentor's backbone is no longer in {head.backbone}. Pass its folder as --mentor.")
        if not isinstance(backbone, Backbone):
            backbone = Backbone(backbone or head.backbone, head.weight.device)
        if head.fingerprint not in (backbone.fingerprint, backbone.whole_fingerprint):
            raise UserError(
                f"The backbone {backbone.name} has other weights than those that the mentor was fitted on. "
                "Pass those as --mentor, or fit the mentor again."
            )
        self.head, self.backbone, self.class_map = head._replace(backbone=backbone.name), backbone, class_map

    @property
    def known(self) -> np.ndarray:
        own = self.head.known.cpu().numpy()
        return np.array([own[list(each)].any() for each in self.class_map.members]) if self.class_map else own

    def __call__(self, pixels: Tensor, size: Sequence[int] | None = None) -> Tensor:
        """Logits (N, C, *size) for RGB in [0, 1], by default one a patch. Only the known classes' mean anything."""
        logits = F.conv2d(self.backbone(pixels), self.head.weight[..., None, None], self.head.bias).float()
        return F.interpolate(logits, tuple(size), mode="bilinear") if size else logits

    def classes(self, logits: Tensor) -> Tensor:
        """The class ids (N, h, w) that its own logits stand for."""
        return logits.masked_fill(~self.head.known[:, None, None], -torch.inf).max(1).indices

    def map_of(self, frame: np.ndarray) -> np.ndarray:
        """Its own class ids (H, W) for uint8 RGB (H, W, 3)."""
        pixels = torch.tensor(frame, device=self.head.weight.device).permute(2, 0, 1)[None] / 255
        logits = self(pixels, frame.shape[:2]).masked_fill(~self.head.known[:, None, None], -torch.inf)
        return (self.class_map.merge(logits) if self.class_map else logits)[0].max(0).indices.cpu().numpy()

    def joint(self, own: Tensor, model: Tensor, weight: float = MENTOR_WEIGHT) -> Tensor:
        """Log-probabilities from its own logits and the model's.

        Classes that it doesn't know keep the model's probability. The others split the rest by a weighted mean of both.
        """
        unknown, model = ~self.head.known[:, None, None], model.float().log_softmax(1)
        rest = model.masked_fill(unknown, -torch.inf).logsumexp(1, keepdim=True)
        return torch.where(
            unknown, model, model.lerp(own, weight).masked_fill(unknown, -torch.inf).log_softmax(1) + rest
        )

    def detailed(self, own: Tensor, model: Tensor, weight: float = MENTOR_WEIGHT) -> Tensor:
        """The joint prediction on the patches of `own`, with the finer detail of the `model`'s logits put back."""
        model = model.float().log_softmax(1)
        pooled = area_scaled(model.exp(), own.shape[2:]).clamp_min(1e-9).log()
        # A model that is lost is as sure as ever, and would outvote the mentor: it takes a night sky for trees.
        agreement = (self.classes(own) == self.classes(pooled)).float().mean().item()
        say = min(max((agreement - LOST) / (COPING - LOST), 0.1), 1)
        coarse = self.joint(own, pooled, weight**say) - DETAIL * pooled.clamp_min(LEAST_LOG)
        fine = F.interpolate(coarse, model.shape[2:], mode="bilinear") + DETAIL * model.clamp_min(LEAST_LOG)
        return fine.log_softmax(1)


def fit_head(frames: Iterable[tuple[Tensor, Tensor]], count: int, backbone: Backbone, seed: int) -> MentorHead:
    """`frames` gives `count` clean frames, as RGB (1, 3, H, W) in [0, 1] with the probabilities (1, C, h, w) to learn.

    Each is also seen mirrored and relit.
    """
    with RandomState(seed).applied(), progress_bar("fitting the mentor", count, least=4) as advance:
        features, targets = [], []
        for done, (pixels, wanted) in enumerate(frames, 1):
            views = torch.cat([backbone(pixels), backbone(relit(pixels, wanted).flip(3)).flip(3)])
            features.append(as_samples(views))
            targets.append(as_samples(area_scaled(wanted, views.shape[2:])).repeat(2, 1))
            advance(done, "")
        probabilities = torch.cat(targets)
        weight, bias = _regression(torch.cat(features), probabilities)
    known = probabilities.argmax(1).bincount(minlength=len(bias)) >= 2 * FEWEST_PATCHES
    if known.sum() < 2:
        raise UserError("The model finds only one class in the clean frames, so a mentor can't learn from them.")
    return MentorHead(backbone.name, backbone.fingerprint, weight, bias, known)


def _regression(features: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Class-balanced logistic regression on standardised features, with the standardisation folded into the result."""
    deviation, mean = torch.std_mean(features, 0)
    deviation += 1e-6
    features.sub_(mean).div_(deviation)
    targets = targets * (targets.mean(0) + 1e-4).pow(-BALANCE)
    targets /= targets.sum(1).mean()
    weight = features.new_zeros(targets.shape[1], len(mean), requires_grad=True)
    bias = features.new_zeros(targets.shape[1], requires_grad=True)
    optimizer = torch.optim.Adam([weight, bias])
    for step in range(STEPS):
        chosen = torch.randint(len(features), (PATCHES_A_STEP,))
        loss = F.cross_entropy(F.linear(features[chosen], weight, bias), targets[chosen])
        (loss + PENALTY * weight.square().sum()).backward()
        optimizer.param_groups[0]["lr"] = RATE * (1 - step / STEPS)
        optimizer.step()
        optimizer.zero_grad()
    folded = weight.detach() / deviation
    return folded, bias.detach() - folded @ mean
