"""The manual's links and flags, and docs/tutorial.md followed as a reader would."""

import json
import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import cv2
import pytest
from markdown_it import MarkdownIt

from gold_seg.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), ROOT / "data/README.md"]


def tokens(page):
    return MarkdownIt("commonmark").enable("table").parse(page.read_text(encoding="utf-8"))


def links(page):
    inline = [child for token in tokens(page) for child in token.children or ()]
    targets = [each.attrs.get("href") or each.attrs.get("src") for each in inline]
    targets += re.findall(r'<img src="(.*?)"', page.read_text(encoding="utf-8"))
    return [target for target in targets if target and "://" not in target]


def anchors(page):
    """As GitHub makes them from the headings."""
    parts = tokens(page)
    headings = [parts[index + 1].content for index, token in enumerate(parts) if token.type == "heading_open"]
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def leads_somewhere(page, link):
    name, _, anchor = link.partition("#")
    target = page.parent / name if name else page
    return target.exists() and (not anchor or anchor in anchors(target))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_every_link_and_anchor_leads_somewhere(page):
    assert [link for link in links(page) if not leads_somewhere(page, link)] == []


def test_the_readme_links_to_every_page():
    linked = {ROOT / link.partition("#")[0] for link in links(ROOT / "README.md")}
    assert set(ROOT.glob("docs/*.md")) - linked == set()


def test_the_pages_that_the_code_names_exist():
    sources = [
        file for folder in ("gold_seg", "tools", "examples", "benchmarks") for file in ROOT.glob(f"{folder}/**/*.py")
    ]
    named = {name for file in sources for name in re.findall(r"docs/\w+\.md", file.read_text(encoding="utf-8"))}
    assert named and [name for name in named if not (ROOT / name).exists()] == []


def commands(page):
    """The words after `gold-seg` in each of its examples."""
    script = "".join(token.content for token in tokens(page) if token.type == "fence" and token.info == "sh")
    lines = (line for line in script.replace("\\\n", "").splitlines() if line.startswith("gold-seg "))
    return [shlex.split(line, comments=True)[1:] for line in lines]


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)], ids=lambda page: page.name)
def test_the_examples_use_flags_that_their_command_has(page, capsys):
    for command, *words in commands(page):
        with pytest.raises(SystemExit) as stop:
            main([command, "--help"])
        known = set(re.findall(r"--[\w-]+", capsys.readouterr().out))
        assert stop.value.code == 0 and {each for each in words if each.startswith("--")} <= known, command


def write_video(path, folder):
    video = cv2.VideoWriter(path, cv2.VideoWriter.fourcc(*"mp4v"), 10, (64, 48))
    for frame in sorted(folder.iterdir()):
        video.write(cv2.imread(str(frame)))
    video.release()


@pytest.mark.slow
def test_the_tutorials_commands_run(school, tmp_path, monkeypatch):
    pytest.importorskip("onnxruntime")
    monkeypatch.chdir(tmp_path)
    for name in ("model.py", "model.pth"):
        shutil.copy(school.calibration.with_name(name), name)
    write_video("sunny.mp4", school.clean)
    shutil.copytree(school.night, "dusk")
    write_video("drive.mp4", school.other_night)
    appended = {
        "adapt": ["--labels", school.other_night.with_name("labels")],
        "finetune": ["--steps", 80, "--mentor", school.backbone],
        "compare": ["--labels", school.other_night.with_name("labels")],
        "export": ["--size", 48, 64],
    }

    script = "".join(token.content for token in tokens(ROOT / "docs/tutorial.md") if token.type == "fence")
    for line in script.replace("\\\n", "").splitlines():
        program, command, *words = shlex.split(line)
        if program == "python":
            monkeypatch.setattr(sys, "argv", [command, *words])
            runpy.run_path(str(ROOT / command), run_name="__main__")
        else:
            assert program == "gold-seg" and main([command, *words, *map(str, appended.get(command, ()))]) == 0, line

    first, check = (
        json.loads(Path("out", name).read_text()) for name in ("first/results.json", "check/comparison.json")
    )
    assert first["miou"] > first["source"]["miou"] and check["change"] > 5 and Path("out/check/points.html").exists()
    for video in ("out/first/side_by_side.mp4", "overlay.mp4"):
        assert cv2.VideoCapture(video).get(cv2.CAP_PROP_FRAME_COUNT) == 8
