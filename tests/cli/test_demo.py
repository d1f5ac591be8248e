import json
import socket

import numpy as np
import pytest
import safetensors.torch
import torch
from PIL import Image

from gold_seg.cli import demo_steps as demo
from gold_seg.cli import main
from gold_seg.downloads import camvid, fetch
from gold_seg.models.files.model_files import build_from_file
from gold_seg.paths import CONFIGS


def test_with_no_network_it_names_the_built_in_run(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(fetch, "RETRIES", 0)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("GOLD_SEG_MIRROR", f"http://127.0.0.1:{closed.getsockname()[1]}")
        assert main(["demo", "--data-root", str(tmp_path / "data"), "--work-dir", str(tmp_path / "out")]) == 2
    message = capsys.readouterr().err
    assert "can't be reached" in message and "`make run`" in message


@pytest.fixture
def data(tmp_path, monkeypatch):
    """A few frames of noise, and ESPNet at a small size with random weights, as if downloaded."""
    monkeypatch.setattr(camvid, "DEMO", {"source": slice(8), "day": slice(2), "dusk": slice(2), "dusk2": slice(2)})
    monkeypatch.setattr(demo, "download", lambda *_: None)
    monkeypatch.setattr(demo, "CONFIGS", tmp_path)
    random = np.random.default_rng(0)
    for drive, part in camvid.DEMO.items():
        for frame in camvid.drives()[drive][part]:
            for kind, shape, most in (("images", (36, 48, 3), 256), ("labels", (36, 48), 12)):
                path = tmp_path / camvid.place(drive, kind, frame)
                path.parent.mkdir(parents=True, exist_ok=True)
                Image.fromarray(random.integers(most, size=shape, dtype=np.uint8)).save(path)
    code = tmp_path / "models/espnet.py"
    code.parent.mkdir()
    code.write_text((CONFIGS / "models/espnet.py").read_text().replace("= 512,", "= 64,"))
    torch.manual_seed(0)
    safetensors.torch.save_file(build_from_file(f"{code}:build").state_dict(), tmp_path / "models/espnet.safetensors")
    return tmp_path


@pytest.mark.slow
def test_it_ends_with_scores_a_video_and_a_report_and_teaches_on_other_frames(data, capsys):
    out, lines = data / "out", []
    assert main(["demo", "--data-root", str(data), "--work-dir", str(out)]) == 0
    results, printed = json.loads((out / "adapted/results.json").read_text()), capsys.readouterr().out
    row = next(line for line in reversed(printed.splitlines()) if line.startswith("not adapted"))
    assert row.split()[2:] == [f"{results['source']['mious'][part]:.1f}" for part in ("day", "dusk")]
    assert results["classes"] == list(camvid.CLASSES)
    assert not results["never_labelled"]
    for file in (out / "report.html", out / "adapted/side_by_side.mp4"):
        assert file.stat().st_size and str(file) in printed
    assert results["frames"] == 4 and "non-commercial" in printed

    def stop_at_training(line):
        lines.append(line)
        return 2 * (line[0] == "finetune")

    assert demo.run_demo(data, out, True, stop_at_training) == 2
    assert [line[0] for line in lines] == ["adapt", "report", "finetune"]
    learnt = {path.name for path in out.joinpath(lines[2][lines[2].index("--input") + 1]).iterdir()}
    assert learnt and not learnt & {path.name for part in demo.PARTS for path in out.glob(f"frames/{part}/images/*")}
