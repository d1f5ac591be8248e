"""A classifier's error on small streams, and each method's time over plain inference."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from gold_seg.storage import replacing
from gold_seg.studies.code import code_digest
from gold_seg.studies.plan import Cell, Grid, plan
from suite import photographs
from suite.files import made
from suite.licensed import NotHere
from suite.work import Work, finished

EVERYWHERE = ("source", "bn", "tent", "roid", "gold")
#: These are dear, or were made for CIFAR, and run on the first stream alone.
FURTHER = ("eata", "sar", "santa", "rmt", "gold-paper", "gold-released")


@dataclass(frozen=True)
class Images:
    """`file` is a ResNet-32's. Without one, a ResNet-50 meets corrupted photographs."""

    title: str
    file: str | None
    batch_size: int = 64
    class_order: str = "given"


STREAMS = {
    "cifar": Images("corrupted CIFAR-10", "corrupted.npz", 200),
    "cifar-sorted": Images("the same, sorted by class", "corrupted.npz", class_order="sorted"),
    "cifar-clean": Images("clean CIFAR-10", "source.npz"),
    "photographs": Images("corrupted photographs", None),
}


def folder(work: Work, name: str) -> Path:
    for place in (*work.datasets, work.data_root):
        if (place / name).is_dir():
            return place / name
    raise NotHere(f"Classification needs a folder {name} among the --datasets. data/README.md says what it holds.")


def measure(work: Work, methods: Sequence[str], streams: Sequence[str]) -> dict[tuple[str, str], tuple[float, float]]:
    """By method and stream: the error, and the time over that of plain inference, which takes turns with it."""
    cells = {(method, name): _cell(work, name, method) for method in methods for name in streams}
    results = (each.results for each in finished(list(cells.values()), work.folder / "classification"))
    return {key: (own["error"], own.get("cost", 1.0)) for key, own in zip(cells, results, strict=True)}


def _cell(work: Work, name: str, method: str) -> Cell:
    """Each method has its published settings for the benchmark that the stream resembles."""
    stream, released = STREAMS[name], method == "gold-released"
    config = f"configs/cls/{method if released else 'gold'}_{'cifar10c' if stream.file else 'imagenetc'}.py"
    run = {"config": config, "batch_size": stream.batch_size, "device": work.device, "compare_source": True}
    run["data.class_order"] = stream.class_order
    if stream.file:
        cifar = folder(work, "cifar10")
        run |= {"model": f"{cifar}/resnet32.py:build", "data.input": str(cifar / stream.file)}
        run |= {"data.source": str(cifar / "source.npz")} if stream.file != "source.npz" else {}
    else:
        run |= {"model": "timm:resnet50.a1_in1k", "data.input": str(_photographs(work))}
    return plan(Grid({name: run}, ("gold-paper" if released else method,)), {})[0]


def _photographs(work: Work) -> Path:
    def write() -> None:
        with replacing(file) as partial:
            photographs.write(folder(work, "imagenet"), partial, 64)

    file = work.folder / f"photographs-{code_digest([Path(photographs.__file__)])}.npz"
    return made(file, write)
