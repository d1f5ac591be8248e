import errno
import json
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from gold_seg.errors import UserError
from gold_seg.viz import gallery
from gold_seg.viz.drawing import Painter
from gold_seg.viz.pictures import MOST_WAITING
from gold_seg.viz.shot import BROKE, CHANGE_COLOURS, CHANGED, FIXED, SAME, Shot
from tests.viz.synthetic import CLASSES, PALETTE, draw, pictures, shot


def count(picture, colour):
    return int((np.asarray(picture.convert("RGB")) == colour).all(-1).sum())


def gallery_indices(folder):
    return [json.loads(file.read_text())["index"] for file in sorted((folder / "gallery").glob("*.json"))]


def test_fixed_and_broke_count_only_labelled_pixels():
    label, source, prediction = np.array([[[0, 0, 0, 0, 255]], [[1, 0, 1, 0, 1]], [[0, 1, 2, 0, 2]]], np.uint8)
    image = np.zeros((1, 5, 3), np.uint8)
    labelled = Shot(0, "a", image, prediction, source, label)
    assert labelled.changes().tolist() == [[FIXED, BROKE, SAME, SAME, SAME]]
    assert labelled.share(labelled.changes() == FIXED) == 25
    assert Shot(0, "a", image, prediction, source).changes().tolist() == [[CHANGED, CHANGED, CHANGED, SAME, CHANGED]]


def test_overlays_are_one_file_a_frame_in_the_palette(tmp_path):
    shots = [shot(0, name="a.1"), shot(1, name="a.2", size=(33, 301)), shot(2, name="town/夜", size=(1, 1))]
    draw(tmp_path, shots, show_dir=tmp_path / "shown")
    files = {file.relative_to(tmp_path / "shown").as_posix() for file in (tmp_path / "shown").rglob("*.*")}
    assert files == {"a.1.png", "a.2.png", "town/夜.png"}
    overlay = Image.open(tmp_path / "shown/a.1.png")
    assert (overlay.getpixel((0, 0)), overlay.getpixel((47, 23))) == ((150, 0, 0), (0, 0, 150))
    assert all(count(overlay, colour) > 100 for colour in PALETTE)


def test_a_legend_of_150_classes_keeps_its_size_and_shows_those_in_the_frame():
    palette = [(index, 255 - index, 7) for index in range(150)]
    painter = Painter([f"класс {index}" for index in range(150)], palette, "gold")
    image = np.zeros((2, 300, 3), np.uint8)
    few = painter.overlay(Shot(0, "a", image, np.full((2, 300), 149, np.uint8)))
    many = painter.overlay(Shot(0, "a", image, (np.arange(600).reshape(2, 300) % 150).astype(np.uint8)))
    assert few.size == many.size
    assert [index for index in range(150) if count(few, palette[index]) > 100] == [149]


def test_a_class_that_no_font_can_spell_gets_its_id():
    unassigned = "\U000e0fff"
    assert Painter(["дорога", unassigned], PALETTE, "gold").classes == ["дорога", f"1 {unassigned}"]


def test_a_model_may_have_more_than_256_classes(tmp_path):
    ids = np.full((4, 4), 299, np.int32)
    many = Shot(0, "a", np.zeros((4, 4, 3), np.uint8), ids, ids - 1, np.zeros((4, 4), np.uint8))
    options = dict(classes=[str(index) for index in range(300)], palette=PALETTE * 100)
    draw(tmp_path, [many], show_dir=tmp_path, compare=True, **options)
    assert Image.open(tmp_path / "a.png").getpixel((0, 0)) == (0, 0, 150)


def test_side_by_side_marks_what_was_fixed_broken_or_changed():
    painter = Painter(CLASSES, PALETTE, "gold")
    panel = 512 * 256
    for labelled, shares in (True, [0.5, 0.25, 0]), (False, [0, 0, 0.75]):
        view = painter.side_by_side(shot(0, labelled=labelled))
        found = [count(view, CHANGE_COLOURS[kind]) / panel for kind in (FIXED, BROKE, CHANGED)]
        assert found == pytest.approx(shares, abs=0.01)


