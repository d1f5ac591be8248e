"""A comparison from start to end."""

import dataclasses
import hashlib
import json
import math
import shutil
from collections import Counter, defaultdict
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gold_seg.comparison import answers as spot_checks
from gold_seg.comparison import conditions as tables
from gold_seg.comparison import fleet, pages, points, to_label
from gold_seg.comparison import folder as files
from gold_seg.comparison.boxes import Boxes
from gold_seg.comparison.conditions import Extent, Stretch
from gold_seg.comparison.contenders import Contender, digest
from gold_seg.comparison.estimate import from_points
from gold_seg.comparison.evidence import Plan
from gold_seg.comparison.folder import Folder
from gold_seg.comparison.measures import SpotCheck
from gold_seg.comparison.points import MOST_POINTS, PLACE
from gold_seg.comparison.pool import DRIVE, ID, POSITION, X, Y
from gold_seg.comparison.results import judge
from gold_seg.comparison.street_classes import PEOPLE, VEHICLES, named
from gold_seg.comparison.trained_on import Copies
from gold_seg.comparison.verdict import Rules
from gold_seg.errors import UserError, unknown_name
from gold_seg.mentor.head import Judge
from gold_seg.migrate.comparisons import upgraded
from gold_seg.storage import FORMAT
from gold_seg.streams.base import Sample, Stream, Unreadable
from gold_seg.streams.labels.names import ClassNames

OUTPUTS = files.OUTPUTS
Drives = Mapping[str, Stream]


@dataclass(frozen=True)
class Options:
    """Where `critical` or `tolerance` is None, a stored comparison keeps its own."""

    critical: Sequence[str] | None = None
    tolerance: float | None = None
    points: int = 0
    #: A table that gives the conditions.
    conditions: Path | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if not 0 <= (self.tolerance or 0) <= 100:
            raise UserError(f"--tolerance is in points of IoU, from 0 to 100, and can't be {self.tolerance}.")
        if not 0 <= self.points <= MOST_POINTS:
            raise UserError(f"--points takes up to {MOST_POINTS}, not {self.points}. A later round can draw more.")

    def rules(self, classes: Sequence[str], before: Rules, ids: Mapping[int, int] | None = None) -> Rules:
        """`ids` gives the class for each of a class map's ids."""
        critical, names = [], ClassNames(classes)
        numbered = {str(number): kind for number, kind in (ids or dict(enumerate(range(len(classes))))).items()}
        for name in self.critical or ():
            found = names.find(name)
            critical.append(numbered.get(name, len(classes)) if found is None else found)
            if critical[-1] >= len(classes):
                raise unknown_name("critical class", name, classes)
        return Rules(
            before.critical if self.critical is None else sorted(set(critical)),
            before.tolerance if self.tolerance is None else self.tolerance,
            before.caveats,
        )


