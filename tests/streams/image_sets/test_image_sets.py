import numpy as np
import pytest
from PIL import Image

from gold_seg.errors import UserError
from gold_seg.streams.base import Unreadable
from gold_seg.streams.image_sets.corruption_benchmarks import CORRUPTIONS, IMAGE_LIST
from gold_seg.streams.image_sets.opening import ImageSetSettings, open_images, open_source, uses_builtin

IMAGES = np.random.default_rng(0).integers(0, 256, (6, 8, 10, 3), dtype=np.uint8)


def stream(seed=0, **settings):
    return open_images(ImageSetSettings(**settings), seed)


def npz(tmp_path, **arrays):
    np.savez(tmp_path / "set.npz", **{"images": IMAGES, **arrays})
    return str(tmp_path / "set.npz")


def folder(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(IMAGES[0]).save(root / name)
    return str(root)


@pytest.fixture
def cifar(tmp_path):
    """Two images a severity. An image's red is its corruption's number, and its green its row."""
    (root := tmp_path / "data" / "CIFAR-10-C").mkdir(parents=True)
    np.save(root / "labels.npy", np.tile(np.uint8([3, 7]), 5))
    for number, name in enumerate(CORRUPTIONS):
        images = np.full((10, 32, 32, 3), number, np.uint8)
        images[..., 1] = np.arange(10)[:, None, None]
        np.save(root / f"{name}.npy", images)
    return root


def test_an_npz_keeps_its_order_unless_told_otherwise(tmp_path):
    path = npz(tmp_path, labels=np.arange(6), domains=np.array([b"fog", b"rain"] * 3))

    def labels(start=0, **settings):
        return [sample.label for sample in stream(input=path, **settings).read(start)]

    assert labels() == [0, 1, 2, 3, 4, 5] and labels(4) == [4, 5]
    assert labels(per_domain=2) == [0, 1, 2, 3]
    assert labels(order=("rain", "fog"), per_domain=2) == [1, 3, 0, 2]
    assert labels(mixed=True) == labels(mixed=True) != labels(mixed=True, seed=1)
    assert sorted(labels(mixed=True)) == labels()
    assert stream(input=path, mixed=True).describe()["mixed"] and "mixed" not in stream(input=path).describe()
    with pytest.raises(UserError, match="Did you mean 'rain'"):
        labels(order=("rainy",))


@pytest.mark.parametrize("saved", [IMAGES / 255, IMAGES.astype(np.float32), IMAGES.transpose(0, 3, 1, 2).astype(int)])
def test_images_are_read_however_they_were_saved(tmp_path, saved):
    images = stream(input=npz(tmp_path, images=saved))
    assert not images.labelled and images[2].image.dtype == np.uint8
    assert np.array_equal(images[2].image, IMAGES[2])


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"domains": np.array(["fog"] * 6, dtype=object)}, "Python objects"),
        ({"labels": np.arange(5)}, "there are 6 images"),
        ({"labels": np.arange(6) - 1}, "class ids"),
        ({"labels": np.array(["cat"] * 6)}, "class ids"),
        ({"images": IMAGES / 128 - 1}, "own normalisation"),
        ({"images": IMAGES.reshape(6, -1)}, "shape"),
        ({"images": IMAGES[:0]}, "shape"),
    ],
)
def test_a_wrong_npz_gets_a_message(tmp_path, arrays, message):
    with pytest.raises(UserError, match=rf"set\.npz.*{message}"):
        stream(input=npz(tmp_path, **arrays))


def test_the_fingerprint_follows_the_content_and_the_order(tmp_path):
    prints = [stream(input=npz(tmp_path, images=each)).fingerprint() for each in (IMAGES, IMAGES, 255 - IMAGES)]
    assert prints[0] == prints[1] != prints[2]
    assert stream(input=npz(tmp_path), mixed=True).fingerprint() != prints[0]


def test_class_folders_are_shuffled_inside_each_domain(tmp_path):
    names = [f"{domain}/{kind}/{n}.png" for domain in ("fog", "rain") for kind in ("cat", "dog") for n in range(4)]
    samples = list(stream(input=folder(tmp_path, *names)).read())
    assert [sample.domain for sample in samples] == ["fog"] * 8 + ["rain"] * 8
    assert all(sample.label == ("dog" in sample.name) for sample in samples)
    assert {sample.label for sample in samples[:4]} == {0, 1}
    assert [sample.name for sample in stream(5, input=str(tmp_path)).read()] == [sample.name for sample in samples]


@pytest.mark.parametrize(
    ("names", "classes", "labels"),
    [(("10", "2"), (), [10, 2]), (("n01443537", "n15075141"), (), [1, 999]), (("a", "b"), ("b", "c", "a"), [2, 0])],
)
def test_folder_names_give_the_class_ids(tmp_path, names, classes, labels):
    images = stream(input=folder(tmp_path, *(f"{name}/0.png" for name in names)), classes=classes)
    assert {sample.name.split("/")[0]: sample.label for sample in images.read()} == dict(
        zip(names, labels, strict=True)
    )


def test_a_flat_folder_has_no_labels_and_a_damaged_image_keeps_its_place(tmp_path):
    images = stream(input=folder(tmp_path, "1.png", "2.png", "10.png"))
    (tmp_path / "2.png").write_bytes(b"")
    items = list(images.read())
    assert [item.name for item in items] == ["1.png", "2.png", "10.png"]
    assert isinstance(items[1], Unreadable) and items[0].label is None
    with pytest.raises(UserError, match="need labels"):
        open_source(ImageSetSettings(source=str(tmp_path)))


