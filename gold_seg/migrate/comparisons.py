"""Comparisons that 0.2.0 stored, and the frames that its lessons held."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import cv2
import numpy as np


def upgraded(state: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Its points keep their ids, so the answers that its page saves still count."""
    if "asked" in state:
        return state
    hashes = json.dumps([state["about"][each]["sha256"] for each in ("model", "candidate", "input")])
    pixels = np.concatenate([each["pixels"] for each in state["conditions"].values()])
    key = hashlib.sha256(hashes.encode()).hexdigest().encode() + pixels.tobytes()
    tag = str(10**5 + int(hashlib.sha256(key).hexdigest(), 16) % (9 * 10**5))
    pixels = np.c_[np.array([int(f"{tag}{row}") for row in range(len(pixels))], np.int64), pixels]
    places = np.repeat(range(len(state["conditions"])), [len(each["pixels"]) for each in state["conditions"].values()])
    page = []
    with suppress(OSError, ValueError, LookupError, TypeError):
        page = [int(each["id"]) for each in json.loads((folder / "points.json").read_bytes())["points"]]
    rules, asked = state["rules"], np.isin(pixels[:, 0], [*page, *pixels[list(state["answers"]), 0]])
    misfed = f"the model seems to be fed wrongly, so a gain says little. {rules['misfed']}"
    return state | {
        "conditions": {
            name: _condition(each, pixels[places == place])
            for place, (name, each) in enumerate(state["conditions"].items())
        },
        "rules": {"critical": rules["critical"], "tolerance": rules["tolerance"]}
        | {"caveats": [misfed] * bool(rules["misfed"])},
        "stretches": [],
        "tag": tag,
        "asked": np.c_[pixels, places][asked],
        "rounds": [page] * bool(page),
        "views": {},
        "answers": {int(pixels[row, 0]): {"earlier": [0, told]} for row, told in state["answers"].items()},
    }


def files_written(folder: Path) -> list[str]:
    """Those that a comparison without a list of its files has written. Its conditions.csv may have been edited."""
    if (folder / "written.json").exists() or not (folder / "comparison.safetensors").exists():
        return []
    pages = [each for each in (folder / "report.html", folder / "points.html") if each.is_file()]
    ours = [each.name for each in pages if "· gold-seg</title>".encode() in each.read_bytes()]
    return [*ours, "comparison.json", "points.json", "to_label.txt"]


def frames_held(lesson: Mapping[str, Any]) -> Iterator[np.ndarray]:
    """As RGB. The first lessons kept their training frames, and no signatures."""
    for drive in lesson.get("taught_frames", ()):
        yield from (np.asarray(cv2.imdecode(frame.numpy(), cv2.IMREAD_COLOR))[..., ::-1] for frame in drive)


def _condition(old: dict[str, Any], pixels: np.ndarray) -> dict[str, Any]:
    shots = [each | {"lost": np.zeros(len(old["cells"]), np.int64)} for each in old["shots"]]
    for kind, places in enumerate(old["worst"]):
        for rank, place in enumerate(places):
            shots[place]["lost"][kind] = len(places) - rank
    # It did not note on which frames the models disagree, so all may have been the unlabelled ones.
    labelled = old["labels"] and old["labels"]["frames"] == old["frames"]
    offers = [{"name": name, "mark": mark, "disputed": counts, "score": 0} for name, mark, counts in old["unlabelled"]]
    return {key: old[key] for key in ("frames", "left_out", "labels", "mentor", "cells", "picture")} | {
        "unreadable": 0,
        "unlabelled": old["cells"] * (not labelled),
        "flicker": np.zeros(3, np.int64),
        "boxes": None,
        "regions": None,
        "pixels": pixels,
        "shots": [each for each in shots if each["basis"] != "none"],
        "missed": [],
        "offers": [each | {"drive": 0, "position": 0, "mask": b""} for each in offers],
    }
