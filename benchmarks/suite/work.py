"""The work folder: a case's model, calibration and fine-tuned checkpoints, and the grid of its scores."""

import hashlib
import json
import runpy
import shlex
import subprocess
import sys
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from gold_seg.comparison.trained_on import Copies, signature
from gold_seg.downloads.catalog import converted
from gold_seg.errors import UserError
from gold_seg.finetuning.choosing import CHECKPOINT, LESSON
from gold_seg.models.predictors.base import Predictor
from gold_seg.paths import CONFIGS
from gold_seg.runs.config import resolve
from gold_seg.runs.experiment import Experiment
from gold_seg.streams.sampling import evenly
from gold_seg.studies.code import PACKAGE, code_digest, without_layout
from gold_seg.studies.grid import run_grid
from gold_seg.studies.outcomes import Outcome
from gold_seg.studies.plan import Cell, Grid, plan
from suite.figures import ROOT
from suite.files import linked, made, made_folder
from suite.frames import Sets
from suite.licensed import NotHere
from suite.plan import ADVISED, CASES, COLUMNS, TUNED_CLEAN, Column, Part, Row


@dataclass(frozen=True)
class Work:
    """Each file is named for the code and the inputs that made it, so it is made again when those change."""

    folder: Path
    data_root: Path
    datasets: Sequence[Path]
    device: str
    cases: Sequence[str] = tuple(CASES)
    columns: Mapping[str, Column] = field(default_factory=COLUMNS.copy)
    unscored: bool = False
    keep: Sequence[str] = ()
    #: By case, the verdicts that this command has counted.
    tallies: dict[str, Counter] = field(default_factory=dict)

    @cached_property
    def sets(self) -> Sets:
        return Sets(self.folder / "sets", self.data_root, self.datasets)

    def at_hand(self, cases: Iterable[str]) -> list[str]:
        """Those that were asked for and have their frames, which are fetched if they can be."""
        found = []
        for case in (each for each in cases if each in self.cases and self.rows(each)):
            try:
                own = CASES[case]
                for part in filter(None, (*own.clean, *own.learnt, own.pile, *self.rows(case).values())):
                    self.sets.frames(part)
                found.append(case)
            except NotHere as error:
                print(f"Left out {case}. {error}", file=sys.stderr)
        if not found:
            raise NotHere("None of its cases is at hand.")
        return found

    def rows(self, case: str) -> dict[str, Part]:
        parts = {name: row.unscored if self.unscored else row.part for name, row in CASES[case].rows.items()}
        return {name: part for name, part in parts.items() if part}

    def model(self, case: str) -> dict[str, str]:
        """The `model` and `checkpoint` of a run. It is fetched or trained if need be."""
        name = CASES[case].model
        if (recipe := ROOT / f"benchmarks/recipes/{name}.py").exists():
            weights = self.folder / f"{name}-{_digest(without_layout(recipe.read_bytes()))}.pth"
            made(weights, lambda: runpy.run_path(str(recipe))["train"](self.sets.folder("source"), weights))
            return {"model": f"{recipe}:build", "checkpoint": str(weights)}
        weights = made(self.data_root / converted(name), lambda: self.sets.download(name))
        return {"model": f"{CONFIGS}/models/{name}.py" + ":build" * (name == "espnet"), "checkpoint": str(weights)}

    def command(self, name: str, case: str, *words: object) -> list[object]:
        return [name, *(word for key, value in self.model(case).items() for word in (f"--{key}", value)), *words]

    def inputs(self, case: str, name: str, parts: Sequence[Part], kind: str = "image") -> Path:
        """A folder of their images, or of their labels."""
        return self._linked(case, name, [getattr(frame, kind) for part in parts for frame in self.sets.frames(part)])

    def clean(self, case: str) -> Path:
        return self.inputs(case, "clean", CASES[case].clean)

    def calibration(self, case: str, mentor: bool = False) -> Path:
        words = self.command("calibrate", case, "--input", self.clean(case), *["--mentor"] * mentor)
        file = self._place(case, "calibration", words).with_suffix(".safetensors")
        return made(file, lambda: gold_seg([*words, "--device", self.device, "--out", file], file))

    def finetuned(self, case: str, frames: int | None = None) -> Path:
        """The run's folder. It has no checkpoint if the command found no step safe and useful."""

        def finetune(out: Path) -> None:
            try:
                gold_seg([*words, "--device", self.device, "--work-dir", out], folder)
            except UserError:
                if not (out / "finetune.json").exists() or json.loads((out / "finetune.json").read_text())["chosen"]:
                    raise

        drives = [self.inputs(case, part[0], [part]) for part in CASES[case].learnt]
        drives += [self._pile(case, pile, frames)] if (pile := CASES[case].pile) else []
        clean = evenly([frame.image for part in CASES[case].clean for frame in self.sets.frames(part)], TUNED_CLEAN)
        words = self.command("finetune", case, "--clean", self._linked(case, "clean", clean), "--input", *drives)
        return made_folder(folder := self._place(case, "finetuning", words), finetune)

    def options(self, case: str, column: Column) -> dict[str, Any]:
        """Those of a run, but for its frames."""
        options = self.model(case) | column.options() | {"device": self.device}
        if column.clean:
            options["clean"] = [str(self.clean(case))]
        if column.calibrated:
            options["calibration"] = str(self.calibration(case, mentor=column.method == "mentor"))
        if column.finetuned:
            folder = self.finetuned(case, column.frames)
            notes = json.loads((folder / "finetune.json").read_text())
            way = notes["deploy"] if column.finetuned == ADVISED else column.finetuned
            if way not in notes["options"]:
                # Fine-tuning refused its result, and a user would keep the source model.
                return self.options(case, COLUMNS["source"])
            option, file = ("calibration", "lesson.safetensors") if way == LESSON else ("checkpoint", "model.pth")
            options |= {option: str(folder / file)} | ({"method": "source"} if way == CHECKPOINT else {})
        return options

    def predictor(self, case: str, column: Column, row: Row) -> Predictor:
        """With its method, in a fresh state."""
        frames = {"data.input": str(self.sets.folder(row.part[0]) / "images")}
        options = self.options(case, column)
        experiment = Experiment(resolve({}, options | frames))
        if options["method"] != "source":
            experiment.start(beside_source=False)
        return experiment.predictor

    def grid(self, case: str, columns: Mapping[str, Column], rows: Iterable[str]) -> dict[tuple[str, str], Path]:
        """By column and row, a folder with the class ids of each frame."""
        streams = {}
        for row in rows:
            folders = {"data.input": "image"} | ({} if CASES[case].rows[row].boxes else {"data.labels": "label"})
            streams[row] = {
                key: str(self.inputs(case, row, [self.rows(case)[row]], kind)) for key, kind in folders.items()
            }
        settings = {name: self.options(case, column) for name, column in columns.items()}
        grid = Grid(
            streams,
            methods=tuple(each["method"] for each in settings.values()),
            settings=settings,
            options={"save_predictions": True, "gallery": False},
        )
        folder = self.folder / case / "grid"
        outcomes = finished(plan(grid, {}), folder)
        return {(each.cell.setting.name, each.cell.stream): folder / each.folder / "predictions" for each in outcomes}

    def predictions(self, case: str, column: Column, row: str) -> Path:
        return self.grid(case, {"only": column}, [row])["only", row]

    def _pile(self, case: str, part: Part, most: int | None) -> Path:
        # Its frames have lost their names, so only their content tells which are scored too.
        scored = (frame.image for row in CASES[case].rows.values() for frame in self.sets.frames(row.part))
        copies = Copies(map(_signature, scored))
        images = [frame.image for frame in self.sets.frames(part) if _signature(frame.image) not in copies]
        return self._linked(case, part[0], evenly(images, most or len(images)))

    def _linked(self, case: str, name: str, files: Sequence[Path]) -> Path:
        return linked(self.folder / case / "frames" / f"{name}-{_digest(files)}", files)

    def _place(self, case: str, package: str, words: Sequence[object]) -> Path:
        """Of what the command `words` makes with the code of `package`. It is the same in any checkout."""
        return (
            self.folder
            / case
            / f"{package}-{_digest([Path(str(each)).name for each in words])}-{code_digest([PACKAGE / package])}"
        )


