"""The default method: GOLD's subspace adapter, with what measures best around it. docs/gold.md explains it."""

from gold_seg.methods.gold.classification import ClassificationGold
from gold_seg.methods.gold.segmentation import SegmentationGold

__all__ = ["ClassificationGold", "SegmentationGold"]
