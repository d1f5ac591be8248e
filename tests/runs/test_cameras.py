"""`--topic`, given several times."""

import numpy as np
import pytest
from PIL import Image

from gold_seg.cli import main
from gold_seg.errors import Interrupted
from gold_seg.runs.loop import Run
from gold_seg.viz.gallery import Gallery
from gold_seg.viz.shot import Shot
from tests.mentors import scenes
from tests.runs.conftest import Command
from tests.streams.drives.test_bag import raw, write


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


def test_the_gallery_shows_every_camera(tmp_path):
    gallery, image = Gallery(tmp_path, [[0, 0, 0]], 160, 0, cameras=2), np.zeros((4, 4, 3), np.uint8)
    for index in range(16):
        gallery.add(Shot(index, "", image, image[..., 0]))
    assert sorted(int(file.stem) for file in tmp_path.glob("*.json")) == [0, 1, 8, 9]
