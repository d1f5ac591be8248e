import math
from dataclasses import dataclass
from typing import Any, Literal

from gold_seg.core.statistics.stream import StreamSettings
from gold_seg.core.subspace.tracking import SubspaceSettings
from gold_seg.settings import require_range

#: At or below this budget nothing is learnt by gradient.
GRADIENT_FREE = 1.15


@dataclass
class GoldSettings(StreamSettings, SubspaceSettings):
    """The defaults are segmentation's."""

    #: The cost to aim for, in plain forward passes. It sets how often the network takes a step.
    budget: float = 1.5
    learner: Literal["confidence", "consistency"] = "confidence"
    lr: float = 0.018
    subspace_lr: float = 4e-4

    #: For the confidence learner: the share of the way back to the source after each step, of the network and of S.
    pull_back: float = 0.06
    subspace_pull_back: float = 0.02
    #: A pixel weighs its predicted class's running share to the power −balance.
    balance: float = 0.5
    #: A larger frame takes its step on a strip of this many pixels, which bounds memory and latency.
    step_pixels: int = 200_000

    #: For the consistency learner: the images in one step, and whether to mirror them until that proves unsafe.
    step_images: int = 64
    mirror: bool = True
    teacher_momentum: float = 0.999
    #: "auto" is all weights in a model with BatchNorm and at most 100 classes, and the norm layers in any other.
    trains: Literal["auto", "all", "norm"] = "auto"

    def __post_init__(self) -> None:
        StreamSettings.__post_init__(self)
        SubspaceSettings.__post_init__(self)
        require_range(self, 1, math.inf, "budget", "step_pixels")
        require_range(self, 2, math.inf, "step_images")
        require_range(self, 0, math.inf, "lr", "subspace_lr")
        require_range(self, 0, 1, "pull_back", "subspace_pull_back", "balance", "teacher_momentum")


CLASSIFICATION: dict[str, Any] = {
    "budget": 4.3,
    "learner": "consistency",
    "lr": 1e-3,
    "subspace_lr": 1e-3,
    "agop_rate": 0.1,
    # Many unrelated images give sound statistics of their own, so no gate is needed.
    "stream_share": 1.0,
    "prior_images": 8.0,
    "first_momentum": 0.015,
    "last_momentum": 0.015,
    "gate_start": 0.0,
    "gate_full": 0.0,
    "restart_shift": None,
}
