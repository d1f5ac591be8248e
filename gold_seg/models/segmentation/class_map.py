"""The user's own classes, each made of some of the model's."""

import csv
import io
import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gold_seg.errors import UserError, unknown_name
from gold_seg.streams.base import IGNORE
from gold_seg.streams.labels.names import VOID, plain_name
from gold_seg.streams.text_files import read_text

COLUMNS = ("id", "name", "model")
LARGEST_FILE = 2**20
Row = dict[str, Any]


@dataclass(frozen=True)
class ClassMap:
    """Class i is `names[i]`. It has `ids[i]` in the user's labels, and is made of the model's classes `members[i]`.

    Classes are in the order of their ids, so i is the id itself where those count from 0 without a gap.
    """

    names: tuple[str, ...]
    ids: tuple[tuple[int, ...], ...]
    members: tuple[tuple[int, ...], ...]
    #: The ids that the table lists with none of the model's classes.
    unscored: tuple[int, ...] = ()

    def merge(self, logits: Tensor) -> Tensor:
        """From the model's logits (N, C, ...) to the user's: probabilities add up, and those left out drop away."""
        groups = (torch.cat([logits[:, one : one + 1] for one in each], 1) for each in self.members)
        return torch.cat([each.logsumexp(1, keepdim=True) if each.shape[1] > 1 else each for each in groups], 1)

    def to_model(self, labels: Tensor, logits: Tensor) -> Tensor:
        """Labels (N, H, W) in the model's classes: of each class's members, the likeliest by `logits` (N, C, H, W)."""
        found = torch.full_like(labels, IGNORE, dtype=torch.long)
        for index, each in enumerate(self.members):
            members = torch.tensor(each, device=logits.device)
            found = torch.where(labels == index, members[logits[:, members].argmax(1)], found)
        return found

    def to_label_ids(self, predicted: np.ndarray) -> np.ndarray:
        return np.array([each[0] for each in self.ids], np.uint8)[predicted]

    def by_label_id(self) -> dict[int, int]:
        """The class of each id that the table lists, or `IGNORE`."""
        return dict.fromkeys(self.unscored, IGNORE) | {one: at for at, each in enumerate(self.ids) for one in each}

    def by_model_class(self) -> dict[int, int]:
        return {one: at for at, each in enumerate(self.members) for one in each}

    def rows(self) -> list[dict[str, str]]:
        """The table as JSON, which the setting `class_map` takes in the place of a file."""
        rows = [*zip(self.ids, self.names, self.members, strict=True), *(((each,), "", ()) for each in self.unscored)]
        return [{"id": _joined(ids), "name": name, "model": _joined(members)} for ids, name, members in rows]


def read_table(path: Path) -> list[Row]:
    """Spreadsheets separate by commas, semicolons or tabs, as their language has it."""
    text = re.sub(r"\Asep=.\n", "", read_text(path, "class map", LARGEST_FILE))
    for delimiter in ",;\t":
        try:
            cells = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
            lines = [line for line in cells if "".join(line).strip()[:1] not in ("", "#")]
        except csv.Error as error:
            raise UserError(f"The class map {path} is no CSV: {error}.") from None
        header = [cell.strip().lower() for cell in next(iter(lines), [])]
        if set(COLUMNS) <= set(header):
            if long := next((line for line in lines if "".join(line[len(header) :]).strip()), None):
                raise UserError(
                    f"The class map {path} has more cells than columns in the row {delimiter.join(long)}. Put + "
                    "between the model's classes."
                )
            return [dict(zip(header, line, strict=False)) for line in lines[1:]]
    raise UserError(f"The class map {path} must begin with the line id,name,model, and go on as in 8,car,car+truck.")


def class_map_from(rows: Sequence[Row], classes: Sequence[str], source: str) -> ClassMap:
    """`classes` are the model's, and `source` names the table in messages."""
    found, unscored, lacking = [], [], []
    for row in rows:
        numbers, name, model = (str(row.get(key, "")).strip() for key in COLUMNS)
        ids = [_number(each) for each in numbers.split("+")]
        if not all(0 <= each <= IGNORE for each in ids):
            raise UserError(f"The {source} gives '{name}' the id '{numbers}'. An id is a whole number up to {IGNORE}.")
        if model and not name:
            raise UserError(f"The {source} has no name for the id {numbers}.")
        if model:
            parts = [model] if model in classes else model.split("+")
            found.append((tuple(ids), name, tuple(_model_class(each.strip(), classes, source) for each in parts)))
        else:
            unscored += ids
            lacking += [name] if name and plain_name(name) not in VOID else []
    if len(found) < 2:
        raise UserError(f"The {source} needs at least two classes, each with some of the model's.")
    all_ids, names, members = zip(*sorted(found), strict=True)
    listed = {
        "id": [*unscored, *(one for each in all_ids for one in each)],
        "name": names,
        "model's class": [classes[one] for each in members for one in each],
    }
    for kind, values in listed.items():
        if len(set(values)) < len(values):
            raise UserError(f"The {source} has the {kind} '{max(values, key=values.count)}' twice.")
    if lacking:
        logging.getLogger(__name__).warning(
            "The %s gives none of the model's classes to %s, which is not scored.", source, ", ".join(lacking)
        )
    return ClassMap(names, all_ids, members, tuple(unscored))


def _model_class(text: str, classes: Sequence[str], source: str) -> int:
    if 0 <= (number := _number(text)) < len(classes):
        return number
    if text in classes:
        return classes.index(text)
    if plain_name(text) in (plain := list(map(plain_name, classes))):
        return plain.index(plain_name(text))
    error = unknown_name(f"class of the model in the {source}:", text, classes)
    raise UserError(f"{error} Or give its id, from 0 to {len(classes) - 1}.")


def _number(text: str) -> int:
    """Or -1. A table that went through pandas may have 5.0."""
    return int(found[1]) if (found := re.fullmatch(r"\s*([0-9]{1,9})(\.0*)?\s*", text)) else -1


def _joined(numbers: Sequence[int]) -> str:
    return "+".join(map(str, numbers))
