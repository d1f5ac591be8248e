"""`gold-seg test` from end to end, on the stand-in's live drive and on a recording of it."""

import json
import re
import signal
from pathlib import Path

import pytest

from gold_seg.cli import main
from gold_seg.paths import ASSETS, CONFIGS
from gold_seg.runs import loop
from gold_seg.streams.simulator import autopilot, live

pytestmark = pytest.mark.slow
URL = "carla://127.0.0.1:2000"
SMALL_MODEL = ["--model", str(CONFIGS / "_base_/models/builtin.py"), "--checkpoint", str(ASSETS / "street.pth")]


@pytest.fixture(autouse=True)
def small(monkeypatch, tmp_path):
    monkeypatch.setattr(live, "Scene", lambda: autopilot.Scene(width=64, height=32, walkers=1))
    monkeypatch.setattr(autopilot, "WARM_UP", 2)
    monkeypatch.chdir(tmp_path)


def run(*words, out="out"):
    return main(["test", "configs/carla/gold_day2night.py", *SMALL_MODEL, "--work-dir", out, *words])


def results(out="out"):
    return json.loads(Path(out, "results.json").read_text())


def test_the_documented_drive_reaches_night_and_scores_as_its_recording(simulator):
    page = (Path(__file__).parents[3] / "docs/carla.md").read_text()
    example = re.search(r"gold-seg adapt \S+ (--input carla://.*)", page)[1]
    simulator.tags, before = [1, 11, 14], simulator.state()
    assert run(*example.replace("600", "4").replace("localhost", "127.0.0.1").split(), out="live") == 0
    assert simulator.history[-1][1]["sun_altitude_angle"] == -30 and simulator.state() == before

    simulator.frame = 100  # which colours the stand-in's pictures
    size = ["--frames", "4", "--width", "64", "--height", "32"]
    assert main(["record", "day2night", "--server", URL, "--out", "drives", *size]) == 0
    assert run("--data-root", "drives") == 0
    assert (results("live")["data"]["kind"], results()["data"]["kind"]) == ("carla", "carlatta")
    assert results()["frames"] == 4 and results()["iou"] == results("live")["iou"]


@pytest.mark.parametrize(
    ("signals", "saved"),
    [([signal.SIGHUP, signal.SIGHUP], True), ([signal.SIGTERM, signal.SIGTERM], False), ([signal.SIGINT] * 2, False)],
)
def test_signals_restore_a_world_that_another_thread_reads(simulator, monkeypatch, signals, saved):
    """With a GPU, frames are read ahead on a thread, which can install no signal handler."""
    step = loop.Run.step

    def interrupted_step(self, batch):
        for number in signals if self.position == 1 else ():
            assert callable(signal.getsignal(number)), "this signal would end the process at once"
            signal.raise_signal(number)
        step(self, batch)

    read_batches = loop.read_batches
    monkeypatch.setattr(loop, "read_batches", lambda stream, size, start, _: read_batches(stream, size, start, True))
    monkeypatch.setattr(loop.Run, "step", interrupted_step)
    words, before = ["--input", URL, "--method", "bn", "--cfg-options", "data.frames=4"], simulator.state()
    try:
        status = run(*words)
    except SystemExit as stop:
        status = stop.code
    assert (status, simulator.state()) == (128 + signals[0], before)
    if saved:
        simulator.history.clear()
        assert run(*words, "--resume") == 0 and results()["frames"] == 4
        assert [weather["sun_altitude_angle"] for _, weather in simulator.history[1:]] == [-5, -5, -5, -30]
