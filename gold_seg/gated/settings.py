from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from gold_seg.errors import UserError
from gold_seg.settings import Fraction, NonNegative, Positive


@dataclass
class StreamSettings:
    """How statistics follow a stream, in either task. The defaults are segmentation's."""

    #: The stream's blend weight in the first layer's statistics once the gate is open.
    stream_share: Fraction = 0.5
    #: How many images the source's statistics count for while the stream is young.
    prior_images: NonNegative = 0.0
    #: One image's weight in the running statistics. Early layers follow the light, and deep ones average scenes out.
    first_momentum: Annotated[float, Field(ge=1e-6, le=1)] = 0.4
    last_momentum: Annotated[float, Field(ge=1e-6, le=1)] = 0.15
    #: The gate opens as the shift goes from the one to the other.
    gate_start: NonNegative = 0.5
    gate_full: float = 0.7
    #: A frame that is this much farther from the running statistics than is usual starts them anew.
    restart_shift: NonNegative | None = 0.6

    def __post_init__(self) -> None:
        if self.gate_full < self.gate_start:
            raise UserError(f"The setting gate_full must be at least gate_start, which is {self.gate_start}.")

    def momentum_at(self, depth: float) -> float:
        return self.first_momentum * (self.last_momentum / self.first_momentum) ** depth


@dataclass
class TrackerSettings(StreamSettings):
    """What a stream of frames adds."""

    #: The blend weight behind the first layer is this times the model's sensitivity, from 0 to 1.
    deep_share: Fraction = 0.25
    #: There a channel is also corrected for all that it has moved beyond this, from the first to the last layer.
    first_tolerance: NonNegative = 0.8
    last_tolerance: NonNegative = 1.2
    #: In the place of those, a blend weight that falls from `stream_share` to 0 at this fraction of the layers.
    depth: Positive | None = None
