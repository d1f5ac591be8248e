"""The panel's models and rows, made on first use under one folder."""

import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from PIL import Image

from gold_seg.cli import main
from gold_seg.errors import UserError
from panel_parts.weather import write_weather

HERE = Path(__file__).resolve().parent
DATA = HERE.parents[2] / "shared/data"
MODELS = ("camvid", "cgnet", "espnet", "groupnorm", "vit")
Weather = Literal["clean", "real", "computed"]
#: A folder with images/ and labels/, and which of its frames.
Frames = tuple[Path, slice]
ALL = slice(None)
#: Of CamVid's classes.
CITYSCAPES_IDS = (10, 2, 5, 0, 1, 8, 7, 4, 13, 11, 12)


@dataclass
class Row:
    name: str
    weather: Weather
    frames: list[Frames]


class Panel:
    def __init__(self, folder: Path, clones: Path) -> None:
        self.folder, self.clones = folder.resolve(), clones.resolve()
        self.folder.mkdir(parents=True, exist_ok=True)

    def rows(self, model: str) -> list[Row]:
        if model in ("cgnet", "espnet"):
            real = self._real()
            sets = [Row(name, "real", [(real / name, ALL)]) for name in ("acdc_night", "acdc_fog_rain_snow", "bdd100k")]
            sets.append(Row("dusk", "real", [(self._dusk_in_cityscapes_ids(), slice(40, 100))]))
            return [*sets, Row("cityscapes", "clean", [(real / "cityscapes_val", slice(1, None, 2))])]
        camvid = DATA / "camvid"
        day = Row("day", "clean", [(camvid / "day2dusk", slice(40))])
        if model == "camvid":
            drives: dict[str, Weather] = {"day2dusk": "real", "clear2fog": "computed", "day2night": "computed"}
            training = Row("source", "clean", [(camvid / "source", slice(1, None, 6))])
            return [*(Row(name, weather, [(camvid / name, ALL)]) for name, weather in drives.items()), day, training]
        weather = self.folder / "weather"
        if not (weather / "sodium").exists():
            write_weather(camvid / "day2dusk", weather)
        mixed = [(weather / name, slice(1, None, 2)) for name in ("rain", "dust", "sodium")]
        dusk = Row("dusk", "real", [(camvid / "day2dusk", slice(40, None, 2))])
        return [dusk, Row("rain_dust_sodium", "computed", mixed), day]

    def calibration_frames(self, model: str) -> list[Frames]:
        """None of them is scored."""
        if model in ("cgnet", "espnet"):
            return [(self._real() / "cityscapes_train", ALL), (self._real() / "cityscapes_val", slice(0, None, 2))]
        return [(DATA / "camvid/source", slice(0, None, 3))]

    def model_arguments(self, model: str) -> list[str]:
        own = self.folder / model
        if model == "espnet":
            return ["--model", f"{self._espnet(own)}:build"]
        if model == "groupnorm":
            definition, weights = f"{HERE}/groupnorm.py", own / "weights.pth"
            if not weights.exists() and main(["train", definition, "--work-dir", str(own)]):
                raise UserError("The GroupNorm model could not be trained.")
        elif model == "vit":
            definition, weights = f"{HERE}/vit.py:build", self.folder / "vit.pth"
            if not weights.exists():
                from panel_parts.vit import fit_head

                fit_head(DATA / "camvid/source", weights)
        else:
            definition, weights = f"{DATA / model}/model.py", DATA / model / "model.pth"
        return ["--model", definition, "--checkpoint", str(weights)]

    def linked(self, name: str, frames: list[Frames], every: int = 1) -> Path:
        """A folder with images/ and labels/ that holds these frames in this order."""
        out = self.folder / "frames" / f"{name}_{every}"
        chosen = [path for folder, part in frames for path in sorted((folder / "images").iterdir())[part][::every]]
        for index, image in enumerate(chosen):
            for file in (image, image.parents[1] / "labels" / f"{image.stem}.png"):
                link = out / file.parent.name / f"{index:04}{file.suffix}"
                link.parent.mkdir(parents=True, exist_ok=True)
                if not link.is_symlink():
                    link.symlink_to(file)
        return out

    def _real(self) -> Path:
        real = self.folder / "real"
        command = [sys.executable, DATA / "real/make.py", self.clones, real]
        if not (real / "cityscapes_val").exists() and subprocess.run(command).returncode:
            shutil.rmtree(real, ignore_errors=True)
            raise UserError(f"Pass --clones, a folder with the repositories that {DATA}/real/frames.tsv names.")
        return real

    def _dusk_in_cityscapes_ids(self) -> Path:
        drive, out = DATA / "camvid/day2dusk", self.folder / "dusk"
        if not (out / "images").exists():
            (out / "labels").mkdir(parents=True, exist_ok=True)
            table = np.full(256, 255, np.uint8)
            table[: len(CITYSCAPES_IDS)] = CITYSCAPES_IDS
            for path in (drive / "labels").iterdir():
                Image.fromarray(table[np.array(Image.open(path))]).save(out / "labels" / path.name)
            (out / "images").symlink_to(drive / "images")
        return out

    def _espnet(self, folder: Path) -> Path:
        clone = self.clones / "sacmehta+ESPNet"
        clone = clone / "repo" if (clone / "repo").exists() else clone
        folder.mkdir(exist_ok=True)
        for name, path in {"Model.py": "test/Model.py", "espnet.pth": "pretrained/decoder/espnet_p_2_q_8.pth"}.items():
            if not (folder / name).exists():
                if not clone.exists():
                    raise UserError(f"There is no clone of sacmehta/ESPNet at {clone}. Pass --clones.")
                (folder / name).write_bytes(subprocess.check_output(["git", "-C", clone, "show", f"HEAD:{path}"]))
        return Path(shutil.copy(HERE / "espnet.py", folder))
