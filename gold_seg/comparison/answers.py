"""People's answers to a spot check. Any number of files count, and their order changes nothing."""

import glob
import json
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gold_seg.comparison.contenders import digest
from gold_seg.comparison.points import PLACE
from gold_seg.comparison.pool import CELL, ID
from gold_seg.errors import UserError
from gold_seg.storage import FORMAT
from gold_seg.streams.text_files import read_text

LARGEST_FILE = 10 * 2**20
#: By point and by who answered: the revision of their file, and a class id. "Can't tell" is the number of classes.
Answers = dict[int, dict[str, list[int]]]


class Saved(NamedTuple):
    """One file. The page gives each browser an `author`, and counts its changes as the `revision`."""

    path: Path
    author: str
    revision: int
    answers: dict[str, object]


def find_files(given: Sequence[Path], folder: Path) -> list[Path]:
    """A pattern with no folder is looked for here, in the comparison's `folder`, and among the downloads."""
    files = []
    for path in (each.expanduser() for each in given):
        if path.exists() or "*" not in path.name:
            files.append(path)
            continue
        places = [path.parent] if path.parent.name else [path.parent, folder, Path.home() / "Downloads"]
        pattern = "*".join(map(glob.escape, path.name.split("*")))
        if not (found := sorted(each for place in places for each in place.glob(pattern))):
            raise UserError(
                f"There is no {path.name} in {' or '.join(map(str, places))}. Save the answers in points.html, and "
                "give that file as --answers."
            )
        files += found
    return files


def read_file(path: Path) -> Saved:
    try:
        content = json.loads(read_text(path, "file of answers", LARGEST_FILE))
        given, newer = dict(content["answers"].items()), content.get("format", FORMAT) > FORMAT
        saved = Saved(path, str(content.get("author") or digest(given)[:16]), int(content.get("revision", 0)), given)
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError, OverflowError):
        raise UserError(f"{path} is damaged, or is not a file of answers that points.html has saved.") from None
    if newer:
        raise UserError(f"{path} has format {content['format']}, and this gold-seg reads {FORMAT}. Upgrade it.")
    return saved


def add(answers: Answers, saved: Saved, classes: Sequence[str]) -> None:
    """A person's later answer corrects their earlier one, unless it is "can't tell"."""
    choices = [*classes, None]
    for key, name in saved.answers.items():
        if name not in choices:
            raise UserError(f"{saved.path} calls point {key} {name!r:.60}, which is none of {', '.join(classes)}.")
        by_author, new = answers.setdefault(int(key), {}), [saved.revision, choices.index(name)]  # type: ignore[arg-type]
        both = by_author.get(saved.author, new), new
        by_author[saved.author] = max(both, key=lambda each: (each[1] < len(classes), each))


def votes(by_author: Mapping[str, Sequence[int]], classes: int) -> Counter[int]:
    """For one point, how many people named each class."""
    return Counter(told for _, told in by_author.values() if told < classes)


def as_table(asked: np.ndarray, answers: Answers, classes: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows and weights as `from_points` takes them. The majority decides a point, and a tie shares it."""
    rows, weights = [], []
    for point in asked[np.argsort(asked[:, ID])].tolist():
        if point[ID] in answers:
            named = votes(answers[point[ID]], classes)
            leading = sorted(told for told, count in named.items() if count == max(named.values())) or [classes]
            rows += [[point[PLACE], *divmod(point[CELL], classes), told] for told in leading]
            weights += [1 / len(leading)] * len(leading)
    return np.array(rows, int).reshape(-1, 4), np.array(weights)
