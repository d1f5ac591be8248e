"""What is measured: the cases, each a model with its frames, and the columns of methods."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from gold_seg.cli.run_arguments import parse_options
from gold_seg.errors import unknown_name
from gold_seg.finetuning.choosing import CHECKPOINT, LESSON
from gold_seg.runs.config import read_run_config

#: A set of `frames.py`, and which of its frames: a slice, or a fold.
Part = tuple[str, slice | str]
ALL, ADVISED = slice(None), "advised"


@dataclass(frozen=True)
class Row:
    title: str
    part: Part
    #: Frames of the same kind that no table scores, on which settings are chosen.
    unscored: Part | None = None
    clean: bool = False
    #: Whether its labels are boxes.
    boxes: bool = False


@dataclass(frozen=True)
class Case:
    """It is calibrated on `clean`, fine-tuned on those and `learnt`, and scored on `rows`, which hold neither."""

    title: str
    model: str
    clean: Sequence[Part]
    learnt: Sequence[Part]
    rows: Mapping[str, Row]
    #: The class ids of people and of cars.
    critical: Sequence[int] = (11, 13)
    #: Whether it needs files that only the user can supply.
    own: bool = False
    #: More frames to fine-tune on, of which a column may take only some.
    pile: Part | None = None
    #: The row on which costs are measured, if they are.
    timed: str | None = None


@dataclass(frozen=True)
class Column:
    """`tuned` takes the settings of configs/tuned/."""

    title: str
    method: str = "gold"
    settings: dict[str, Any] = field(default_factory=dict)
    tuned: bool = False
    #: Whether it is given the clean frames, or the calibration that was fitted on them.
    clean: bool = False
    calibrated: bool = False
    #: Which way to deploy a run of `finetune`, or `ADVISED`.
    finetuned: str | None = None
    #: How many frames of the case's pile it is fine-tuned on, if not all.
    frames: int | None = None

    def options(self) -> dict[str, Any]:
        tuned = read_run_config(f"configs/tuned/{self.method}.py")["method"] if self.tuned else {}
        values = {f"method.{key}": value for key, value in {**tuned, **self.settings}.items() if key != "name"}
        return {"method": self.method, **values}


def _on_camvid(ids: str = "") -> dict[str, Any]:
    # The second drive at dusk goes on where the first ends, so its first 3 seconds show that one's scene.
    dusk = Row("CamVid dusk", (f"dusk2{ids}", slice(3, None)), (f"dusk{ids}", ALL))
    day = Row("CamVid day", (f"day{ids}", slice(40)), clean=True)
    return {
        "clean": [("source", slice(0, None, 3))],
        "learnt": [("dusk", ALL)],
        "rows": {"dusk": dusk, "day": day},
        "timed": "dusk",
    }


_OPEN = _on_camvid("@cityscapes")
_OPEN["learnt"] = [*_OPEN["learnt"], ("kitti", slice(0, 100, 3))]
_OPEN["rows"] = {"kitti": Row("KITTI", ("kitti", slice(100, None, 2)), ("kitti", slice(0, 100, 2)))} | _OPEN["rows"]
_CITYSCAPES = [("cityscapes_train", ALL), ("cityscapes_val", slice(0, None, 2))]
_WEATHER = {"acdc_night": "ACDC night", "acdc_fog_rain_snow": "ACDC fog, rain, snow", "bdd100k": "BDD100K"}
_OWN = {name: Row(title, (name, "B"), (name, "A")) for name, title in _WEATHER.items()}
_OWN["cityscapes"] = Row("Cityscapes", ("cityscapes_val", slice(1, None, 2)), clean=True)
_NIGHT = {"night": Row("BDD100K night, by boxes", ("bdd_night_boxes", "B"), ("bdd_night_boxes", "A"), boxes=True)}
_FOLD_A = [(name, "A") for name in _WEATHER]
#: A robust model, a weak one, and one on which no setting of `gold` was chosen.
CASES = {
    "efficientvit": Case("EfficientViT", "efficientvit", **_OPEN),
    "espnet": Case("ESPNet", "espnet", **_OPEN),
    "unet": Case("U-Net", "unet", **_on_camvid(), critical=(9, 8)),
    "efficientvit-acdc": Case("EfficientViT", "efficientvit", _CITYSCAPES, _FOLD_A, _OWN, own=True, timed="acdc_night"),
    "efficientvit-night": Case(
        "EfficientViT", "efficientvit", _CITYSCAPES, _FOLD_A, _NIGHT | _OWN, own=True, pile=("bdd_night_pile", ALL)
    ),
}

RIVALS = ("tent", "roid")
COLUMNS = {
    "source": Column("not adapted", "source"),
    **{name: Column(f"`{name}`", name, tuned=True) for name in RIVALS},
    "gold-paper": Column("`gold-paper`", "gold-paper", clean=True),
    "gold": Column("`gold`"),
    "calibrated": Column("calibrated", calibrated=True),
    "finetuned": Column("fine-tuned", finetuned=CHECKPOINT),
    "lesson": Column("lesson", finetuned=LESSON),
    "advised": Column("as advised", finetuned=ADVISED),
}
#: The sizes of the pile of night frames, in the curve of fine-tuning.
PILES = (60, 250, 1000)
#: Fine-tuning gets at most so many of a case's clean frames, since its time grows with them on a borrowed model.
TUNED_CLEAN = 34


def column_of(line: str) -> Column:
    """A column's name, which settings of its method may follow, as in `roid lr=3e-5`."""
    name, *settings = line.split() or [""]
    if name not in COLUMNS:
        raise unknown_name("column", name, COLUMNS)
    column = COLUMNS[name]
    return replace(column, title=line, settings=column.settings | parse_options(settings)) if settings else column