def test_side_by_side_takes_any_shape_and_missing_maps(tmp_path):
    whole = shot(0, size=(301, 7))
    shots = [
        Shot(0, "plain", whole.image, whole.prediction),
        Shot(1, "truth", whole.image, whole.prediction, label=np.full_like(whole.label, 255)),
        shot(2, size=(1, 999), name="line\nbreak " + "x" * 200),
    ]
    draw(tmp_path, shots, compare=True)
    assert sorted(file.stem for file in (tmp_path / "side_by_side").iterdir()) == sorted(each.name for each in shots)


@pytest.mark.parametrize("length", [None, 100, 7], ids=["unknown", "known", "underestimated"])
def test_the_gallery_is_bounded_and_even_and_survives_a_resume(tmp_path, monkeypatch, length):
    monkeypatch.setattr(gallery, "MOST_FRAMES", 8)
    draw(tmp_path / "whole", map(shot, range(100)), length=length)
    kept = gallery_indices(tmp_path / "whole")
    assert 4 <= len(kept) <= 8
    assert kept == list(range(0, 100, kept[1]))
    assert len(list((tmp_path / "whole/gallery").iterdir())) == 6 * len(kept)

    draw(tmp_path / "broken", map(shot, range(70)), length=length)
    draw(tmp_path / "broken", map(shot, range(30, 100)), length=length, start=30)
    assert gallery_indices(tmp_path / "broken") == kept
    pictures(tmp_path / "whole", length=length).close()
    assert gallery_indices(tmp_path / "whole") == []


def test_a_slow_disk_holds_the_run_back(tmp_path, monkeypatch):
    release = threading.Event()
    monkeypatch.setattr(gallery.Gallery, "add", lambda *_: release.wait())
    drawn = pictures(tmp_path)
    for index in range(MOST_WAITING):
        drawn.add(shot(index))
    one_more = threading.Thread(target=drawn.add, args=[shot(9)])
    one_more.start()
    one_more.join(0.1)
    held = one_more.is_alive()
    release.set()
    one_more.join()
    drawn.close()
    assert held


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="there is no /dev/full")
def test_a_full_disk_reaches_the_caller_and_no_later_flush_hides_it(tmp_path):
    drawn = pictures(tmp_path, show_dir=tmp_path / "shown")
    (tmp_path / "shown/f0.png").symlink_to("/dev/full")
    drawn.add(shot(0))
    for call in drawn.flush, drawn.flush, drawn.finish:
        with pytest.raises(UserError, match=f"f0.png: {os.strerror(errno.ENOSPC)}"):
            call()
    drawn.close()
    assert not list((tmp_path / "shown").iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a display")
def test_show_is_refused_where_no_window_can_open(tmp_path, monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    monkeypatch.delenv("WAYLAND_DISPLAY", raising=False)
    with pytest.raises(UserError, match="--show needs a display"):
        pictures(tmp_path, show=True)
    monkeypatch.setenv("DISPLAY", "not a display")
    with pytest.raises(UserError, match=r"--show (cannot open a window|needs the package)"):
        pictures(tmp_path, show=True)


@pytest.mark.skipif(not shutil.which("xvfb-run"), reason="there is no xvfb-run on PATH")
@pytest.mark.slow
def test_show_puts_the_overlay_on_the_screen_and_needs_no_torch(tmp_path):
    script = """
import sys, time
from pathlib import Path
from PIL import ImageGrab
import gold_seg.viz.report
from tests.viz.synthetic import pictures, shot
drawn = pictures(Path(sys.argv[1]), show=True)
for _ in range(40):
    drawn.add(shot(0, size=(240, 480)))
    if sum(n for n, colour in ImageGrab.grab().getcolors(1 << 20) if colour == (150, 0, 0)) > 40_000:
        break
    time.sleep(0.05)
else:
    sys.exit("the overlay never showed")
drawn.close()
assert not {"torch", "mmseg"} & set(sys.modules)
"""
    command = ["xvfb-run", "-a", "-s", "-screen 0 800x600x24", sys.executable, "-c", script, tmp_path]
    # With no window manager and a busy CPU, Qt misses that one new window in six is mapped, and never paints it.
    for _ in range(6):
        done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, check=False)
        if "never showed" not in done.stderr:
            break
    assert done.returncode == 0, done.stderr
