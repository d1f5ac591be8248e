"""docs/extending.md, followed as a reader would, and the slips that a reader can make in a stream."""

import json
import re
import runpy
import shlex
from pathlib import Path

import pytest

from gold_seg.cli import main

PAGE = Path(__file__).parents[1] / "docs" / "extending.md"
BLOCKS = re.findall(r"^```(\w*)\n(.*?)^```", PAGE.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
FILES = {text.split()[1]: text for language, text in BLOCKS if language == "python"}
STREAM = ["--input", "my_stream.py:open_stream", "--method", "source", "--work-dir", "out"]


@pytest.fixture(autouse=True)
def readers_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        Path(name).write_text(text, encoding="utf-8")


def results(folder):
    return json.loads(Path(folder, "results.json").read_text())


@pytest.mark.slow
def test_every_example_runs(monkeypatch):
    assert {language for language, _ in BLOCKS} == {"python", "sh"}
    script = "".join(text for language, text in BLOCKS if language == "sh").replace("\\\n", "")
    for line in script.splitlines():
        match shlex.split(line):
            case ["export", "PYTHONPATH=."]:
                monkeypatch.syspath_prepend(Path.cwd())
            case ["python", file]:
                runpy.run_path(file)
            case words:
                assert words[0] == "gold-seg" and main(words[1:]) == 0, line

    signs, dusk = results("out/signs"), results("out/dusk")
    assert (signs["method"], signs["settings"]["method"]["threshold"]) == ("pseudo-label", 0.8)
    assert signs["error"] < signs["source"]["error"]
    assert "confident_fraction" in Path("out/street/frames.jsonl").read_text()
    assert results("out/classifier")["settings"]["model"] == "my_classifier.py:build"
    assert results("out/segmentor")["settings"]["checkpoint"] == "my_weights.pth"
    assert (dusk["data"]["kind"], dusk["frames"], list(dusk["errors"])) == ("dimmed signs", 128, ["day", "dusk"])
    assert Path("out/batch_sizes/tables.md").read_text(encoding="utf-8").count("pseudo_label.py") >= 4


def edit_stream(old, new):
    assert old in FILES["my_stream.py"]
    Path("my_stream.py").write_text(FILES["my_stream.py"].replace(old, new))


def test_a_stream_can_label_pixels():
    edit_stream("sign.label", "np.zeros(sign.image.shape[:2], int)")
    from tests.mmseg_models import STREET_CONFIG, STREET_WEIGHTS

    model = ["--model", str(STREET_CONFIG), "--checkpoint", str(STREET_WEIGHTS)]
    assert main(["test", *model, *STREAM, "--max-frames", "2"]) == 0
    assert results("out")["frames"] == 2 and "miou" in results("out")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("def open_stream", "def other", "defines no function 'open_stream'"),
        ("return Dusk()", "return []", "must return a gold_seg.streams.base.Stream, not list"),
        ("def fingerprint", "def other", "fingerprint"),
        ("signs[index]", "1 / 0", "ZeroDivisionError"),
        (".astype(np.uint8)", "", "uint8 RGB, (H, W, 3), not float64"),
        ("sign.label", "'stop'", "label of integers"),
        ('f"{index:04}"', 'f"../{index}"', "relative file name"),
    ],
)
def test_a_slip_in_a_stream_is_named(old, new, message, capsys):
    edit_stream(old, new)
    assert main(["cls", "--model", "built-in", *STREAM]) == 2
    error = capsys.readouterr().err
    assert "my_stream.py" in error and message in error


def test_a_stream_refuses_what_it_cannot_obey(capsys):
    command = ["cls", "--model", "built-in", *STREAM, "--max-frames", "8"]
    assert main([*command, "--cfg-options", "data.per_domain=4"]) == 2
    assert "data.per_domain doesn't apply" in capsys.readouterr().err
    assert main(command) == 0
    edit_stream("0.3", "0.5")
    assert main([*command, "--resume"]) == 2
    assert "its input has changed" in capsys.readouterr().err
