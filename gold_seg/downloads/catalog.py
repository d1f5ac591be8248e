"""What can be downloaded, from where, and how to know that it is whole. docs/benchmarks.md has the sources."""

from collections import Counter
from collections.abc import Container, Iterable, Iterator, Mapping
from dataclasses import dataclass, field

from rich.filesize import decimal

from gold_seg.downloads import camvid
from gold_seg.errors import unknown_name
from gold_seg.streams.drives.carlatta import SEQUENCES

#: What follows it is OWNER/NAME/COMMIT/PATH, which is also the layout of a mirror.
GITHUB = "https://raw.githubusercontent.com/"


@dataclass(frozen=True)
class Remote:
    """One file on a host."""

    #: Its name while it waits in `downloads/`.
    name: str
    url: str
    #: Where it goes below the data root: the file itself, or the folders to take from an archive.
    places: tuple[str, ...]
    #: For an archive: the least number of files by pattern in each of those folders.
    contents: Mapping[str, int] = field(default_factory=dict)
    size: int | None = None
    #: "algorithm:digits", with all of the digest or its start.
    checksum: str | None = None
    #: For one of many small files: the name under which they are fetched and reported together.
    group: str = ""
    #: For weights: the model of configs/models/ that they are converted for.
    model: str = ""
    #: Shown before the download.
    terms: str = ""


def converted(model: str) -> str:
    """Where the checkpoint for a model of configs/models/ is, below the data root."""
    return f"models/{model}.safetensors"


def _drive(file_id: str) -> str:
    return f"https://drive.google.com/uc?id={file_id}"


def _zenodo(record: int, name: str) -> str:
    return f"https://zenodo.org/records/{record}/files/{name}?download=1"


def _carlatta(sequence: str, file_id: str) -> Remote:
    drives, frames = SEQUENCES[sequence]
    top = drives[0].split("/")[0]
    contents = {f"Town*/*/*/{kind}/Town*.png": frames for kind in ("camera", "segmentation")}
    return Remote(f"{top}.zip", _drive(file_id), (f"carlatta/{top}",), contents)


def _cifar(name: str, record: int, size: int, md5: str) -> Remote:
    arrays = ["labels", *(corruption for *_, group in _IMAGENET_C.values() for corruption in group.split())]
    contents = {f"{array}.npy": 1 for array in arrays}
    return Remote(f"{name}.tar", _zenodo(record, f"{name}.tar"), (name,), contents, size, f"md5:{md5}")


def _imagenet(name: str, size: int, md5: str, corruptions: str) -> Remote:
    places = tuple(f"ImageNet-C/{corruption}" for corruption in corruptions.split())
    return Remote(name, _zenodo(2235448, name), places, {"5/*/*.JPEG": 50_000}, size, f"md5:{md5}")


def _model(name: str, url: str, checksum: str | None = None) -> Remote:
    return Remote(name, url, (f"models/{name}",), checksum=checksum)


def _weights(model: str, path: str, size: int, sha256: str, terms: str) -> Remote:
    name = path.rpartition("/")[2]
    return Remote(name, GITHUB + path, (f"models/{name}",), {}, size, f"sha256:{sha256}", model=model, terms=terms)


def camvid_files(parts: Mapping[str, slice], labelled: Container[str]) -> Iterator[Remote]:
    """The frames of some drives, and the labels of those that are `labelled`."""
    for drive, part in parts.items():
        for frame in camvid.drives()[drive][part]:
            kinds = ("images", "", frame.image_digest), ("labels", "annot", frame.label_digest)
            for kind, suffix, digest in kinds[: 1 + (drive in labelled)]:
                url = f"{GITHUB}{camvid.REPOSITORY}/CamVid/{frame.folder}{suffix}/{frame.stem}.png"
                name, places = f"{frame.stem}{suffix}.png", (camvid.place(drive, kind, frame),)
                yield Remote(name, url, places, checksum=f"sha256:{digest}", group="camvid", terms=camvid.TERMS)


