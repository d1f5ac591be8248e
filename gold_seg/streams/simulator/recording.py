"""Write a drive as CarlaTTA lays out its sequences."""

import dataclasses
import io
import json
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from rich.console import Console
from rich.progress import track

from gold_seg.errors import UserError
from gold_seg.streams.drives.carlatta import SEQUENCES
from gold_seg.streams.labels.carla_tags import ids_to_tags
from gold_seg.streams.simulator.autopilot import FIELD_OF_VIEW, Drive, Scene
from gold_seg.streams.simulator.server import connect
from gold_seg.streams.simulator.signals import uninterrupted
from gold_seg.streams.simulator.weather import require_schedule, weather_at
from gold_seg.streams.simulator.world import RATE, borrow

MANIFEST = "recording.json"


def record(url: str, sequence: str, root: Path, frames: int | None, scene: Scene, keep_town: bool) -> Path:
    """Record `sequence` below the data root `root`, and return its folder. `frames` defaults to CarlaTTA's."""
    require_schedule(sequence)
    frames = frames or SEQUENCES[sequence].frames
    folder = root / SEQUENCES[sequence].drives[0]
    town, route, weather_name = folder.parts[-3:]
    _require_vacant(folder)
    server = connect(url)
    folder.mkdir(parents=True, exist_ok=True)
    with borrow(server) as borrowed:
        if not keep_town:
            borrowed.enter_town(town)
        drive = Drive(borrowed, server.version, scene, on_motorway=sequence == "highway")
        manifest = {
            "format": 1,
            "sequence": sequence,
            "frames": 0,
            "complete": False,
            "town": borrowed.town,
            "server_version": server.version,
            "tags": "old",
            "rate": RATE,
            "field_of_view": FIELD_OF_VIEW,
            **dataclasses.asdict(scene),
            "walkers": drive.walkers,
            "motorway": drive.on_motorway,
        }
        console = Console(stderr=True)
        for index in track(range(frames), "Recording", console=console, disable=not console.is_terminal):
            image, ids = drive.step(weather_at(sequence, index, frames))
            if index == 0:
                _require_vacant(folder)  # again: loading the town took a while
            manifest |= {"frames": index + 1, "complete": index + 1 == frames, "weather_ignored": drive.weather_ignored}
            _save(folder, f"{town}-{route}-{weather_name}-{index:06d}.png", image, ids, manifest)
    return folder


def _require_vacant(folder: Path) -> None:
    if any(folder.rglob("*.png")) or (folder / MANIFEST).exists():
        raise UserError(
            f"{folder} already holds frames, and they are never overwritten. Move or delete it, or name another --out."
        )


def _save(folder: Path, name: str, image: np.ndarray, ids: np.ndarray, manifest: dict[str, Any]) -> None:
    label = np.zeros_like(image)
    label[..., 0] = ids_to_tags(ids)
    # The label goes first, so that even a kill leaves no frame without one.
    files = {
        folder / "segmentation" / name: _png(label),
        folder / "camera" / name: _png(image),
        folder / MANIFEST: json.dumps(manifest, indent=2).encode(),
    }
    with uninterrupted():
        for path, content in files.items():
            path.parent.mkdir(exist_ok=True)
            partial = folder / ".partial"
            partial.write_bytes(content)
            partial.replace(path)


def _png(pixels: np.ndarray) -> bytes:
    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, "PNG", compress_level=1)
    return buffer.getvalue()
