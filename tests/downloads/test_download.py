import dataclasses
import hashlib
import io
import itertools
import random
import shutil
import stat
import tarfile
import zipfile
from types import SimpleNamespace

import pytest
from filelock import FileLock

from gold_seg.cli import main
from gold_seg.downloads import install
from gold_seg.downloads.catalog import CATALOG
from tests.downloads.hosts import QUOTA_PAGE, files_in

MB = 1 << 20
STANDARD = "1t98aEuzeTL8P7Kpd5DIrCoCL21BNZUhC"
CHECKPOINTS = "1PoeW-GnFr374j-J76H8udblSwrae74LQ"
DAY2NIGHT = "1R3br738UCPGryhWhJE-Uy4sCJW3FaVTr"
RESNET = "resnet50-0676ba61.pth"
WEIGHTS = b"\x80\x02" + random.Random(0).randbytes(3 * MB)
CKPT = {"ckpt/clear/ckpt_seg.pth": b"town", "ckpt/clear_highway/ckpt_seg.pth": b"highway"}
CORRUPTIONS = {
    "noise": ["gaussian_noise", "shot_noise", "impulse_noise"],
    "blur": ["defocus_blur", "glass_blur", "motion_blur", "zoom_blur"],
    "weather": ["snow", "frost", "fog", "brightness"],
    "digital": ["contrast", "elastic_transform", "pixelate", "jpeg_compression"],
}
ARRAYS = ["labels", *(name for group in CORRUPTIONS.values() for name in group)]
CIFAR = {f"CIFAR-10-C/{name}.npy": name.encode() for name in ARRAYS}


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def tarred(files, *special, mode="w"):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode=mode) as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
        for member in special:
            archive.addfile(member)
    return buffer.getvalue()


@pytest.fixture
def root(tmp_path):
    return tmp_path / "my däta [1]"


@pytest.fixture
def download(root, capsys):
    def run(*names):
        status = main(["download", *names, "--data-root", str(root)])
        output = capsys.readouterr()
        return SimpleNamespace(status=status, text=output.out + output.err)

    return run


@pytest.fixture
def publish(hosts, monkeypatch):
    """Serves small files under a download's real addresses, and gives the catalog their sizes and checksums."""

    def run(name, files, **changes):
        hosts.files |= files
        remotes = []
        for remote in CATALOG[name]:
            if remote.name in files:
                content, algorithm = files[remote.name], remote.checksum.split(":")[0]
                checksum = f"{algorithm}:{hashlib.new(algorithm, content).hexdigest()}"
                remote = dataclasses.replace(remote, size=len(content), checksum=checksum)
            remotes.append(dataclasses.replace(remote, **changes) if remote.contents else remote)
        monkeypatch.setitem(CATALOG, name, tuple(remotes))

    return run


def day2night(frames=1200, top="day_night_1200/"):
    return {
        f"{top}Town10HD/30/dynamic_day_night/{kind}/Town10HD-30-dynamic_day_night-{index:06d}.png": b"png"
        for kind in ("camera", "segmentation")
        for index in range(frames)
    }


def test_a_sequence_brings_its_checkpoints_once(hosts, download, root):
    hosts.files = {CHECKPOINTS: zipped(CKPT), DAY2NIGHT: zipped(day2night())}
    assert download("carlatta-day2night", "carlatta-checkpoints").status == 0
    assert files_in(root) == {f"carlatta/{name}": content for name, content in (CKPT | day2night()).items()}
    assert "already" in download("carlatta-day2night").text
    assert hosts.requests == [(CHECKPOINTS, 0), (DAY2NIGHT, 0)]


@pytest.mark.parametrize("top", ["", "data/day_night_1200/", "another name/"])
def test_the_folder_around_the_data_does_not_matter(hosts, download, root, monkeypatch, top):
    hosts.files = {DAY2NIGHT: zipped({"__MACOSX/._x": b"", **day2night(2, top)})}
    sequence = CATALOG["carlatta-day2night"][-1]
    short = dataclasses.replace(sequence, contents=dict.fromkeys(sequence.contents, 2))
    monkeypatch.setitem(CATALOG, "carlatta-day2night", (short,))
    assert download("carlatta-day2night").status == 0
    assert set(day2night(2)) <= set(files_in(root / "carlatta"))


