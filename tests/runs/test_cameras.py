"""`--topic`, given several times."""

import os
import signal
from collections import Counter

import av
import numpy as np
import pytest
from PIL import Image

from gold_seg.cli import main
from gold_seg.errors import Interrupted
from gold_seg.runs.loop import Run
from gold_seg.viz.charts import sections
from gold_seg.viz.comparison import compare
from gold_seg.viz.run_records import read_run
from tests.mentors import scenes
from tests.runs.commands import Command, at_position
from tests.streams.drives.bags import raw, write


@pytest.mark.slow
def test_each_camera_scores_as_in_a_run_of_its_own_and_is_in_the_report(school, tmp_path, monkeypatch, capsys):
    topics = {}
    for camera, shift in {"day": None, "night": "night"}.items():
        images, labels = scenes(4, 5, shift)
        topics[f"/{camera}"] = [raw((255 * image).byte().permute(1, 2, 0).contiguous().numpy()) for image in images]
        (tmp_path / "labels" / camera).mkdir(parents=True)
        for index, label in enumerate(labels):
            Image.fromarray(label.byte().numpy()).save(tmp_path / f"labels/{camera}/{index:06}.png")
    command = Command("test", *school.flags, "--input", write(tmp_path / "bag", topics))
    both = "--topic", "/day", "--topic", "/night", "--labels", tmp_path / "labels"

    def stop(run, batch, step=Run.step):
        step(run, batch)
        if run.position == 5:
            run.save()
            raise Interrupted("Stopped.", 2)

    with monkeypatch.context() as patch:
        patch.setattr(Run, "step", stop)
        assert command.status(tmp_path / "rig", *both) != 0
    cameras = command(tmp_path / "rig", *both, "--resume")["cameras"]
    assert "/night" in capsys.readouterr().out and main(["report", str(tmp_path / "rig")]) == 0
    section = (tmp_path / "rig/report.html").read_text().partition('id="cameras"')[2].partition("</section>")[0]
    for camera, opened in {"day": 0, "night": 1}.items():
        own = command(tmp_path / camera, "--topic", f"/{camera}", "--labels", tmp_path / "labels" / camera)
        found = cameras[f"/{camera}"]
        assert (found["miou"], found["frames"], found["gate_open_share"]) == (own["miou"], 4, opened)
        assert f"/{camera}" in section and f"{own['miou']:.2f}" in section and "cameras" not in own


@pytest.mark.slow
def test_each_camera_has_its_own_video_frames_and_charts(school, tmp_path, monkeypatch):
    shades = {"/fast": (40, 12), "/slow": (200, 4)}
    topics = {name: [raw(np.full((32, 48, 3), shade, np.uint8))] * count for name, (shade, count) in shades.items()}
    command = Command("test", *school.flags, "--input", write(tmp_path / "bag", topics), "--video", "--method", "bn")
    both, out = ("--topic", "/fast", "--topic", "/slow"), tmp_path / "run"
    with monkeypatch.context() as patch:
        at_position(patch, 5, lambda: os.kill(os.getpid(), signal.SIGINT))
        assert command.status(out, *both) == 130
    command(out, *both, "--resume")
    for name, (shade, count) in zip(("side_by_side.mp4", "side_by_side.2_slow.mp4"), shades.values(), strict=True):
        with av.open(out / name) as video:
            pictures = [frame.to_ndarray(format="gray") for frame in video.decode()]
            assert video.duration / av.time_base == pytest.approx(count / video.streams.video[0].average_rate)
        assert len(pictures) == count and all(abs(np.median(each[60:200, 60:400]) - shade) < 9 for each in pictures)
    entries = compare([read_run(out)])
    stills = Counter(still.camera for still in entries[0].run.gallery)
    points = {camera: len(series[0].x) for camera, series in sections(entries)["time"][0].views.items()}
    assert stills == {"/fast": 12, "/slow": 4} and points == stills | Counter({"all cameras": 16})
    command(out, "--topic", "/fast", "--overwrite")
    assert [path.name for path in out.glob("side_by_side*")] == ["side_by_side.mp4"]
