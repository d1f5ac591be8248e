"""The files on GitHub: CamVid's many small ones, the two models' conversion, and mirrors."""

import dataclasses
import hashlib
import itertools
import runpy
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from PIL import Image
from safetensors.torch import load_file
from urllib3.util import retry

from gold_seg.cli import main
from gold_seg.downloads import camvid, fetch, weights
from gold_seg.downloads.catalog import CATALOG, GITHUB
from gold_seg.models.loading import load_model
from gold_seg.paths import CONFIGS
from tests.downloads.hosts import files_in


@pytest.fixture
def frames(monkeypatch):
    """The content of a `camvid` of 20 files, by the path in a mirror."""
    remotes = CATALOG["camvid"][:20]
    digests = (f"sha256:{hashlib.sha256(each.name.encode()).hexdigest()[:16]}" for each in remotes)
    remotes = [dataclasses.replace(each, checksum=digest) for each, digest in zip(remotes, digests, strict=True)]
    monkeypatch.setitem(CATALOG, "camvid", tuple(remotes))
    return {each.url.removeprefix(GITHUB): each.name.encode() for each in remotes}


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


@pytest.mark.parametrize("form", [str, Path.as_uri])
def test_a_folder_is_a_mirror_and_only_a_bad_file_is_fetched_again(frames, hosts, tmp_path, monkeypatch, capsys, form):
    mirror, root = tmp_path / "my mirror", tmp_path / "data"
    monkeypatch.setenv("GOLD_SEG_MIRROR", form(mirror))
    command, last = ["download", "camvid", "--data-root", str(root)], list(frames)[-1]
    assert main(command) == 2 and "OWNER/NAME/COMMIT/PATH" in capsys.readouterr().err
    write(mirror, frames | {last: b"another picture"})
    assert main(command) == 2 and "was discarded" in capsys.readouterr().err
    assert len(files_in(root)) == 19
    write(mirror, dict.fromkeys(frames, b"gone") | {last: frames[last]})
    assert main(command) == 0 and "non-commercial" in capsys.readouterr().out
    assert files_in(root) == {each.places[0]: each.name.encode() for each in CATALOG["camvid"]}
    assert not hosts.agents