@dataclass
class Comparison:
    """All that the models' pass has given, and the spot check. Verdicts come from this, without the models."""

    classes: list[str]
    palette: list[list[int]]
    #: The names and hashes of both models and of the input.
    about: dict[str, Any]
    conditions: dict[str, dict[str, Any]]
    stretches: list[Stretch]
    rules: Rules
    #: It names the files of answers.
    tag: str
    #: The caller's own notes on how it was started.
    origin: dict[str, Any] = field(default_factory=dict)
    #: The points that were ever drawn, the ids of each round, and by id a point's frame and surroundings.
    asked: np.ndarray = field(default_factory=lambda: np.zeros((0, PLACE + 1), np.int64))
    rounds: list[list[int]] = field(default_factory=list)
    views: dict[int, dict[str, Any]] = field(default_factory=dict)
    answers: spot_checks.Answers = field(default_factory=dict)

    def save(self, folder: Path) -> None:
        plain = {"rules": dataclasses.asdict(self.rules), "stretches": list(map(dataclasses.astuple, self.stretches))}
        files.save_arrays(folder / files.STATE, "comparison", vars(self) | plain)

    @classmethod
    def load(cls, folder: Path) -> "Comparison":
        if not (folder / files.STATE).is_file():
            raise UserError(
                f"{folder} holds no comparison. Give the --work-dir of one, or --model and --candidate for a new one."
            )
        content = upgraded(files.load_arrays(folder / files.STATE, "comparison"), folder)
        content |= {"rules": Rules(**content["rules"]), "stretches": [Stretch(*each) for each in content["stretches"]]}
        return cls(**content)

    def add_answers(self, saved: spot_checks.Saved) -> None:
        pool = points.pooled(self.conditions)
        given = np.array([int(key) if key.isdecimal() and len(key) < 19 else -1 for key in saved.answers], np.int64)
        self._ask(pool[np.isin(pool[:, ID], given)])
        if unknown := np.flatnonzero(~np.isin(given, self.asked[:, ID])).tolist():
            raise UserError(
                f"{saved.path} holds answers from another comparison: this one has no point "
                f"'{list(saved.answers)[unknown[0]][:40]}'. Give the --work-dir whose points.html saved it. If a later "
                f"comparison took that folder, it is in {files.EARLIER}/ there."
            )
        spot_checks.add(self.answers, saved, self.classes)

    def rename(self, table: Path) -> None:
        if not self.stretches:
            raise UserError("For these conditions the models must run again. Add --conditions to the first command.")
        names = tables.renamed(self.stretches, table)
        before = [names[each] for each in self.conditions]
        self.conditions = fleet.joined(zip(before, self.conditions.values(), strict=True), len(set(before)))
        self.stretches = [dataclasses.replace(each, condition=names[each.condition]) for each in self.stretches]
        self.asked[:, PLACE] = np.array([list(self.conditions).index(each) for each in before])[self.asked[:, PLACE]]

    def take_spot_check(self, earlier: "Comparison", drives: Drives) -> bool:
        """If the `earlier` one saw the same predictions. Its conditions and labels may have been others."""
        mine, theirs = (np.sum([own["cells"] for own in each.conditions.values()], 0) for each in (self, earlier))
        same = all(self.about[each]["sha256"] == earlier.about[each]["sha256"] for each in ("model", "candidate"))
        same &= self.about["input"]["name"] == earlier.about["input"]["name"] and mine.shape == theirs.shape
        # A GPU's sums may turn a few pixels.
        if not same or np.abs(mine - theirs).sum() > 1e-4 * mine.sum():
            return False
        self.tag, self.asked, self.rounds = earlier.tag, earlier.asked, earlier.rounds
        self.views, self.answers, places = earlier.views, earlier.answers, list(self.conditions)
        for number, (name, drive) in enumerate(sorted(drives.items())):
            rows, stretches = self.asked[:, DRIVE] == number, [each for each in self.stretches if each.drive == name]
            positions = self.asked[rows, POSITION].tolist()
            with closing(drive.pick(sorted(set(positions)) if drive.cameras else [])) as samples:
                cameras = {position: sample.camera for position, sample in samples}
            titles = (tables.condition_at(stretches, cameras.get(each), each) for each in positions)
            self.asked[rows, PLACE] = list(map(places.index, titles))
        return True

    def result(self) -> dict[str, Any]:
        count, check = len(self.classes), None
        rows, weights = spot_checks.as_table(self.asked, self.answers, count)
        if (rows[:, 3] < count).any():
            cells = np.stack([each["cells"] for each in self.conditions.values()])
            check = SpotCheck(rows, weights, from_points(cells, rows, weights))
        votes = {point: spot_checks.votes(each, count) for point, each in self.answers.items()}
        differing = [
            {"id": str(row[ID]), "frame": self.views.get(row[ID], {}).get("frame"), "x": row[X], "y": row[Y]}
            | {"answers": {self.classes[kind]: number for kind, number in sorted(votes[row[ID]].items())}}
            for row in sorted(self.asked.tolist())
            if len(votes.get(row[ID], ())) > 1
        ]
        page = self.rounds[-1] if self.rounds else []
        spot_check = {
            "answers": len(self.answers),
            "points_open": sum(each not in self.answers for each in page),
            "points_shared": sum(each.total() > 1 for each in votes.values()),
            "differing_answers": differing,
            "answers_files": f"answers-{self.tag}-*.json",
            "can_draw": "data" in self.origin,
        }
        return judge(self.conditions, self.classes, self.rules, check) | spot_check | self.about

    def write(self, folder: Folder, options: Options, drives: Callable[[], Drives]) -> dict[str, Any]:
        """Draws the points and writes every file. Only points can't do without the `drives`."""
        written = self._new_round(options, drives()) if options.points else {}
        result = self.result()
        offers = to_label.frames_to_label(self.conditions, result)
        result["to_label"] = [
            {"frame": one["name"], "condition": one["condition"], "class": one["class"]} for one in offers
        ]
        self.save(folder.path)
        with suppress(UserError):
            frames = drives() if offers else {}
            folder.write_folder(files.TO_LABEL, to_label.for_cvat(offers, frames, self.classes, self.palette))
        table = folder.path / tables.FILE_NAME
        if self.stretches and not (options.conditions and options.conditions.resolve() == table.resolve()):
            written[tables.FILE_NAME] = tables.as_table(self.stretches)
        written[files.TO_LABEL_LIST] = to_label.as_lines([each["name"] for each in offers])
        written[files.REPORT] = pages.report(self, result)
        folder.write(written | {files.RESULTS: _as_json(result)})
        return result

    def _new_round(self, options: Options, drives: Drives) -> dict[str, bytes]:
        critical = self.rules.critical_of(self.classes)
        drawn = points.draw(self.conditions, options.points, critical, list(self.answers), options.seed)
        self._ask(drawn)
        self.rounds += [drawn[:, ID].tolist()] * (self.rounds[-1:] != [drawn[:, ID].tolist()])
        page, listed, views = pages.spot_check(self, drawn, drives)
        self.views |= views
        return {files.POINTS_PAGE: page, files.POINTS: _as_json({"points": listed})}

    def _ask(self, drawn: np.ndarray) -> None:
        self.asked = np.concatenate([self.asked, drawn[~np.isin(drawn[:, ID], self.asked[:, ID])]])


