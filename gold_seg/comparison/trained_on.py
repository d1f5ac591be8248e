"""What weights were trained on, so that no comparison scores them there: hashes of the frames, and no picture.

A `record` of them travels inside a checkpoint or graph, and `trained_on.txt` lists them with the frames' names.
"""

import hashlib
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from gold_seg.errors import UserError
from gold_seg.storage import replacing
from gold_seg.streams.text_files import read_text

FILE_NAME, FORMAT = "trained_on.txt", 1
SIDE, FREQUENCIES = 64, 16
BITS = FREQUENCIES**2
#: Near copies differ in at most this share of their bits. The next frame of a video has about 0.05, another view 0.45.
NEAR = 0.18
_SIGNATURE = re.compile(f"[0-9a-f]{{{BITS // 4}}}")


@dataclass(frozen=True)
class TrainedOn:
    """`weights` is the trained weights' hash, and `mentor` the fingerprint of the mentor that taught them, if any."""

    weights: str
    mentor: str | None
    #: Each frame's name and `signature`.
    frames: Sequence[tuple[str, str]]

    def write(self, path: Path) -> None:
        lines = [f"format {FORMAT}", f"weights {self.weights}", f"mentor {self.mentor or 'none'}"]
        lines += [f"{mark} {' '.join(name.splitlines())}" for name, mark in self.frames]
        with replacing(path) as partial:
            partial.write_text("\n".join(lines) + "\n", encoding="utf-8", errors="replace")

    @classmethod
    def read(cls, path: Path) -> "TrainedOn":
        lines = read_text(path, "list of trained frames").splitlines()
        pairs = [line.partition(" ")[::2] for line in lines if line.strip()]
        head, frames = {key: value.strip() for key, value in pairs[:3]}, [(name, mark) for mark, name in pairs[3:]]
        if head.get("format", "").isdecimal() and int(head["format"]) > FORMAT:
            raise UserError(f"{path} has format {head['format']}, and this gold-seg reads {FORMAT}. Upgrade it.")
        whole = all(_SIGNATURE.fullmatch(mark) for _, mark in frames)
        if not whole or not all(head.get(key) for key in ("format", "weights", "mentor")):
            raise UserError(f"{path} is damaged, or is not a list of trained frames from `gold-seg finetune`.")
        return cls(head["weights"], None if head["mentor"] == "none" else head["mentor"], frames)


def record(signatures: Iterable[str]) -> dict[str, Any]:
    """What a checkpoint or graph carries. It names no frame, since it is shipped."""
    return {"format": FORMAT, "signatures": sorted(set(signatures))}


def recorded(content: Any, source: object) -> list[str]:
    """The signatures in the `record` that the file `source` carries. None stands for no record."""
    match content:
        case None:
            return []
        case {"format": int(number)} if number > FORMAT:
            raise UserError(f"{source} lists its training frames in format {number}. Upgrade this gold-seg.")
        case {"signatures": [*marks]} if all(_SIGNATURE.fullmatch(str(mark)) for mark in marks):
            return marks
    raise UserError(f"The list of training frames in {source} is damaged.")


def signature(image: np.ndarray) -> str:
    """A perceptual hash of uint8 RGB (H, W, 3): the signs of the lowest frequencies of its log brightness.

    Signs ignore exposure and haze, so other frames of a dark or foggy drive are as far apart as those of a clear one.
    """
    grey = cv2.cvtColor(np.ascontiguousarray(image), cv2.COLOR_RGB2GRAY).astype(np.float32)
    spectrum = cv2.dct(np.log(cv2.resize(grey, (SIDE, SIDE), interpolation=cv2.INTER_AREA) + 16))
    return np.packbits(spectrum[:FREQUENCIES, :FREQUENCIES] > 0).tobytes().hex()


def near(one: str, other: str, share: float = NEAR) -> bool:
    """Whether two signatures are of near copies."""
    return (int(one, 16) ^ int(other, 16)).bit_count() <= share * BITS


class Copies:
    """`signature in Copies(signatures)` says whether it is of an exact or near copy of one of those frames."""

    def __init__(self, signatures: Iterable[str]) -> None:
        self.signs = _signs("".join(sorted(set(signatures))))

    def sha256(self) -> str:
        return hashlib.sha256(self.signs.tobytes()).hexdigest()

    def __contains__(self, signature: str) -> bool:
        return bool((self.signs @ _signs(signature)[0] >= (1 - 2 * NEAR) * BITS).any())


def _signs(signatures: str) -> np.ndarray:
    return np.unpackbits(np.frombuffer(bytes.fromhex(signatures), np.uint8)).reshape(-1, BITS) * np.float32(2) - 1