def test_folders_of_mixed_depth_are_refused(tmp_path):
    with pytest.raises(UserError, match="CLASS/IMAGE"):
        stream(input=folder(tmp_path, "cat/0.png", "fog/cat/0.png"))


def test_cifar_c_gives_one_severity_of_each_corruption_in_turn(cifar):
    for root in (cifar, cifar.parent):
        samples = list(stream(root=str(root), severity=3).read())
        assert [sample.domain for sample in samples[::2]] == list(CORRUPTIONS)
        assert [(*sample.image[0, 0, :2], sample.label) for sample in samples[-2:]] == [(14, 4, 3), (14, 5, 7)]
    with pytest.raises(UserError, match="has no CIFAR-100-C"):
        stream(root=str(cifar), benchmark="cifar100c")


def test_only_the_corruptions_that_are_run_must_be_whole(cifar):
    (cifar / "snow.npy").unlink()
    (cifar / "fog.npy").write_bytes((cifar / "fog.npy").read_bytes()[:500])
    assert stream(root=str(cifar), order=("frost",)).length == 2
    with pytest.raises(UserError, match=r"snow\.npy does not exist.*download cifar10c"):
        stream(root=str(cifar))
    with pytest.raises(UserError, match=r"fog\.npy is cut off"):
        stream(root=str(cifar), order=("fog",))


def test_imagenet_c_follows_robustbenchs_list_where_it_is_there(tmp_path):
    files = ["n15075141/b.JPEG", "n01443537/a.JPEG", "n01443537/c.JPEG"]
    folder(tmp_path / "ImageNet-C", *(f"{name}/5/{file}" for name in ("fog", "snow") for file in files))
    settings = dict(root=str(tmp_path), benchmark="imagenetc", order=("snow", "fog"))
    assert stream(**settings).length == 6 and "5,000" in stream(**settings).notice
    (tmp_path / "ImageNet-C" / IMAGE_LIST).write_text("\r\n".join(files[:2]))
    listed = stream(**settings)
    assert [(each.domain, each.label) for each in listed.read()] == [
        ("snow", 999),
        ("snow", 1),
        ("fog", 999),
        ("fog", 1),
    ]
    assert not listed.notice


def test_the_stand_in_runs_only_where_nothing_was_named_and_says_so(cifar, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert not uses_builtin(ImageSetSettings()) and open_source(ImageSetSettings()) is None
    settings = ImageSetSettings(benchmark="cifar100c", order=("fog",), per_domain=2)
    images = open_images(settings)
    assert images.describe()["kind"] == "built-in" and "gold-seg download cifar100c" in images.notice
    assert [sample.domain for sample in images.read()] == ["fog", "fog"]
    assert open_source(settings)[0].domain == "clean"
    with pytest.raises(UserError, match="absent is not a folder that exists"):
        stream(root="absent")


def classed(tmp_path):
    labels = np.random.default_rng(0).integers(0, 10, 1000)
    return npz(tmp_path, images=np.zeros((1000, 2, 2, 3), np.uint8), labels=labels, domains=np.repeat(["b", "a"], 500))


def test_sorting_by_class_keeps_the_domains_and_the_images(tmp_path):
    settings = dict(input=classed(tmp_path), per_domain=50)
    given, ordered = list(stream(**settings).read()), stream(**settings, class_order="sorted")
    expected = sorted(given, key=lambda sample: (sample.domain == "a", sample.label))
    assert [sample.name for sample in ordered.read()] == [sample.name for sample in expected]
    assert ordered.fingerprint() != stream(**settings).fingerprint()
    mixed = [sample.label for sample in stream(**settings, class_order="sorted", mixed=True).read()]
    assert mixed == sorted(sample.label for sample in given)


def test_a_smaller_concentration_gives_longer_runs(tmp_path):
    path = classed(tmp_path)

    def runs(concentration, seed=0):
        samples = list(stream(seed, input=path, class_order="dirichlet", concentration=concentration).read())
        assert len({sample.name for sample in samples}) == 1000
        assert [sample.domain for sample in samples] == ["b"] * 500 + ["a"] * 500
        return np.flatnonzero(np.diff([sample.label for sample in samples])).tolist()

    assert len(runs(0.001)) < len(runs(0.1)) < len(runs(10)) < 200
    assert runs(0.1) == runs(0.1) != runs(0.1, seed=1)


def test_severity_rises_and_falls_in_each_corruption(cifar):
    images = stream(root=str(cifar), gradual=True, order=("fog", "snow"), per_domain=1, class_order="sorted")
    samples = list(images.read())
    assert [sample.image[0, 0, 1] // 2 + 1 for sample in samples] == [1, 2, 3, 4, 5, 4, 3, 2, 1] * 2
    assert [CORRUPTIONS[sample.image[0, 0, 0]] for sample in samples] == ["fog"] * 9 + ["snow"] * 9
    assert len({sample.name for sample in samples}) == 18 and images.domain_names()[4:6] == ["fog_up5", "fog_down4"]


def test_an_order_that_the_images_cannot_have_is_refused(tmp_path):
    for settings, message in (
        (dict(class_order="sorted"), "needs labels"),
        (dict(gradual=True), "needs a benchmark's severities"),
        (dict(gradual=True, mixed=True), "exclude each other"),
    ):
        with pytest.raises(UserError, match=message):
            stream(input=npz(tmp_path), **settings)