def test_an_archive_that_lacks_frames_is_kept_but_not_installed(hosts, download, root):
    hosts.files = {CHECKPOINTS: zipped(CKPT), DAY2NIGHT: zipped(day2night(3))}
    result = download("carlatta-day2night")
    assert result.status == 2 and "1,200" in result.text
    assert set(files_in(root)) == {"downloads/day_night_1200.zip", *(f"carlatta/{name}" for name in CKPT)}


def test_cifar_lands_with_its_model_and_shows_progress(publish, download, root):
    publish("cifar10c", {STANDARD: WEIGHTS, "CIFAR-10-C.tar": tarred(CIFAR)})
    result = download("cifar10c")
    assert result.status == 0 and "Downloading: 1.0 MB of 3.1 MB" in result.text
    assert files_in(root) == CIFAR | {"models/Standard.pt": WEIGHTS}


def test_imagenet_comes_from_four_archives_that_may_be_compressed(publish, download, root):
    groups = {
        f"{group}.tar": {f"{name}/{level}/n01440764/a.JPEG": name.encode() for name in names for level in (1, 5)}
        for group, names in CORRUPTIONS.items()
    }
    files = {name: tarred(images, mode="w:gz") for name, images in groups.items()}
    files |= {"resnet50-0676ba61.pth": WEIGHTS, "imagenet_test_image_ids.txt": b"n01440764/a.JPEG"}
    publish("imagenetc", files, contents={"5/*/*.JPEG": 1})
    assert download("imagenetc").status == 0
    images = {name: content for group in groups.values() for name, content in group.items()}
    assert files_in(root / "ImageNet-C") == images | {"imagenet_test_image_ids.txt": b"n01440764/a.JPEG"}
    assert files_in(root / "models") == {"resnet50-0676ba61.pth": WEIGHTS}


def test_a_connection_that_is_cut_again_and_again_still_finishes(hosts, download, root):
    hosts.files, hosts.cut_after = {STANDARD: WEIGHTS}, MB
    assert download("cifar10-standard").status == 0
    assert files_in(root) == {"models/Standard.pt": WEIGHTS}
    assert [start for _, start in hosts.requests if start] == [MB, 2 * MB, 3 * MB]


def test_the_next_command_resumes(hosts, download, root):
    hosts.files, hosts.stall_at = {STANDARD: WEIGHTS}, 2 * MB
    result = download("cifar10-standard")
    assert result.status == 2 and "resume" in result.text and not (root / "models").exists()

    hosts.stall_at = None
    assert download("cifar10-standard").status == 0
    assert hosts.requests[-1] == (STANDARD, 2 * MB)
    assert files_in(root) == {"models/Standard.pt": WEIGHTS}


@pytest.mark.parametrize(("name", "file"), [("cifar10-standard", STANDARD), ("imagenet-resnet50", RESNET)])
def test_a_server_that_ignores_ranges_sends_the_file_anew(hosts, publish, download, root, name, file):
    publish(name, {file: WEIGHTS})
    hosts.honours_ranges = False
    hosts.obstacle = lambda: setattr(hosts, "cut_after", MB if len(hosts.requests) < 2 else None)
    assert download(name).status == 0
    assert list(files_in(root).values()) == [WEIGHTS] and hosts.requests == [(file, 0)] * 3


def test_a_busy_server_costs_none_of_the_bytes_so_far(hosts, download, root):
    hosts.files, hosts.cut_after = {STANDARD: WEIGHTS}, 2 * MB
    hosts.obstacle = itertools.cycle([(503, {}), None]).__next__
    assert download("cifar10-standard").status == 0
    assert files_in(root) == {"models/Standard.pt": WEIGHTS} and [each[1] for each in hosts.requests] == [0, 2 * MB]


