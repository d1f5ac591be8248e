"""Everything that a run draws, behind one object that keeps drawing out of the run loop."""

import re
from collections import deque
from collections.abc import Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from PIL import Image

from gold_seg.storage import writing
from gold_seg.viz.drawing import Painter, Palette
from gold_seg.viz.files import save_picture
from gold_seg.viz.gallery import Gallery
from gold_seg.viz.shot import Shot

__all__ = ["Pictures", "Shot", "Track"]

MOST_WAITING = 4


class Track(NamedTuple):
    """One camera's frames so far, and its frames per second."""

    start: int
    rate: float | None


class Pictures:
    """Overlays, the side-by-side view and its video, the live window and the report's gallery.

    `start` is where a resumed run goes on: whatever was drawn from there on is drawn again.
    Each of several `cameras` gets a video and a gallery of its own.
    Once a picture has failed, `add`, `flush` and `finish` all raise its error, so no state is saved past it.
    """

    def __init__(
        self,
        work_dir: Path,
        classes: Sequence[str],
        palette: Palette,
        *,
        method: str,
        length: int | None,
        rate: float | None,
        show_dir: Path | None,
        compare: bool,
        video: bool,
        show: bool,
        gallery: bool = True,
        start: int = 0,
        cameras: Mapping[str | None, Track] | None = None,
    ) -> None:
        self._window = None
        tracks = cameras or {None: Track(start, rate)}
        endings = dict(zip(tracks, _endings(list(tracks)), strict=True))
        if show:
            from gold_seg.viz.window import Window

            self._window = Window()
        self._show_dir = show_dir
        self._compare_dir = work_dir / "side_by_side" if compare else None
        for folder in filter(None, (self._show_dir, self._compare_dir)):
            with writing(folder):
                folder.mkdir(parents=True, exist_ok=True)
        self._videos = {}
        if video:
            from gold_seg.viz.video_writer import Video

            for camera, track in tracks.items():
                self._videos[camera] = Video(work_dir / f"side_by_side{endings[camera]}.mp4", track.rate, track.start)
        self._comparing = compare or video
        self._painter = Painter(classes, palette, method)
        self._galleries = {
            camera: Gallery(
                work_dir / "gallery" / endings[camera][1:],
                palette,
                None if cameras else length,
                track.start,
                len(tracks),
            )
            for camera, track in tracks.items()
            if gallery
        }
        self._worker = ThreadPoolExecutor(1, thread_name_prefix="pictures")
        self._waiting: deque[Future[Image.Image | None]] = deque()

    def add(self, shot: Shot) -> None:
        """The caller must leave the shot's arrays as they are."""
        self._collect(leave=MOST_WAITING - 1)
        self._waiting.append(self._worker.submit(self._draw, shot))
        if self._window and not self._window.closed:
            self._collect(leave=0)  # or the window would lag behind the run

    def wait(self) -> None:
        """Returns once nothing is being drawn."""
        self._collect(leave=0)

    def flush(self) -> None:
        """Returns once everything that was added is on disk."""
        self._collect(leave=0)
        for video in self._videos.values():
            self._waiting.append(self._worker.submit(video.flush))
            self._collect(leave=0)

    def finish(self) -> None:
        """The run is complete."""
        self.flush()
        for camera in list(self._videos):
            self._videos[camera].finish()
            del self._videos[camera]

    def close(self) -> None:
        """Frees everything. What was added since the last flush may be lost."""
        self._worker.shutdown(cancel_futures=True)
        for video in self._videos.values():
            video.close()
        if self._window:
            self._window.close()

    def _collect(self, leave: int) -> None:
        while self._waiting and (len(self._waiting) > leave or self._waiting[0].done()):
            picture = self._waiting[0].result()
            self._waiting.popleft()
            if self._window and picture:
                self._window.show(picture)

    def _draw(self, shot: Shot) -> Image.Image | None:
        """Returns the picture for the window."""
        if self._galleries:
            self._galleries[shot.camera].add(shot)
        picture = None
        if self._show_dir:
            picture = self._painter.overlay(shot)
            save_picture(picture, self._show_dir / f"{shot.name}.png", compress_level=1)
        if self._comparing:
            picture = self._painter.side_by_side(shot)
            if self._compare_dir:
                save_picture(picture, self._compare_dir / f"{shot.name}.jpg", quality=90, subsampling=0)
            if self._videos:
                self._videos[shot.camera].add(shot.index, picture)
        if self._window and not self._window.closed:
            return picture or self._painter.overlay(shot)
        return None


def _endings(cameras: Sequence[str | None]) -> list[str]:
    """For the names of their files. The first has none, so every run's video has the usual name."""
    names = [re.sub(r"\W+", "_", camera or "").strip("_") for camera in cameras]
    return ["", *(f".{number}_{name}" for number, name in enumerate(names[1:], 2))]
