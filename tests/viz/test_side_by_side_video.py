import io
import signal
import subprocess
import sys
from pathlib import Path

import av
import pytest
from PIL import Image

from gold_seg.errors import UserError
from tests.viz.synthetic import draw, pictures, shot

#: Inside the first panel, which shows the frame itself, and the adapted one's left half.
FRAME, ADAPTED = (270, 150), (1200, 150)


def played(folder):
    """(time, index) for each frame, with the index read from the frame's grey."""
    with av.open(folder / "side_by_side.mp4") as video:
        return [(round(each.time, 3), round(each.to_image().getpixel(FRAME)[1] / 20)) for each in video.decode()]


def in_order(indices):
    return [(index / 10, index) for index in indices]


@pytest.mark.slow
def test_the_video_is_whole_after_a_kill(tmp_path):
    script = """
import os, signal, sys
from pathlib import Path
from gold_seg.errors import UserError
from tests.viz.synthetic import pictures, shot
drawn = pictures(Path(sys.argv[1]), video=True)
for index in range(10):
    drawn.add(shot(index))
    if index in (1, 3):
        drawn.flush()
os.kill(os.getpid(), signal.SIGKILL)
"""
    killed = subprocess.run([sys.executable, "-c", script, tmp_path], cwd=Path(__file__).parents[2], check=False)
    assert killed.returncode == -signal.SIGKILL
    draw(tmp_path, map(shot, range(2, 6)), video=True, start=2)
    assert played(tmp_path) == in_order(range(6))
    assert sorted(each.name for each in tmp_path.iterdir()) == ["gallery", "side_by_side.mp4"]


def test_a_finished_video_can_be_resumed_or_started_anew(tmp_path):
    draw(tmp_path, map(shot, range(4)), video=True)
    draw(tmp_path, map(shot, range(2, 5)), video=True, start=2)
    assert played(tmp_path) == in_order(range(5))
    draw(tmp_path, [], video=True, start=5)
    assert played(tmp_path) == in_order(range(5))
    draw(tmp_path, map(shot, range(2)), video=True)
    assert played(tmp_path) == in_order(range(2))


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="there is no /dev/full")
def test_a_full_disk_loses_no_flushed_frame(tmp_path):
    drawn = pictures(tmp_path, video=True)
    drawn.add(shot(0))
    drawn.flush()
    (tmp_path / "side_by_side.parts/open").symlink_to("/dev/full")
    drawn.add(shot(1))
    with pytest.raises(UserError, match=r"side_by_side\.mp4: No space"):
        drawn.flush()
    drawn.close()
    draw(tmp_path, [shot(1)], video=True, start=1)
    assert played(tmp_path) == in_order(range(2))


def test_skipped_frames_keep_the_clock(tmp_path):
    draw(tmp_path, map(shot, [1, 2, 5]), video=True, rate=30000 / 1001)
    assert played(tmp_path) == [(0, 1), (0.067, 2), (0.167, 5)]


@pytest.mark.slow
def test_chromium_plays_it_through_a_resume_and_a_change_of_size(tmp_path, visit):
    drawn = pictures(tmp_path, video=True)
    for index in range(2):
        drawn.add(shot(index, size=(25, 49)))
    drawn.flush()
    drawn.close()
    draw(tmp_path, [shot(2, size=(77, 31)), shot(3, size=(25, 49))], video=True, start=2)
    page = visit(tmp_path / "side_by_side.mp4")
    duration, width = page.evaluate(
        """async () => {
            const video = document.querySelector("video");
            [video.muted, video.controls] = [true, false];
            await video.play();
            if (!video.ended) await new Promise((ended, failed) => [video.onended, video.onerror] = [ended, failed]);
            return [video.duration, video.videoWidth];
        }"""
    )
    assert duration == pytest.approx(0.4)
    seen = Image.open(io.BytesIO(page.locator("video").screenshot())).convert("RGB")
    colour = seen.getpixel([round(each * seen.width / width) for each in ADAPTED])
    assert colour == pytest.approx([0.6 * 250 + 0.4 * 60, 24, 24], abs=5)
