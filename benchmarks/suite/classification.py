"""A classifier's error on small streams, and each method's CPU time over plain inference."""

import time
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Any

from gold_seg.runs.config import read_run_config, resolve
from gold_seg.runs.experiment import Experiment
from gold_seg.storage import replacing
from gold_seg.streams.batches import read_batches
from suite import photographs
from suite.figures import Cell
from suite.files import made
from suite.licensed import NotHere
from suite.work import Work

EVERYWHERE = ("source", "bn", "tent", "roid", "gold")
#: These are dear, or were made for CIFAR, and run on the first stream alone.
FURTHER = ("eata", "sar", "santa", "rmt", "gold-paper", "gold-released")
#: Plain inference is timed on one batch in so many.
TIMED_EVERY = 4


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


def cells() -> list[Cell]:
    found = [Cell("errors", stream, method) for stream in STREAMS for method in EVERYWHERE]
    return [*(Cell("errors", "cifar", method) for method in FURTHER), *found]


def folder(work: Work, name: str) -> Path:
    for place in (*work.datasets, work.data_root):
        if (place / name).is_dir():
            return place / name
    raise NotHere(f"Classification needs a folder {name} among the --datasets. data/README.md says what it holds.")


def measure(work: Work, cell: Cell) -> dict[str, float]:
    experiment = Experiment(resolve(*_settings(work, STREAMS[cell.case], cell.column)))
    _, plain = experiment.start(beside_source=True)
    assert plain is not None
    metric, seconds = experiment.inputs.new_metric(), ([], [])
    for index, batch in enumerate(read_batches(experiment.stream, experiment.settings.batch_size)):
        frames = [sample.image for sample in batch.samples]
        began = time.process_time()
        ids = experiment.predictor(frames).ids
        seconds[0].append((time.process_time() - began) / len(frames))
        metric.process(batch.samples, ids)
        if index % TIMED_EVERY == 1:
            began = time.process_time()
            plain(frames)
            seconds[1].append((time.process_time() - began) / len(frames))
    return {"error": round(metric.evaluate()["error"], 2), "time": round(fmean(seconds[0]) / fmean(seconds[1]), 2)}


def _settings(work: Work, stream: Images, method: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """Each method has its published settings for the benchmark that the stream resembles."""
    released = method == "gold-released"
    benchmark = "cifar10c" if stream.file else "imagenetc"
    config = read_run_config(f"configs/cls/{method if released else 'gold'}_{benchmark}.py")
    run = {"batch_size": stream.batch_size, "device": work.device} | ({} if released else {"method": method})
    if stream.file:
        cifar = folder(work, "cifar10")
        run["model"], data = f"{cifar}/resnet32.py:build", {"input": str(cifar / stream.file)}
        data |= {"source": str(cifar / "source.npz")} if stream.file != "source.npz" else {}
    else:
        run["model"], data = "timm:resnet50.a1_in1k", {"input": str(_photographs(work))}
    return dict(config) | {"data": data | {"class_order": stream.class_order}}, run


def _photographs(work: Work) -> Path:
    def write() -> None:
        with replacing(file) as partial:
            photographs.write(folder(work, "imagenet"), partial, 64)

    file = work.kept / "photographs.npz"
    return made(file, write)
