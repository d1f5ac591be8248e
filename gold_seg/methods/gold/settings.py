import math
from dataclasses import dataclass
from typing import Literal

from gold_seg.core.statistics.settings import StreamSettings
from gold_seg.core.subspace.tracking import SubspaceSettings
from gold_seg.methods.gold.confidence import USUAL_BUDGET, ConfidenceSettings
from gold_seg.methods.gold.consistency import ConsistencySettings
from gold_seg.settings import require_range


@dataclass
class GoldSettings(ConsistencySettings, ConfidenceSettings, StreamSettings, SubspaceSettings):
    """What both learners have, beside each one's own. The defaults are segmentation's."""

    #: The cost to aim for, in plain forward passes. It sets how often the network takes a step.
    budget: float = USUAL_BUDGET
    learner: Literal["confidence", "consistency"] = "confidence"
    lr: float = 0.018
    subspace_lr: float = 4e-4

    def __post_init__(self) -> None:
        for part in (ConsistencySettings, ConfidenceSettings, StreamSettings, SubspaceSettings):
            part.__post_init__(self)
        require_range(self, 1, math.inf, "budget")
        require_range(self, 0, math.inf, "lr", "subspace_lr")
