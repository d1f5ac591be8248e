"""How much of a prediction changes from one frame of a video to the next, once the motion is taken out."""

from collections.abc import Sequence

import cv2
import numpy as np

from gold_seg.comparison.trained_on import near

WIDTH, LEAST_HEIGHT = 256, 64
#: Stills follow on as a video's frames do if their signatures differ in at most this share of the bits.
FOLLOWING = 0.1


class Flicker:
    """Of one camera, by DIS optical flow (Kroeger et al., 2016)."""

    def __init__(self, video: bool) -> None:
        self.video, self.flow = video, cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_ULTRAFAST)
        self.last: tuple[str, np.ndarray, list[np.ndarray]] | None = None

    def add(self, image: np.ndarray, mark: str, both: Sequence[np.ndarray]) -> np.ndarray:
        """The pixels that changed for each model, and those that could be followed."""
        size = WIDTH, min(max(LEAST_HEIGHT, round(WIDTH * image.shape[0] / image.shape[1])), 4 * WIDTH)
        grey = cv2.cvtColor(cv2.resize(image, size), cv2.COLOR_RGB2GRAY)
        small = [cv2.resize(ids, size, interpolation=cv2.INTER_NEAREST) for ids in both]
        last, self.last = self.last, (mark, grey, small)
        if last is None or last[1].shape != grey.shape or not (self.video or near(mark, last[0], FOLLOWING)):
            return np.zeros(3, np.int64)
        flow = self.flow.calc(grey, last[1], None)  # type: ignore[call-overload]
        y, x = (np.indices(grey.shape) + flow.transpose(2, 0, 1)[::-1]).round().astype(np.intp)
        seen = (x >= 0) & (x < size[0]) & (y >= 0) & (y < size[1])
        before = (y * size[0] + x)[seen]
        return np.array(
            [*((old.take(before) != new[seen]).sum() for old, new in zip(last[2], small, strict=True)), len(before)]
        )

    def skip(self) -> None:
        """After a frame that is not judged."""
        self.last = None
