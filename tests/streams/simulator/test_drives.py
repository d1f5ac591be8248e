"""Live and recorded drives, against the stand-in for CARLA's world."""

import itertools
import json
import signal
from contextlib import closing

import numpy as np
import pytest
from PIL import Image

from gold_seg.carla_classes import PALETTE
from gold_seg.cli import main
from gold_seg.errors import UserError
from gold_seg.streams.drives.carlatta import open_carlatta
from gold_seg.streams.simulator import autopilot, live
from gold_seg.streams.simulator.live import LiveCarla
from gold_seg.streams.simulator.weather import SCHEDULES, weather_at

URL = "carla://127.0.0.1:2000"
DAY2NIGHT = "day_night_1200/Town10HD/30/dynamic_day_night"
# Road, sky, person, vehicle, road line and water, which is no class of CarlaTTA's.
OLD_TAGS, NEW_TAGS, IDS = [7, 13, 4, 10, 6, 21], [1, 11, 13, 16, 24, 23], [0, 10, 11, 12, 13, 255]


@pytest.fixture(autouse=True)
def small(monkeypatch):
    monkeypatch.setattr(live, "Scene", lambda: autopilot.Scene(width=6, height=4, walkers=2))
    monkeypatch.setattr(autopilot, "WARM_UP", 2)


def record(out, *words, sequence="day2night", frames=3):
    options = ["--server", URL, "--out", str(out), "--frames", str(frames), "--width", "6", "--height", "4"]
    return main(["record", sequence, *options, "--walkers", "1", *words])


def at_call(simulator, number, action):
    """Do `action` as the client returns from its call of that number."""
    calls = itertools.count()
    simulator.hook = lambda name: action() if next(calls) == number else None


def test_the_stand_in_refuses_what_the_real_signatures_refuse(simulator):
    client = simulator.client("127.0.0.1", 2000)
    for call in (client.set_timeout, lambda: client.load_world(4), lambda: client.get_world().set_weather({})):
        with pytest.raises(AssertionError, match="do not fit"):
            call()


@pytest.mark.parametrize(
    ("version", "tags", "car_tag"),
    [
        ("0.9.9.4", OLD_TAGS, None),
        ("0.9.13-dirty", OLD_TAGS, None),
        ("0.9.14", NEW_TAGS, None),
        ("0.10.0", NEW_TAGS, None),
        ("294096eb1", OLD_TAGS, 10),
        ("294096eb1", NEW_TAGS, 14),
    ],
)
def test_both_numberings_give_the_same_labels(simulator, tmp_path, version, tags, car_tag):
    simulator.version, simulator.tags, simulator.car_tag = version, tags, car_tag
    (sample,) = LiveCarla(URL, None, 1).read()
    assert sample.label.tolist() == [IDS] * 4 and sample.label.dtype == np.uint8

    assert record(tmp_path, frames=1) == 0
    label = np.array(Image.open(tmp_path / DAY2NIGHT / "segmentation/Town10HD-30-dynamic_day_night-000000.png"))
    assert label[0].tolist() == [[tag, 0, 0] for tag in [*OLD_TAGS[:-1], 0]]


def test_a_live_frame_is_the_current_ticks_in_rgb(simulator):
    with closing(LiveCarla(URL, None, None).read()) as frames:
        for index, sample in enumerate(itertools.islice(frames, 3)):
            assert sample.name == f"00000{index}" and sample.image.shape == (4, 6, 3)
            assert sample.image[0, 0].tolist() == [200, 100, simulator.frame]
        cars = [actor for actor in simulator.actors.values() if actor.type_id.startswith("vehicle.")]
        assert [car.attributes["role_name"] for car in cars] == ["hero", "autopilot", "autopilot", "autopilot"]
        assert all(car._lights and car._port == simulator.managers[0]._port for car in cars)


def test_no_sequence_leaves_the_weather_alone(simulator):
    weather = simulator.weather
    assert len(list(LiveCarla(URL, None, 2).read())) == 2
    assert all(seen == weather for _, seen in simulator.history)


