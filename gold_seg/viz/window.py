"""The live window of `--show`. Use it from the main thread, as macOS demands."""

import os
import subprocess
import sys
from contextlib import suppress

import cv2
import numpy as np
from PIL import Image

from gold_seg.errors import UserError

TITLE = "gold-seg"
LARGEST = (1600, 900)
INSTEAD = "Use --show-dir FOLDER or --video to get the pictures as files."


class Window:
    """Closing it, or pressing Q or Escape, lets the run go on without it."""

    def __init__(self) -> None:
        _require_display()
        self.closed = False
        self.opened = False

    def show(self, picture: Image.Image) -> None:
        if self.closed:
            return
        if not self.opened:
            cv2.namedWindow(TITLE, cv2.WINDOW_NORMAL | cv2.WINDOW_GUI_NORMAL)
            scale = min(1, LARGEST[0] / picture.width, LARGEST[1] / picture.height)
            cv2.resizeWindow(TITLE, round(picture.width * scale), round(picture.height * scale))
            self.opened = True
        cv2.imshow(TITLE, cv2.cvtColor(np.asarray(picture), cv2.COLOR_RGB2BGR))
        if cv2.waitKey(1) & 0xFF in (ord("q"), 27) or not self._visible():
            self.close()

    def close(self) -> None:
        if self.opened and not self.closed:
            with suppress(cv2.error):
                cv2.destroyWindow(TITLE)
                cv2.waitKey(1)
        self.closed = True

    def _visible(self) -> bool:
        try:
            # Back ends that cannot tell answer -1.
            return cv2.getWindowProperty(TITLE, cv2.WND_PROP_VISIBLE) != 0
        except cv2.error:
            return False


def _require_display() -> None:
    display = os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    if sys.platform == "linux" and not display:
        raise UserError(f"--show needs a display, and there is none (DISPLAY is not set). {INSTEAD}")
    # Qt aborts a process that cannot reach its display, so another process tries first.
    command = [sys.executable, "-P", "-c", "import cv2; cv2.namedWindow('gold-seg')"]
    try:
        trial = subprocess.run(command, capture_output=True, timeout=60, check=False)
    except subprocess.TimeoutExpired:
        raise UserError(f"--show cannot open a window: the display does not answer. {INSTEAD}") from None
    if b"not implemented" in trial.stderr:
        raise UserError(f"--show needs the package opencv-python, and this OpenCV is a headless build. {INSTEAD}")
    if trial.returncode:
        raise UserError(f"--show cannot open a window on the display {display or 'of this machine'}. {INSTEAD}")
