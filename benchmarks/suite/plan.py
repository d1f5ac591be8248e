"""What is measured: the cases, each a model with its frames, and the columns of methods."""

import random
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from gold_seg.cli.run_arguments import parse_options
from gold_seg.errors import unknown_name
from gold_seg.runs.config import read_run_config

T = TypeVar("T")
#: A set of `frames.py`, and which of its frames: a slice, or a fold.
Part = tuple[str, slice | str]
ALL = slice(None)


@dataclass(frozen=True)
class Row:
    title: str
    part: Part
    video: bool = False
    clean: bool = False

    def in_order(self, frames: Sequence[T], seed: int) -> list[T]:
        """Seed 0 is the order as recorded. Odd seeds play a video backwards, and from 2 on it starts later."""
        if seed and not self.video:
            return random.Random(seed).sample(frames, len(frames))
        start = round(seed // 2 * 0.382 % 1 * len(frames))
        return [*frames[start:], *frames[:start]][:: -1 if seed % 2 else 1]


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
    #: Whether `clean` is from another data set than the one that the model was trained on.
    shifted: bool = False
    #: Whether it needs files that only the user can supply.
    own: bool = False
    seeds: int = 1
    #: The row on which costs are measured, if they are.
    timed: str | None = "dusk"
    #: The columns whose cost is measured. Without BatchNorm, `gold` acts only once it is calibrated.
    costed: Sequence[str] = ("gold", "calibrated")


@dataclass(frozen=True)
class Column:
    """`tuned` takes the settings of configs/tuned/. With `finetuning`, it is the checkpoint that those flags give."""

    title: str
    method: str = "gold"
    settings: dict[str, Any] = field(default_factory=dict)
    calibrated: bool = False
    tuned: bool = False
    finetuning: Sequence[str] | None = None

    def options(self) -> dict[str, Any]:
        tuned = read_run_config(f"configs/tuned/{self.method}.py")["method"] if self.tuned else {}
        return {"method": {"name": self.method, **tuned, **self.settings}}


def _on_camvid(ids: str = "") -> dict[str, Any]:
    # The second drive at dusk goes on where the first ends, so its first 3 seconds show that one's scene.
    dusk = Row("CamVid dusk", (f"dusk2{ids}", slice(3, None)), video=True)
    day = Row("CamVid day", (f"day{ids}", slice(40)), video=True, clean=True)
    return {"clean": [("source", ALL)], "learnt": [("dusk", ALL)], "rows": {"dusk": dusk, "day": day}}


_CAMVID = _on_camvid() | {"critical": (9, 8)}
_OPEN = _on_camvid("@cityscapes") | {"shifted": True}
_OPEN["learnt"] = [*_OPEN["learnt"], ("kitti", "A")]
_OPEN["rows"] = {"kitti": Row("KITTI", ("kitti", slice(100, None, 2)))} | _OPEN["rows"]
_WEATHER = {"acdc_night": "ACDC night", "acdc_fog_rain_snow": "ACDC fog, rain, snow", "bdd100k": "BDD100K"}
_OWN: dict[str, Any] = {
    "clean": [("cityscapes_train", ALL), ("cityscapes_val", slice(0, None, 2))],
    "learnt": [(name, "A") for name in _WEATHER],
    "rows": {name: Row(title, (name, "B")) for name, title in _WEATHER.items()}
    | {"cityscapes": Row("Cityscapes", ("cityscapes_val", slice(1, None, 2)), clean=True)},
    "own": True,
}
CASES = {
    "efficientvit": Case("EfficientViT", "efficientvit", **_OPEN, seeds=3),
    "espnet": Case("ESPNet", "espnet", **_OPEN),
    "unet": Case("U-Net", "unet", **_CAMVID),
    "vit": Case("ViT", "vit", **_CAMVID, costed=["calibrated"]),
    "efficientvit-acdc": Case("EfficientViT", "efficientvit", **_OWN, timed=None),
    "cgnet-acdc": Case("CGNet", "cgnet", **_OWN, timed="acdc_night"),
}

RIVALS = ("bn", "diga", "tent", "roid")
COLUMNS = {
    "source": Column("not adapted", "source"),
    **{name: Column(f"`{name}`", name, tuned=True) for name in RIVALS},
    "gold": Column("`gold`"),
    "no-adapter": Column("no adapter", settings={"adapter_rate": 0}),
    "calibrated": Column("calibrated", calibrated=True),
    "finetuned": Column("fine-tuned", "source", finetuning=[]),
    "alone": Column("no mentor", "source", finetuning=["--mentor-weight", "0"]),
}


def column_of(line: str) -> Column:
    """A column's name, which settings of its method may follow, as in `gold depth=0.02`."""
    name, *settings = line.split() or [""]
    if name not in COLUMNS:
        raise unknown_name("column", name, COLUMNS)
    column = COLUMNS[name]
    return replace(column, title=line, settings=column.settings | parse_options(settings)) if settings else column


def seeds_of(case: str, line: str) -> range:
    """Without adaptation the order doesn't matter, and the control without a mentor is too dear to repeat."""
    return range(1 if line in ("source", "alone") else CASES[case].seeds)
