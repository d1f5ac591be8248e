import math
from dataclasses import dataclass

from gold_seg.errors import UserError
from gold_seg.settings import require_range


@dataclass
class StreamSettings:
    #: The stream's share in the first layer's statistics once the gate is open. It falls to 0 at `depth`, a share of
    #: the model's normalisation layers.
    stream_share: float = 0.65
    depth: float = 0.55
    #: On a steady stream, as video is, no BatchNorm has less than this part of `stream_share`. A stream is steady while
    #: its frames usually lie within `steady_jump` of the running statistics, and not at all from twice that.
    steady_floor: float = 0.75
    steady_jump: float = 0.1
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
        require_range(self, 0, 1, "stream_share", "steady_floor")
        require_range(self, 1e-6, 1, "first_momentum", "last_momentum")
        require_range(self, 1e-6, math.inf, "depth", "steady_jump")
        require_range(self, 0, math.inf, "prior_images", "gate_start", "restart_shift")
        if self.gate_full < self.gate_start:
            raise UserError(f"The setting gate_full must be at least gate_start, which is {self.gate_start}.")
