"""The work folder: a case's model, calibration and fine-tuned checkpoints, and a column's predictions."""

import json
import runpy
import shlex
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
from PIL import Image

from gold_seg.downloads.catalog import converted
from gold_seg.errors import UserError
from gold_seg.models.predictors.base import Predictor
from gold_seg.paths import CONFIGS
from gold_seg.runs.config import resolve
from gold_seg.runs.experiment import Experiment
from suite.figures import ROOT
from suite.files import linked, made, made_folder
from suite.frames import Sets
from suite.licensed import NotHere
from suite.plan import CASES, Column, Part, Row, column_of


@dataclass(frozen=True)
class Work:
    """What depends on the code lies in `kept`, under that code's hash."""

    folder: Path
    data_root: Path
    datasets: Sequence[Path]
    device: str
    code: str

    @cached_property
    def sets(self) -> Sets:
        return Sets(self.folder / "sets", self.data_root, self.datasets)

    @property
    def kept(self) -> Path:
        return self.folder / self.code

    def require(self, case: str) -> None:
        """Fetch what it needs, or raise `NotHere`."""
        plan = CASES[case]
        for part in (*plan.clean, *plan.learnt, *(row.part for row in plan.rows.values())):
            self.sets.frames(part)
        if plan.model == "cgnet" and not (self.data_root / converted("cgnet")).exists():
            raise NotHere("CGNet's weights have no licence, and are not fetched. `gold-seg download cgnet` says more.")

    def model(self, case: str) -> dict[str, str]:
        """The `model` and `checkpoint` of a run. It is fetched or trained if need be."""
        name = CASES[case].model
        if (recipe := ROOT / f"benchmarks/recipes/{name}.py").exists():
            weights = self.kept / f"{name}.pth"
            made(weights, lambda: runpy.run_path(str(recipe))["train"](self.sets.folder("source"), weights))
            return {"model": f"{recipe}:build", "checkpoint": str(weights)}
        weights = made(self.data_root / converted(name), lambda: self.sets.download(name))
        return {"model": f"{CONFIGS}/models/{name}.py" + ":build" * (name == "espnet"), "checkpoint": str(weights)}

    def command(self, name: str, case: str, *words: object) -> list[object]:
        return [name, *(word for key, value in self.model(case).items() for word in (f"--{key}", value)), *words]

    def inputs(self, case: str, name: str, parts: Sequence[Part], kind: str = "image") -> Path:
        """A folder of their images, or of their labels."""
        files = (getattr(frame, kind) for part in parts for frame in self.sets.frames(part))
        return linked(self.kept / case / f"{kind}s" / name, files)

    def clean(self, case: str) -> Path:
        return self.inputs(case, "clean", CASES[case].clean)

    def calibration(self, case: str) -> Path:
        file = self.kept / case / "calibration.safetensors"
        words = ["--input", self.clean(case), *["--shifted"] * CASES[case].shifted, "--device", self.device]
        return made(file, lambda: gold_seg(self.command("calibrate", case, *words, "--out", file), file))

    def finetuned(self, case: str, flags: Sequence[str], seed: int) -> Path:
        """The run's folder. It has no checkpoint if the command found no step safe and useful."""

        def finetune(out: Path) -> None:
            drives = (self.inputs(case, f"learnt_{part[0]}", [part]) for part in CASES[case].learnt)
            words = ["--clean", self.clean(case), "--input", *drives, *flags, "--seed", seed, "--device", self.device]
            try:
                gold_seg(self.command("finetune", case, *words, "--work-dir", out), folder)
            except UserError:
                if not (out / "finetune.json").exists() or json.loads((out / "finetune.json").read_text())["chosen"]:
                    raise

        folder = self.kept / case / quote("".join(["finetuned", *flags, f"_{seed}"]), "")
        return made_folder(folder, finetune)

    def predictor(self, case: str, column: Column, row: Row, seed: int = 0) -> Predictor:
        """With its method, in a fresh state."""
        run: dict[str, Any] = self.model(case) | {"device": self.device, "seed": seed}
        run["data.input"] = str(self.sets.folder(row.part[0]) / "images")
        if column.calibrated:
            run["calibration"] = str(self.calibration(case))
        if column.finetuning is not None:
            checkpoint = self.finetuned(case, column.finetuning, seed) / "model.pth"
            run |= {"checkpoint": str(checkpoint)} if checkpoint.exists() else {}
        experiment = Experiment(resolve(column.options(), run))
        if column.method != "source":
            experiment.start(beside_source=False)
        return experiment.predictor

    def predictions(self, case: str, line: str, name: str, seed: int = 0, column: Column | None = None) -> Path:
        """A folder with the class ids for each frame of the row `name`. No label is read."""

        def predict(out: Path) -> None:
            row = CASES[case].rows[name]
            predictor = self.predictor(case, column or column_of(line), row, seed)
            for frame in row.in_order(self.sets.frames(row.part), seed):
                Image.fromarray(predictor([rgb(frame.image)]).ids[0]).save(out / frame.label.name)

        return made_folder(self.kept / case / "predictions" / f"{quote(line, ' =')}_{seed}" / name, predict)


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
