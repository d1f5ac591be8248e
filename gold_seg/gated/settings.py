import math
from dataclasses import dataclass

from gold_seg.errors import UserError
from gold_seg.settings import require_range


@dataclass
class StreamSettings:
    """How statistics follow a stream, in either task. The defaults are segmentation's."""

    #: The stream's blend weight in the first layer's statistics once the gate is open.
    stream_share: float = 0.5
    #: How many images the source's statistics count for while the stream is young.
    prior_images: float = 0.0
    #: One image's weight in the running statistics. Early layers follow the light, and deep ones average scenes out.
    first_momentum: float = 0.4
    last_momentum: float = 0.15
    #: The gate opens as the shift goes from the one to the other.
    gate_start: float = 0.5
    gate_full: float = 0.7
    #: A frame that is this much farther from the running statistics than is usual starts them anew.
    restart_shift: float | None = 0.6

    def __post_init__(self) -> None:
        require_range(self, 0, 1, "stream_share")
        require_range(self, 1e-6, 1, "first_momentum", "last_momentum")
        require_range(self, 0, math.inf, "prior_images", "gate_start", "restart_shift")
        if self.gate_full < self.gate_start:
            raise UserError(f"The setting gate_full must be at least gate_start, which is {self.gate_start}.")

    def momentum_at(self, depth: float) -> float:
        return self.first_momentum * (self.last_momentum / self.first_momentum) ** depth


@dataclass
class TrackerSettings(StreamSettings):
    """What a stream of frames adds."""

    #: The blend weight behind the first layer is this times the model's frailty, from 0 to 1.
    deep_share: float = 0.25
    #: There a channel is also corrected for all that it has moved beyond this, from the first to the last layer.
    first_tolerance: float = 0.8
    last_tolerance: float = 1.2
    #: In the place of those, a blend weight that falls from `stream_share` to 0 at this fraction of the layers.
    depth: float | None = None
    #: A stream is steady while its frames usually lie within this of the running statistics, and not from twice that.
    steady_jump: float = 0.1
    #: On a steady stream, no BatchNorm has less than this part of `stream_share`. It harms a robust model.
    steady_floor: float = 0.0
    #: Below this shift, that floor falls with the shift's square.
    steady_shift: float = 1.4

    def __post_init__(self) -> None:
        super().__post_init__()
        require_range(self, 0, 1, "steady_floor", "deep_share")
        require_range(self, 1e-6, math.inf, "depth", "steady_jump")
        require_range(self, 0, math.inf, "steady_shift", "first_tolerance", "last_tolerance")