@pytest.mark.parametrize("works", [True, False])
def test_a_server_that_ignores_the_weather_is_noticed(simulator, tmp_path, caplog, works):
    simulator.version, simulator.weather_works = "0.10.0", works
    stream = LiveCarla(URL, "day2night", 3)
    assert len(list(stream.read())) == 3 and stream.describe()["weather_ignored"] is not works
    assert caplog.text.count("does not take the weather") == (0 if works else 1)
    assert record(tmp_path) == 0
    assert json.loads((tmp_path / DAY2NIGHT / "recording.json").read_text())["weather_ignored"] is not works


def test_pedestrians_walk_where_the_town_has_pavements(simulator, tmp_path, caplog):
    with closing(LiveCarla(URL, None, None).read()) as frames:
        next(frames)
        controllers = [actor for actor in simulator.actors.values() if actor.type_id.startswith("controller.")]
        assert len(controllers) == 2 and all(each._walking and each._goal is not None for each in controllers)
    assert not simulator.actors
    simulator.has_pavements = False
    assert record(tmp_path) == 0 and "no place for pedestrians" in caplog.text
    assert json.loads((tmp_path / DAY2NIGHT / "recording.json").read_text())["walkers"] == 0


@pytest.mark.parametrize("seed", range(4))
def test_the_highway_drive_passes_the_exit_by(simulator, monkeypatch, seed):
    monkeypatch.setattr(live, "Scene", lambda: autopilot.Scene(width=6, height=4, seed=seed, walkers=0))
    with closing(LiveCarla(URL, "highway", None).read()) as frames:
        next(frames)
        car = next(iter(simulator.actors.values()))
    assert car.attributes["role_name"] == "hero" and not car._changes_lane
    assert car._path[-1].x > 480 and all(abs(place.y - car._place.y) < 0.5 for place in car._path)


def test_a_town_without_a_motorway_is_named(simulator, tmp_path, caplog):
    simulator.has_motorway = False
    assert record(tmp_path, sequence="highway") == 0 and "no free place on a motorway" in caplog.text
    assert json.loads(next(tmp_path.rglob("recording.json")).read_text())["motorway"] is False


def test_a_resumed_drive_takes_the_weather_up(simulator):
    stream = LiveCarla(URL, "day2night", 4)
    assert [sample.name for sample in stream.read(2)] == ["000002", "000003"]
    assert [weather["sun_altitude_angle"] for _, weather in simulator.history[-2:]] == pytest.approx([-5, -30])
    assert stream.fingerprint() != LiveCarla(URL, "clear2fog", 4).fingerprint()


@pytest.mark.parametrize(
    ("sequence", "name", "extreme"),
    [("day2night", "sun_altitude_angle", -30), ("clear2fog", "fog_density", 90), ("clear2rain", "precipitation", 100)],
)
def test_a_change_of_weather_is_gradual_and_stays(sequence, name, extreme):
    course = [weather_at(sequence, frame, 100)[name] for frame in range(150)]
    assert course[99:] == [extreme] * 51 and np.abs(np.diff(course)).max() < 1.1


def test_dynamic_weather_comes_in_five_rounds():
    rain = np.array([weather_at("dynamic", frame, 600)["precipitation"] for frame in range(1200)]) > 50
    assert (rain[1:600] > rain[:599]).sum() == 5 and rain[600:].any()


@pytest.mark.parametrize("sequence", SCHEDULES)
def test_each_sequence_is_recorded_in_its_town_and_read_back(simulator, tmp_path, sequence):
    simulator.town, simulator.tags = "Town03", NEW_TAGS
    before = simulator.state()
    assert record(tmp_path, sequence=sequence) == 0
    assert {town for town, _ in simulator.history} == {"Town04" if sequence == "highway" else "Town10HD"}
    assert simulator.state() == before
    (manifest,) = tmp_path.rglob("recording.json")
    assert json.loads(manifest.read_text()).items() >= {"format": 1, "frames": 3, "complete": True}.items()
    samples = list(open_carlatta(tmp_path, sequence, PALETTE).read())
    assert [sample.image[0, 0].tolist() for sample in samples] == [[200, 100, simulator.frame - n] for n in (2, 1, 0)]
    assert all(sample.label.tolist() == [IDS] * 4 for sample in samples)


