"""Clear-weather frames of the built-in roads as an mmseg data set, to train the shipped model on."""

from typing import Any

import numpy as np
from mmengine.dataset import BaseDataset
from mmseg.registry import DATASETS, TRANSFORMS

from gold_seg.carla_classes import CLASSES, PALETTE
from gold_seg.streams.builtin.drive import render
from gold_seg.streams.builtin.weather import Weather

FRAMES_PER_ROAD = 6
FRAME_STEP = 7
HIGHWAY_EVERY = 7


@DATASETS.register_module()
class BuiltInDataset(BaseDataset):
    """A few frames each of the roads with seeds from `first_seed` on. Frames are kept in memory: 0.5 MB each."""

    def __init__(self, frames: int, first_seed: int, **options: Any) -> None:
        self.frames, self.first_seed = frames, first_seed
        self._roads: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}
        metainfo = {"classes": list(CLASSES), "palette": [list(colour) for colour in PALETTE]}
        super().__init__(metainfo=metainfo, serialize_data=False, **options)

    def load_data_list(self) -> list[dict[str, Any]]:
        return [{"frame": frame} for frame in range(self.frames)]

    def get_data_info(self, idx: int) -> dict[str, Any]:
        info = super().get_data_info(idx)
        road, place = divmod(info["frame"], FRAMES_PER_ROAD)
        if road not in self._roads:  # all of a road's frames at once, since they share its blocks
            highway = road % HIGHWAY_EVERY == HIGHWAY_EVERY - 1
            indices = range(0, FRAMES_PER_ROAD * FRAME_STEP, FRAME_STEP)
            self._roads[road] = [render(self.first_seed + road, road + i, Weather(), highway=highway) for i in indices]
        image, label = self._roads[road][place]
        return info | {
            "img": image[..., ::-1].copy(),  # mmseg's pipelines are BGR
            "img_path": f"built-in-{info['frame']:06d}",
            "img_shape": label.shape,
            "ori_shape": label.shape,
            "gt_seg_map": label.copy(),
            "seg_fields": ["gt_seg_map"],
        }


@TRANSFORMS.register_module()
class HalveLabels:
    """mmseg computes the loss at the labels' size, which on a CPU would take longer than this small network does."""

    def __call__(self, results: dict[str, Any]) -> dict[str, Any]:
        return results | {"gt_seg_map": results["gt_seg_map"][1::2, 1::2].copy()}
