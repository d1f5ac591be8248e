"""Everything that a run draws, behind one object that keeps drawing out of the run loop."""

from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from PIL import Image

from gold_seg.viz.drawing import Painter, Palette
from gold_seg.viz.files import save_picture, writing
from gold_seg.viz.gallery import Gallery
from gold_seg.viz.shot import Shot

__all__ = ["Pictures", "Shot"]

MOST_WAITING = 4


class Pictures:
    """Overlays, the side-by-side view and its video, the live window and the report's gallery.

    `start` is where a resumed run goes on: whatever was drawn from there on is drawn again.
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
        cameras: int = 1,
    ) -> None:
        self._window = self._video = None
        if show:
            from gold_seg.viz.window import Window

            self._window = Window()
        self._show_dir = show_dir
        self._compare_dir = work_dir / "side_by_side" if compare else None
        for folder in filter(None, (self._show_dir, self._compare_dir)):
            with writing(folder):
                folder.mkdir(parents=True, exist_ok=True)
        if video:
            from gold_seg.viz.video_writer import Video

            self._video = Video(work_dir / "side_by_side.mp4", rate, start)
        self._comparing = compare or video
        self._painter = Painter(classes, palette, method)
        self._gallery = Gallery(work_dir / "gallery", palette, length, start, cameras) if gallery else None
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
        if self._video:
            self._waiting.append(self._worker.submit(self._video.flush))
            self._collect(leave=0)

    def finish(self) -> None:
        """The run is complete."""
        self.flush()
        if self._video:
            self._video.finish()
            self._video = None

    def close(self) -> None:
        """Frees everything. What was added since the last flush may be lost."""
        self._worker.shutdown(cancel_futures=True)
        if self._video:
            self._video.close()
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
        if self._gallery:
            self._gallery.add(shot)
        picture = None
        if self._show_dir:
            picture = self._painter.overlay(shot)
            save_picture(picture, self._show_dir / f"{shot.name}.png", compress_level=1)
        if self._comparing:
            picture = self._painter.side_by_side(shot)
            if self._compare_dir:
                save_picture(picture, self._compare_dir / f"{shot.name}.jpg", quality=90, subsampling=0)
            if self._video:
                self._video.add(shot.index, picture)
        if self._window and not self._window.closed:
            return picture or self._painter.overlay(shot)
        return None