_SEQUENCE_IDS = {
    "day2night": "1R3br738UCPGryhWhJE-Uy4sCJW3FaVTr",
    "clear2fog": "1LeNF9PpdJ7lbpsvNwGy9xpC-AYlPiwMI",
    "clear2rain": "1TJfQ4CjIOJtrOpUCQ7VyqKBVYQndGNa_",
    "dynamic": "1jb1qJMhOSJ48XUQ7eRqT7agnDK9OBwox",
    "dynamic-slow": "1RTciKaw2LhlQ4ecKMlarSKyOzsDgaurT",
    "highway": "1Q_3iOuDK4t-W3lvsHwRddDqHTE8GEAIj",
    "source": "19HUmZkL5wo4gY7w5cfztgNVga_uNSVUp",
    "highway-source": "1lZlxwBVBSBAguONX9K6gI2NlWqAxECvB",
}
_CHECKPOINTS = Remote(
    "ckpt.zip",
    _drive("1PoeW-GnFr374j-J76H8udblSwrae74LQ"),
    ("carlatta/ckpt/clear", "carlatta/ckpt/clear_highway"),
    {"ckpt_seg.pth": 1},
)
_IMAGENET_C = {
    "noise.tar": (22565673785, "e80562d7f6c3f8834afb1ecf27252745", "gaussian_noise shot_noise impulse_noise"),
    "blur.tar": (7112704951, "2d8e81fdd8e07fef67b9334fa635e45c", "defocus_blur glass_blur motion_blur zoom_blur"),
    "weather.tar": (12797438995, "33ffea4db4d93fe4a428c40a6ce0c25d", "snow frost fog brightness"),
    "digital.tar": (
        7757510705,
        "89157860d7b10d5797849337ca2e5c03",
        "contrast elastic_transform pixelate jpeg_compression",
    ),
}
_IMAGENET_IDS = Remote(
    "imagenet_test_image_ids.txt",
    f"{GITHUB}RobustBench/robustbench/5be8f6a0e71f2eba92ee61d7126c081ff10ea45c"
    "/robustbench/helper_files/imagenet_test_image_ids.txt",
    ("ImageNet-C/imagenet_test_image_ids.txt",),
    size=194999,
    checksum="sha256:d4121626d07722a0126c35b1563042e46a546f1a05ce705f2cdc635896d58574",
)
_STANDARD = _model("Standard.pt", _drive("1t98aEuzeTL8P7Kpd5DIrCoCL21BNZUhC"))
_AUGMIX = _model("Hendrycks2020AugMix_ResNeXt.pt", _drive("1ocnHbvDdOBLvgNr6K7vEYL08hUdkD1Rv"))
# torchvision names a file after the start of its SHA-256.
_RESNET50 = _model(
    "resnet50-0676ba61.pth", "https://download.pytorch.org/models/resnet50-0676ba61.pth", "sha256:0676ba61"
)
_CITYSCAPES = "They were trained on Cityscapes, whose terms allow non-commercial use only."
_EFFICIENTVIT = _weights(
    "efficientvit",
    "dandylionkiddo/guideWay/10e74219ef0b8c29025c48a1484a1cc36968a867"
    "/efficientvit/assets/checkpoints/efficientvit_seg/efficientvit_seg_b0_cityscapes.pt",
    2924013,
    "923d6fdd5e93640cc0c2f3f213764f34e80b477cd98a6b294d870ea6df5acc50",
    "EfficientViT is by Cai et al., under the Apache 2.0 licence. Its weights come from a copy under the same licence, "
    f"in dandylionkiddo/guideWay. {_CITYSCAPES}",
)
_ESPNET = _weights(
    "espnet",
    "sacmehta/ESPNet/afe71c38edaee3514ca44e0adcafdf36109bf437/pretrained/decoder/espnet_p_2_q_8.pth",
    1501621,
    "343b0e77e8545d36113c4f3efbf1ee349256f25c97c9f9d5ddefe45f2f49763e",
    f"ESPNet and its weights are by Mehta et al., under the MIT licence. {_CITYSCAPES}",
)

#: Small files come first, so that their failure shows early.
CATALOG: dict[str, tuple[Remote, ...]] = {
    **{f"carlatta-{name}": (_CHECKPOINTS, _carlatta(name, file_id)) for name, file_id in _SEQUENCE_IDS.items()},
    "carlatta-checkpoints": (_CHECKPOINTS,),
    "cifar10c": (_STANDARD, _cifar("CIFAR-10-C", 2535967, 2918471680, "56bf5dcef84df0e2308c6dcbcbbd8499")),
    "cifar100c": (_AUGMIX, _cifar("CIFAR-100-C", 3555552, 2918473216, "11f0ed0f1191edbf9fa23466ae6021d3")),
    "imagenetc": (_IMAGENET_IDS, _RESNET50, *(_imagenet(name, *facts) for name, facts in _IMAGENET_C.items())),
    "cifar10-standard": (_STANDARD,),
    "cifar100-augmix": (_AUGMIX,),
    "imagenet-resnet50": (_RESNET50,),
    "efficientvit": (_EFFICIENTVIT,),
    "espnet": (_ESPNET,),
    "camvid": tuple(camvid_files(dict.fromkeys(camvid.drives(), slice(None)), camvid.drives())),
    "demo": (_ESPNET, *camvid_files(camvid.DEMO, camvid.SCORED)),
}


def remotes_for(names: Iterable[str | Remote]) -> list[Remote]:
    """The files of `names`, each once."""
    remotes: dict[str, Remote] = {}
    for name in names:
        if isinstance(name, str) and name not in CATALOG:
            raise unknown_name("download", name, CATALOG)
        remotes |= {remote.name: remote for remote in (CATALOG[name] if isinstance(name, str) else [name])}
    return list(remotes.values())


def describe(names: Iterable[str]) -> str:
    """A line per name with its files, and their sizes where known."""
    lines = []
    for name in names:
        remotes = remotes_for([name])
        files = [file.name + (f" ({decimal(file.size)})" if file.size else "") for file in remotes if not file.group]
        groups = Counter(file.group for file in remotes if file.group)
        files += [f"{count:,} files of {group}" for group, count in groups.items()]
        lines.append(f"{name:<25}{', '.join(files)}")
    return "\n".join(lines)
