"""Sets of labelled frames in the work folder."""

import shutil
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from gold_seg.downloads import camvid
from gold_seg.downloads.catalog import Remote
from gold_seg.downloads.install import download
from suite import kitti, licensed
from suite.files import lock, made_folder
from suite.plan import Part

#: ACDC is cut by recording, and other sets in the middle.
ACDC_FOLD_A = (
    *("night_0351", "fog_0475", "fog_0476_01", "rain_0400"),
    *("rain_0572", "rain_0402_02", "snow_0122", "snow_0176"),
)


class Frame(NamedTuple):
    image: Path
    label: Path


class Sets:
    """A set is a drive of CamVid, that with `@cityscapes` for those ids, KITTI, or licensed frames."""

    def __init__(self, folder: Path, data_root: Path, datasets: Sequence[Path]) -> None:
        self.root, self.data_root, self.datasets = folder, data_root, datasets

    def frames(self, part: Part) -> list[Frame]:
        name, which = part
        folder = self.folder(name)
        images = sorted((folder / "images").iterdir())
        if isinstance(which, slice):
            images = images[which]
        elif name.startswith("acdc"):
            images = [each for each in images if each.stem.startswith(ACDC_FOLD_A) == (which == "A")]
        else:
            images = images[: len(images) // 2] if which == "A" else images[len(images) // 2 :]
        labels = "boxes/{}.txt" if (folder / "boxes").is_dir() else "labels/{}.png"
        return [Frame(image, folder / labels.format(image.stem)) for image in images]

    def folder(self, name: str) -> Path:
        """With images/, and labels/ or boxes/."""
        return made_folder(self.root / name, partial(self._fill, name))

    def download(self, *names: str | Remote) -> None:
        # A second download into the same folder would be refused.
        with lock(self.root / "download"):
            download(names, self.data_root)

    def _fill(self, name: str, out: Path) -> None:
        drive, _, ids = name.partition("@")
        for kind in ("images", "labels"):
            (out / kind).mkdir()
        if drive in camvid.drives():
            self.download("camvid")
            for frame in camvid.drives()[drive]:
                image, label = (self.data_root / camvid.place(drive, kind, frame) for kind in ("images", "labels"))
                (out / "images" / image.name).symlink_to(image)
                camvid.convert_label(label, out / "labels" / label.name, cityscapes=bool(ids))
        elif ready := [place / name for place in self.datasets if (place / name / "images").is_dir()]:
            for each in (ready[0] / kind for kind in ("images", "labels", "boxes") if (ready[0] / kind).is_dir()):
                shutil.copytree(each, out / each.name, ignore=shutil.ignore_patterns(".*"), dirs_exist_ok=True)
        elif name == "kitti":
            self.download(*kitti.remotes())
            kitti.write_set(self.data_root, out)
        elif name in licensed.stems():
            licensed.write_set(name, [*self.datasets, self.data_root], out)
        else:
            raise licensed.NotHere(f"Pass --datasets, a folder with your own {name}/images. See data/README.md.")