def test_closing_or_failing_restores_the_world(simulator):
    before = simulator.state()
    handler = signal.getsignal(signal.SIGTERM)
    frames = LiveCarla(URL, "clear2rain", None).read()
    assert simulator.state() == before
    with pytest.raises(RuntimeError, match="the model's"), closing(frames):
        next(frames)
        assert simulator.state() != before
        raise RuntimeError("the model's")
    assert simulator.state() == before and signal.getsignal(signal.SIGTERM) == handler


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGHUP, 129)])
@pytest.mark.slow
def test_a_signal_after_any_call_restores_the_world(simulator, tmp_path, number, status):
    before = simulator.state()
    assert record(tmp_path / "whole", "--vehicles", "1", sequence="highway", frames=2) == 0
    calls = list(simulator.calls)
    for index in range(calls.index("get_world") + 1, len(calls)):
        at_call(simulator, index, lambda: signal.raise_signal(number))
        out = tmp_path / str(index)
        try:
            result = record(out, "--vehicles", "1", sequence="highway", frames=2)
        except SystemExit as error:
            result = error.code
        assert (result, simulator.state()) == (status, before), f"after call {index}, {calls[index]}"
        frames = len(list(out.rglob("camera/*.png")))
        assert frames == len(list(out.rglob("segmentation/*.png")))
        for manifest in out.rglob("recording.json"):
            assert json.loads(manifest.read_text()).items() >= {"frames": frames, "complete": frames == 2}.items()


@pytest.mark.parametrize("failing", ["apply_settings", "set_autopilot", "listen", "start", "tick", "stop"])
def test_a_failing_call_does_not_stop_the_restoring(simulator, tmp_path, capsys, caplog, failing):
    def fail(name):
        if name == failing:
            raise RuntimeError("time-out of 60000ms")

    before, simulator.hook = simulator.state(), fail
    assert record(tmp_path) == (0 if failing == "stop" else 2)
    assert "time-out of 60000ms" in capsys.readouterr().err + caplog.text
    assert simulator.state() == before


def test_silent_cameras_get_a_message_and_leave_no_recording(simulator, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(autopilot, "TIMEOUT", 0.01)
    simulator.cameras_work = False
    assert record(tmp_path) == 2 and "a camera sent nothing" in capsys.readouterr().err
    simulator.cameras_work = True
    assert record(tmp_path) == 0


def test_a_recording_is_never_overwritten(simulator, tmp_path, capsys):
    assert record(tmp_path) == 0
    files = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    simulator.calls.clear()
    assert record(tmp_path) == 2 and "already holds frames" in capsys.readouterr().err
    assert not simulator.calls and files == {path: path.read_bytes() for path in tmp_path.rglob("*.*")}


def test_another_clients_actors_and_missing_maps_need_keep_town(simulator, tmp_path, capsys):
    simulator.maps.remove("Town04")
    assert record(tmp_path, sequence="highway") == 2 and "no map Town04" in capsys.readouterr().err

    world = simulator.client("127.0.0.1", 2000).get_world()
    world.try_spawn_actor(
        world.get_blueprint_library().find("vehicle.audi.tt"), world.get_map().get_spawn_points()[1], None
    )
    before = simulator.state()
    assert record(tmp_path, sequence="highway") == 2 and "would destroy" in capsys.readouterr().err
    assert record(tmp_path, "--keep-town", sequence="highway") == 0
    assert simulator.state() == before and "load_world" not in simulator.calls


def test_mistakes_come_before_the_server_is_asked(simulator, tmp_path, capsys):
    assert record(tmp_path, sequence="day2nite") == 2 and "Did you mean 'day2night'?" in capsys.readouterr().err
    with pytest.raises(SystemExit):
        record(tmp_path, frames=0)
    with pytest.raises(UserError, match="at least 1 frame"):
        LiveCarla(URL, None, 0)
    assert not simulator.calls