def test_a_url_is_a_mirror_and_a_refusal_ends_the_group(hosts, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("GOLD_SEG_MIRROR", f"http://127.0.0.1:{hosts.server_port}/mirror/")
    hosts.refusal = 403
    assert main(["download", "camvid", "--data-root", str(tmp_path)]) == 2
    assert f"/mirror/{camvid.REPOSITORY}/CamVid/test/Seq05VD_f00000.png" in capsys.readouterr().err
    assert 0 < len(hosts.agents) < 100


@pytest.fixture
def served(frames, hosts, tmp_path):
    hosts.files = {f"/{path}": content for path, content in frames.items()}
    return ["download", "camvid", "--data-root", str(tmp_path)]


def test_limits_errors_and_dropped_requests_only_slow_it_down(served, hosts, tmp_path):
    answers = itertools.cycle([None, (429, {}), "drop", None, (503, {}), (403, {"Retry-After": "0"})])
    hosts.obstacle = answers.__next__
    assert main(served) == 0
    assert len(files_in(tmp_path)) == len(hosts.requests) == 20


@pytest.fixture(params=["EAST-9", "WEST+8"])
def zone(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", request.param)
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize(
    "asked", ["90", "Sun, 09 Sep 2001 01:48:10 GMT", "Sunday, 09-Sep-01 01:48:10 GMT", "Sun Sep  9 01:48:10 2001"]
)
def test_it_waits_as_long_as_the_host_asks(served, hosts, zone, monkeypatch, capsys, asked):
    waits = []
    monkeypatch.setattr(retry, "time", SimpleNamespace(time=lambda: 1e9, sleep=waits.append))  # 01:46:40 on that day
    hosts.obstacle = itertools.chain([(429, {"Retry-After": asked})], itertools.repeat(None)).__next__
    assert main(served) == 0 and waits == [90] and "again in 90 s" in capsys.readouterr().err


def test_a_long_wait_is_named_and_the_next_command_goes_on(served, hosts, tmp_path, capsys):
    hosts.obstacle = lambda: (429, {"Retry-After": "3600"}) if len(hosts.requests) >= 8 else None
    assert main(served) == 2 and "in 60 minutes" in capsys.readouterr().err
    hosts.obstacle = lambda: None
    assert main(served) == 0 and len(files_in(tmp_path)) == len(hosts.requests) == 20


def test_the_demo_fetches_no_label_that_it_does_not_score():
    labelled = {each.places[0].split("/")[1] for each in CATALOG["demo"] if "/labels/" in each.places[0]}
    assert labelled == {"day", "dusk"}


def test_weights_state_their_terms():
    assert all("non-commercial" in each.terms for remotes in CATALOG.values() for each in remotes if each.model)


@pytest.mark.slow
def test_the_downloaded_efficientvit_predicts_as_another_implementation_does(shared, hosts, tmp_path):
    (remote,), theirs = CATALOG["efficientvit"], runpy.run_path(str(shared / "efficientvit/model.py"))["build"]()
    hosts.files[remote.name] = (shared / "efficientvit" / remote.name).read_bytes()
    assert main(["download", "efficientvit", "--data-root", str(tmp_path)]) == 0
    ours = load_model(CONFIGS / "models/efficientvit.py", tmp_path / "models/efficientvit.safetensors")
    rgb = torch.tensor(np.array(Image.open(min((shared / "camvid/source/images").iterdir())))).permute(2, 0, 1)
    with torch.no_grad():
        found = ours(ours.data_preprocessor({"inputs": [rgb.flip(0)]})["inputs"])
        torch.testing.assert_close(found, theirs(rgb[None] / 255), atol=1e-3, rtol=1e-3)


def test_a_mirror_stands_for_github_alone_and_only_if_it_is_set(monkeypatch):
    (elsewhere,), (espnet,) = CATALOG["imagenet-resnet50"], CATALOG["espnet"]
    assert fetch.mirrored(elsewhere) == elsewhere and fetch.mirrored(espnet) != espnet
    monkeypatch.setenv("GOLD_SEG_MIRROR", "")
    assert fetch.mirrored(espnet).url.startswith("https://raw.githubusercontent.com/sacmehta/ESPNet/afe71c38")


def test_labels_keep_their_meaning_in_cityscapes_ids(tmp_path):
    cityscapes = "road sidewalk building wall fence pole light sign tree terrain sky pedestrian bicyclist car"
    Image.fromarray(np.arange(12, dtype=np.uint8)[None]).save(tmp_path / "label.png")
    camvid.convert_label(tmp_path / "label.png", tmp_path / "out.png", cityscapes=True)
    *ids, unlabelled = np.array(Image.open(tmp_path / "out.png"))[0]
    assert tuple(cityscapes.split()[each] for each in ids) == camvid.CLASSES and unlabelled == 255


def test_espnets_published_names_are_ours(tmp_path):
    names = {
        "encoder.level1.conv.weight": "level1.conv.weight",
        "encoder.level3.7.d16.conv.weight": "level3.7.branches.4.weight",
        "encoder.level2.0.bn.act.weight": "level2.0.act.weight",
        "encoder.classifier.conv.weight": "deep_classes.weight",
        "classifier.weight": "classifier.weight",
    }
    ours = runpy.run_path(str(CONFIGS / "models/espnet.py"))["build"]().state_dict()
    published = {theirs: ours[name] for theirs, name in names.items()}
    published["classifier.weight"] = torch.cat([ours["classifier.weight"], torch.ones(20, 1, 2, 2)], 1)
    torch.save(published, tmp_path / "published")
    weights.convert("espnet", tmp_path / "published", tmp_path / "out")
    torch.testing.assert_close(load_file(tmp_path / "out"), {name: ours[name] for name in names.values()})