def test_a_kill_just_before_the_rename_is_got_over(hosts, download, root):
    hosts.files = {STANDARD: WEIGHTS}
    (root / "downloads").mkdir(parents=True)
    (root / "downloads/Standard.pt.part").write_bytes(WEIGHTS)
    assert download("cifar10-standard").status == 0 and files_in(root) == {"models/Standard.pt": WEIGHTS}


def test_a_quota_page_is_reported_and_the_rest_is_fetched(hosts, publish, download, root):
    publish("cifar10c", {STANDARD: WEIGHTS, "CIFAR-10-C.tar": tarred(CIFAR)})
    hosts.over_quota = {STANDARD}
    result = download("cifar10c")
    assert result.status == 2 and "Too many users" in result.text
    assert files_in(root) == CIFAR

    (root / "downloads" / "Standard.pt").write_bytes(WEIGHTS)  # from a browser, as the message says
    assert download("cifar10c").status == 0
    assert files_in(root) == CIFAR | {"models/Standard.pt": WEIGHTS}


@pytest.mark.parametrize(
    ("name", "files", "cause"),
    [
        ("cifar10-standard", {STANDARD: QUOTA_PAGE}, "web page"),
        ("cifar10-standard", {STANDARD: b'{"error": 429}'}, "not a PyTorch checkpoint"),
        ("cifar10-standard", {STANDARD: b""}, "not a PyTorch checkpoint"),
        ("cifar10-standard", {}, "404"),
        ("imagenet-resnet50", {"resnet50-0676ba61.pth": b"\n" + QUOTA_PAGE}, "web page"),
        ("imagenet-resnet50", {"resnet50-0676ba61.pth": WEIGHTS}, "not 0676ba61"),
        ("imagenet-resnet50", {}, "404"),
        ("cifar10c", {"CIFAR-10-C.tar": tarred(CIFAR)}, "not 2,918,471,680"),
        ("carlatta-checkpoints", {CHECKPOINTS: zipped(CKPT)[:-30]}, "damaged"),
        ("carlatta-checkpoints", {CHECKPOINTS: zipped(CKPT).replace(b"town", b"twon")}, "CRC"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_file_is_never_kept(hosts, download, root, name, files, cause):
    hosts.files = files
    result = download(name)
    assert result.status == 2 and cause in result.text
    assert files_in(root) == {}


@pytest.mark.parametrize("name", ["../../outside", "ckpt/../../../outside", "{}/outside"])
def test_a_zips_members_stay_inside(hosts, download, tmp_path, name):
    link = zipfile.ZipInfo("ckpt/clear/link")
    link.external_attr = stat.S_IFLNK << 16
    hosts.files = {CHECKPOINTS: zipped(CKPT | {name.format(tmp_path): b"x", link: b"../../.."})}
    assert download("carlatta-checkpoints").status == 0
    assert not list(tmp_path.rglob("outside")) and not any(path.is_symlink() for path in tmp_path.rglob("*"))


@pytest.mark.skipif(not hasattr(tarfile, "data_filter"), reason="this Python has no filter for tar archives")
@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("../../outside", tarfile.REGTYPE),
        *(("a", kind) for kind in (tarfile.SYMTYPE, tarfile.LNKTYPE, tarfile.FIFOTYPE)),
    ],
)
def test_a_tar_that_reaches_outside_is_refused(publish, download, tmp_path, name, kind):
    member = tarfile.TarInfo(name)
    member.type, member.linkname = kind, "../.."
    publish("cifar10c", {STANDARD: WEIGHTS, "CIFAR-10-C.tar": tarred(CIFAR, member)})
    result = download("cifar10c")
    assert result.status == 2 and "was discarded" in result.text and list(files_in(tmp_path).values()) == [WEIGHTS]


def test_every_tar_has_a_checksum():
    """Before 3.11.4, Python unpacks a tar wherever its members say."""
    archives = [each for remotes in CATALOG.values() for each in remotes if each.contents]
    assert archives and all(each.checksum or each.name.endswith(".zip") for each in archives)


def test_an_interrupted_unpack_leaves_nothing_in_place(hosts, download, root, monkeypatch):
    hosts.files = {CHECKPOINTS: zipped(CKPT)}
    unpack = install.unpack

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(install, "unpack", lambda archive, folder, _: unpack(archive, folder, interrupt))
        patch.setattr(shutil, "rmtree", lambda *_, **__: None)  # as after a kill
        assert download("carlatta-checkpoints").status == 130
    assert files_in(root / "carlatta") and not (root / "carlatta/ckpt/clear").exists()

    assert download("carlatta-checkpoints").status == 0
    assert files_in(root / "carlatta") == CKPT and len(hosts.requests) == 1


def test_the_users_files_are_never_replaced(hosts, download, root):
    own = {"models/Standard.pt": QUOTA_PAGE, "CIFAR-10-C/fog.npy": b"mine", "carlatta/ckpt/clear/ckpt_seg.pth": b"mine"}
    for name, content in own.items():
        (root / name).parent.mkdir(parents=True)
        (root / name).write_bytes(content)
    hosts.files = {CHECKPOINTS: zipped(CKPT)}
    result = download("cifar10c", "carlatta-checkpoints")
    assert result.status == 2 and result.text.count("in the way") == 2
    assert files_in(root) == own | {"carlatta/ckpt/clear_highway/ckpt_seg.pth": b"highway"}


def test_a_recording_does_not_pass_for_the_benchmark(hosts, download, root):
    hosts.files = {CHECKPOINTS: zipped(CKPT)}
    manifest = root / "carlatta/day_night_1200/Town10HD/30/dynamic_day_night/recording.json"
    manifest.parent.mkdir(parents=True)
    manifest.write_text("{}")
    result = download("carlatta-day2night")
    assert result.status == 2 and "gold-seg record" in result.text


def test_a_link_to_an_empty_folder_is_followed(publish, download, root, tmp_path):
    publish("cifar10c", {STANDARD: WEIGHTS, "CIFAR-10-C.tar": tarred(CIFAR)})
    elsewhere = tmp_path / "disk" / "CIFAR-10-C"
    elsewhere.mkdir(parents=True)
    root.mkdir()
    (root / "CIFAR-10-C").symlink_to(elsewhere)
    assert download("cifar10c").status == 0
    assert files_in(elsewhere.parent) == CIFAR and (root / "CIFAR-10-C").is_symlink()


def test_a_full_disk_is_reported_at_the_start(hosts, download, root, monkeypatch):
    hosts.files = {STANDARD: WEIGHTS}
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=MB))
    result = download("cifar10-standard")
    assert result.status == 2 and "1.0 MB free" in result.text
    assert sum(map(len, files_in(root).values())) < MB