def compare(
    model: Contender,
    candidate: Contender,
    drives: Mapping[str, Stream | Sequence[Sample]],
    classes: Sequence[str],
    palette: Sequence[Sequence[int]],
    folder: Path,
    *,
    mentor: Callable[[], Judge] | None = None,
    trained_on: Iterable[str] = (),
    boxes: Boxes | None = None,
    caveats: Sequence[str] = (),
    options: Options = Options(),
    origin: dict[str, Any] | None = None,
    spread: fleet.Spread | None = None,
) -> dict[str, Any]:
    """Run both on the drives, write the comparison's files to `folder`, and return what comparison.json holds.

    `trained_on` has the signatures of frames to leave out, beside the contenders' own. `caveats` are as in `Rules`.
    `mentor` makes one, and is called only after all checks, and only if a frame has no label.
    """
    origin, misfed = origin or {}, f"the model seems to be fed wrongly, so a gain says little. {model.misfed}"
    rules = options.rules(classes, Rules(caveats=[*caveats, *[misfed] * bool(model.misfed)]), origin.get("ids"))
    (out := Folder(folder)).require_free()
    streams = {name: each if isinstance(each, Stream) else _Samples(each) for name, each in sorted(drives.items())}
    extents = {name: Extent.of(each) for name, each in streams.items()}
    given = tables.read_table(options.conditions, extents) if options.conditions else []
    trained = Copies([*trained_on, *model.trained_on, *candidate.trained_on])
    fleet.require_frames(streams, trained, boxes)
    stretches = tables.find_stretches(streams, given)
    plan = plan_of((model, candidate), stretches, classes, rules, trained, boxes)
    if all(len(each.labelled_positions()) == each.length for each in streams.values()):
        mentor = None
    place = folder / files.DRIVES
    conditions = fleet.gather_all(
        plan, streams, (model, candidate), mentor() if mentor else None, place, origin, spread
    )

    about = {
        role: {"name": each.name, "sha256": each.sha256} for role, each in [("model", model), ("candidate", candidate)]
    }
    built_in = any(each.describe()["kind"] == "built-in" for each in streams.values())
    about["input"] = {"name": "the built-in drive" if built_in else ", ".join(streams), "sha256": input_digest(streams)}
    tag = digest([plan.sha256, about["input"]])[:6]
    comparison = Comparison(list(classes), list(map(list, palette)), about, conditions, stretches, rules, tag, origin)
    _make_room(out, comparison, streams)
    result = comparison.write(out, options, lambda: streams)
    shutil.rmtree(place)
    return result


def plan_of(
    contenders: Sequence[Contender],
    stretches: Sequence[Stretch],
    classes: Sequence[str],
    rules: Rules,
    trained: Copies,
    boxes: Boxes | None = None,
) -> Plan:
    by_drive, extents = defaultdict(list), tables.extents_of(stretches)
    lengths: Counter[str] = Counter()
    for each in stretches:
        by_drive[each.drive].append(each)
        lengths[each.condition] += math.ceil((each.end - each.start) / len(extents[each.drive].cameras))
    things = sorted({*rules.critical, *named(classes, PEOPLE, VEHICLES)}) or rules.critical_of(classes)
    sha256 = digest([each.sha256 for each in contenders])
    return Plan(sha256, len(classes), things, named(classes, PEOPLE), dict(by_drive), lengths, trained, boxes)


def _make_room(folder: Folder, comparison: Comparison, drives: Drives) -> None:
    """A spot check in the folder goes on in the new comparison, or is archived. Someone may be answering it."""
    stale = [files.RESULTS, files.POINTS_PAGE, files.POINTS]
    if (folder.path / files.STATE).exists():
        try:
            earlier = Comparison.load(folder.path)
        except UserError:
            earlier = None
        if earlier and len(earlier.asked) and comparison.take_spot_check(earlier, drives):
            stale = [files.RESULTS]
        elif earlier is None or len(earlier.asked):
            folder.archive()
    # So that a folder that is half replaced never looks finished.
    folder.remove(stale)


def _as_json(content: dict[str, Any]) -> bytes:
    return (json.dumps({"format": FORMAT, **content}, indent=2) + "\n").encode()


def input_digest(drives: Mapping[str, Stream]) -> str:
    return digest([(drive.fingerprint(), drive.length) for _, drive in sorted(drives.items())])


class _Samples(Stream):
    seekable = True

    def __init__(self, samples: Sequence[Sample]) -> None:
        self.samples, self.length = samples, len(samples)
        if any(each.camera for each in samples):
            self.cameras = tuple(dict.fromkeys(each.camera or "" for each in samples))

    def read(self, start: int = 0) -> Generator[Sample | Unreadable, None, None]:
        return (self.samples[position] for position in range(start, len(self.samples)))

    def labelled_positions(self) -> list[int]:
        return [position for position, each in enumerate(self.samples) if each.label is not None]

    def describe(self) -> dict[str, Any]:
        return {"kind": "frames"}

    def fingerprint(self) -> str:
        return digest([hashlib.sha256(each.image[::8].tobytes()).hexdigest() for each in self.samples])
