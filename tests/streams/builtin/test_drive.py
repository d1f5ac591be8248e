import numpy as np
import pytest

from gold_seg.carla_classes import CLASSES
from gold_seg.errors import UserError
from gold_seg.streams.builtin.drive import SEQUENCES, BuiltInDrive, render
from gold_seg.streams.builtin.mesh import EYE_X, EYE_Y, Mesh, Paint
from gold_seg.streams.builtin.raster import FOCAL, HORIZON_ROW, WIDTH, rasterise
from gold_seg.streams.builtin.scenes import HIGHWAY, TOWN
from gold_seg.streams.builtin.weather import Weather


@pytest.mark.parametrize("sequence", SEQUENCES)
@pytest.mark.slow
def test_a_drive_starts_clear_and_can_be_joined_anywhere(sequence):
    drive = BuiltInDrive(sequence, frames=4)
    tail, whole = list(drive.read(2)), list(drive.read())
    assert len({sample.name for sample in whole}) == drive.length == 4
    assert whole[0].domain == "clear"
    assert (whole[-1].domain == "clear") == (sequence == "clear")
    for joined, sample in zip(tail, whole[2:], strict=True):
        assert joined.name == sample.name
        assert np.array_equal(joined.image, sample.image) and np.array_equal(joined.label, sample.label)
        assert sample.image.dtype == sample.label.dtype == np.uint8
        assert sample.image.shape == (*sample.label.shape, 3)
    assert drive.describe().items() >= {"kind": "built-in", "sequence": sequence}.items()


def test_the_default_street_shows_every_class():
    labels = [render(0, index, Weather())[1] for index in range(0, 150, 15)]
    assert np.unique(labels).tolist() == list(range(len(CLASSES)))


@pytest.mark.parametrize("weather", [Weather(night=1), Weather(fog=1), Weather(rain=1)])
def test_weather_changes_the_picture_and_not_the_labels(weather):
    (clear, labels), (image, same) = render(0, 3, Weather()), render(0, 3, weather)
    assert np.array_equal(labels, same)
    assert np.abs(image.astype(int) - clear).mean() > 25


def test_fog_hides_far_things_more_than_near_ones():
    depth = rasterise(TOWN.meshes(0, 0)).depth
    clear, foggy = render(0, 0, Weather())[0], render(0, 0, Weather(fog=1))[0]
    near, far = (foggy[part].std() / clear[part].std() for part in (depth < 10, depth > 70))
    assert near > 0.5 and far < 0.15


def test_labels_colours_and_depth_follow_a_pinhole_camera():
    behind, before = Mesh(1, z=20), Mesh(1, z=10)
    behind.front(Paint("wall", (0, 0, 200)), (EYE_X - 4, EYE_X + 4), (0, 6), 20)
    before.front(Paint("person", (200, 0, 0)), (EYE_X, EYE_X + 1), (EYE_Y, EYE_Y + 1), 10)
    view = rasterise([(before, 0), (behind, 0)])
    rows, columns = np.nonzero(view.label == CLASSES.index("person"))
    expected = [HORIZON_ROW - FOCAL / 10, HORIZON_ROW, WIDTH / 2, WIDTH / 2 + FOCAL / 10]
    assert [rows.min(), rows.max() + 1, columns.min(), columns.max() + 1] == pytest.approx(expected, abs=1)
    assert view.colour[rows, columns, 0].min() > 0
    assert view.depth[rows, columns] == pytest.approx(10)
    assert view.depth[view.label == CLASSES.index("wall")] == pytest.approx(20)


@pytest.mark.parametrize("scene", [TOWN, HIGHWAY])
def test_no_sky_shows_below_the_horizon(scene):
    for seed in range(4):
        assert (rasterise(scene.meshes(seed, 1000.0 * seed)).label[HORIZON_ROW:] != CLASSES.index("sky")).all()


def test_seeds_give_other_streets_and_fingerprints():
    drives = [BuiltInDrive("clear", 2), BuiltInDrive("clear", 2, seed=1), BuiltInDrive("highway", 2)]
    assert len({next(drive.read()).label.tobytes() for drive in drives}) == 3
    assert len({drive.fingerprint() for drive in [*drives, BuiltInDrive("clear", 3)]}) == 4


def test_mistakes_are_named():
    with pytest.raises(UserError, match="Did you mean 'day2night'"):
        BuiltInDrive("day2nite")
    with pytest.raises(UserError, match="1 frame or more"):
        BuiltInDrive("clear", frames=0)
