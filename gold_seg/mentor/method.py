"""The joint prediction of the mentor and of the model under `gold`: too slow to deploy, and the best labels."""

from dataclasses import dataclass

from torch import Tensor

from gold_seg.gated.frame import FrameSettings
from gold_seg.gated.segmentation import SegmentationGold
from gold_seg.mentor.head import MENTOR_WEIGHT, Mentor
from gold_seg.settings import Fraction


@dataclass
class JointSettings(FrameSettings):
    #: The mentor's weight in the mean of the two log-probabilities.
    mentor_weight: Fraction = MENTOR_WEIGHT


class Joint(SegmentationGold):
    name = "mentor"
    summary = "which is the joint prediction of gold and a mentor"
    Settings = JointSettings

    def setup(self) -> None:
        self.mentor = Mentor(self.source.calibration, "The method 'mentor'")
        super().setup()

    def adapt(self, images: Tensor) -> Tensor:
        return self.joined(images, super().adapt(images))

    def infer(self, images: Tensor) -> Tensor:
        return self.joined(images, super().infer(images))

    def joined(self, images: Tensor, logits: Tensor) -> Tensor:
        own = self.mentor(self.network.to_pixels(images), logits.shape[2:])
        return self.mentor.joint(own, logits, self.settings.mentor_weight)
