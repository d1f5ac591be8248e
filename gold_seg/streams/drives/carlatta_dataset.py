"""CarlaTTA as an mmseg data set, for training and testing under mmengine's Runner."""

from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from mmseg.datasets import BaseSegDataset, LoadAnnotations
from mmseg.registry import DATASETS, TRANSFORMS

from gold_seg.carla_classes import CLASSES, PALETTE
from gold_seg.streams.drives.carlatta import DEFAULT_ROOT, list_sequence
from gold_seg.streams.image_files import read_image
from gold_seg.streams.labels.carla_tags import Numbering, tags_to_ids


@TRANSFORMS.register_module()
class LoadCarlaAnnotations(LoadAnnotations):
    """Reads the tags in a label's red channel as class ids."""

    def _load_seg_map(self, results: dict[str, Any]) -> None:
        ids = tags_to_ids(read_image(results["seg_map_path"])[..., 0], results.get("numbering", "old"))
        subset = results.get("label_map") or {}
        results["gt_seg_map"] = np.array([subset.get(index, index) for index in range(256)], np.uint8)[ids]
        results["seg_fields"].append("gt_seg_map")


@DATASETS.register_module()
class CarlaTTADataset(BaseSegDataset):
    """One sequence or source split. `LoadAnnotations` in its pipeline maps the tags, so usual pipelines work."""

    METAINFO: ClassVar = {"classes": CLASSES, "palette": [list(colour) for colour in PALETTE]}

    def __init__(
        self, sequence: str, data_root: str = str(DEFAULT_ROOT), numbering: Numbering = "old", **options: Any
    ) -> None:
        self.sequence, self.numbering = sequence, numbering
        options["pipeline"] = _with_tag_loader(options.get("pipeline", []))
        super().__init__(data_root=data_root, **options)

    def load_data_list(self) -> list[dict[str, Any]]:
        common = dict(numbering=self.numbering, label_map=self.label_map, reduce_zero_label=False)
        return [
            dict(img_path=str(frame), seg_map_path=str(label), seg_fields=[], **common)
            for frame, label in zip(*list_sequence(Path(self.data_root), self.sequence), strict=True)
        ]


def _with_tag_loader(node: Any) -> Any:
    if isinstance(node, list | tuple):
        return [_with_tag_loader(step) for step in node]
    if isinstance(node, dict) and node.get("type") in ("LoadAnnotations", LoadAnnotations):
        return {**node, "type": LoadCarlaAnnotations}
    if isinstance(node, dict) and "transforms" in node:
        return {**node, "transforms": _with_tag_loader(node["transforms"])}
    return node