def finished(cells: list[Cell], folder: Path, plots: bool = False, **options: Any) -> list[Outcome]:
    """Run a grid. No table may have a hole."""
    outcomes = run_grid(cells, folder, plots=plots, quiet=True, **options)
    for each in outcomes:
        if each.failure:
            raise UserError(f"The cell {each.cell} failed: {each.failure.message}")
    return outcomes


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, default=str).encode()).hexdigest()[:8]


@cache
def _signature(image: Path) -> str:
    return signature(rgb(image))


def rgb(image: Path) -> np.ndarray:
    return np.array(Image.open(image).convert("RGB"))


def gold_seg(words: Sequence[object], result: Path, program: Sequence[str] = ("-m", "gold_seg")) -> str:
    """Run a command as a user would. Returns its output, which is also kept beside its `result`."""
    line, log = list(map(str, words)), result.with_name(f"{result.name}.log")
    log.parent.mkdir(parents=True, exist_ok=True)
    with log.open("w", encoding="utf-8") as file:
        print("gold-seg", shlex.join(line), file=file, flush=True)
        if subprocess.run([sys.executable, *program, *line], stdout=file, stderr=file).returncode:
            raise UserError(f"`gold-seg {line[0]}` failed, and {log} says why.")
    return log.read_text(encoding="utf-8")
