"""Any segmentor as a mentor. It needs no fitting, and its classes are matched to the model's by name."""

import logging
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from gold_seg.errors import UserError
from gold_seg.models.predictors.base import Predictor
from gold_seg.streams.base import IGNORE, Sample
from gold_seg.streams.labels.names import plain_name

logger = logging.getLogger(__name__)


class SegmentorMentor:
    """`predictor` is the mentor's, and `student` that of the model which it teaches. `name` is for messages."""

    def __init__(self, predictor: Predictor, student: Predictor, name: str) -> None:
        if misfed := predictor.description.get("misfed"):
            raise UserError(f"The mentor {name} can't teach. {misfed}")
        self.predictor = predictor
        #: (the mentor's classes, the network's): which of the network's classes each of the mentor's may be.
        self.members = _matched(predictor, student)
        matched, judged = self.members.any(1), class_members(student)
        if matched.sum() < 2:
            raise UserError(
                f"The classes of the mentor {name} ({_some(predictor.classes)}) don't match the model's "
                f"({_some(student.classes)}). Give them the same names, or pass a --class-map from the mentor's."
            )
        shared = self.members.float() @ judged.float().T > 0
        #: For each of the student's `classes`, whether the mentor has it.
        self.known: np.ndarray = shared.any(0).numpy()
        self._ids = torch.where(shared.any(1), shared.byte().argmax(1), IGNORE).numpy()
        if lacking := [each for each, known in zip(student.classes, self.known, strict=True) if not known]:
            logger.warning("The mentor has no class %s, so there the model keeps its own answers.", _some(lacking))

    def __call__(self, sample: Sample) -> np.ndarray:
        """Its own class ids (H, W)."""
        return self.predictor(self.predictor.frames_of([sample])).ids[0]

    def map_of(self, frame: np.ndarray) -> np.ndarray:
        """The student's class ids (H, W) for uint8 RGB (H, W, 3), and `IGNORE` for classes that the student lacks."""
        return self._ids[self(Sample("", frame))]


def class_members(predictor: Predictor) -> Tensor:
    """(`classes`, `model_classes`): which of the network's classes make up each of the user's."""
    own = torch.eye(len(predictor.model_classes), dtype=torch.bool)
    return torch.stack([own[list(each)].any(0) for each in predictor.class_map.members]) if predictor.class_map else own


def _matched(mentor: Predictor, student: Predictor) -> Tensor:
    """By the names of the network's classes, and then by the user's. Classes without names go by their ids."""
    own = torch.eye(len(student.model_classes), dtype=torch.bool)
    ids = [each[0] for each in mentor.class_map.ids] if mentor.class_map else list(range(len(mentor.classes)))
    fits = max(ids) < len(own) if mentor.class_map else len(ids) == len(own)
    if fits and (_unnamed(mentor.classes) or _unnamed(student.model_classes)):
        return own[ids]
    named = zip((*student.classes, *student.model_classes), (*class_members(student), *own), strict=True)
    rows = {} if _unnamed(mentor.classes) else {plain_name(name): row for name, row in named}
    return torch.stack([rows.get(plain_name(name), torch.zeros_like(own[0])) for name in mentor.classes])


def _unnamed(classes: Sequence[str]) -> bool:
    return all(name in (f"class {at}", f"LABEL_{at}") for at, name in enumerate(classes))


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:8]) + (", ..." if names[8:] else "")