def test_two_downloads_do_not_share_a_folder(hosts, download, root):
    with FileLock(root / "downloads" / ".lock"):
        assert "Another gold-seg download" in download("cifar10c").text
    assert not hosts.requests


def test_names_are_listed_and_checked_before_anything_is_written(download, root):
    listing = download("--list").text
    assert all(name in listing for name in CATALOG) and "noise.tar (22.6 GB)" in listing
    assert "Did you mean 'cifar10c'?" in download("cifar10-standard", "CIFAR10-C").text
    assert download().status == 2
    assert not root.exists()


def test_resnet50_is_torchvisions_first_version():
    from torchvision.models import ResNet50_Weights

    assert CATALOG["imagenet-resnet50"][0].url == ResNet50_Weights.IMAGENET1K_V1.url


def test_zenodo_is_told_who_asks(hosts, download, publish):
    publish("cifar10c", {"CIFAR-10-C.tar": tarred(CIFAR)})
    hosts.files[STANDARD] = WEIGHTS
    assert download("cifar10c").status == 0
    assert hosts.agents["CIFAR-10-C.tar"].startswith("gold-seg") and hosts.agents[STANDARD].startswith("Mozilla")


@pytest.mark.parametrize("status", [403, 429])
def test_a_refusal_says_where_to_save_the_file(hosts, download, root, monkeypatch, status):
    monkeypatch.setattr(install, "require_space", lambda *_: None)
    hosts.refusal = status
    result = download("cifar10c")
    assert result.status == 2 and f"from a browser as {root / 'downloads' / 'CIFAR-10-C.tar'}" in result.text
    assert not files_in(root)
