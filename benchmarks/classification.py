"""`gold` beside not adapting, on clean, corrupted and class-sorted streams of data/small. Prints a Markdown table.

    python benchmarks/classification.py [STREAM ...]    all streams, in about 20 minutes of one core, or those named

The methods take each batch in turn, so that their CPU times compare. `roid` has its settings for ImageNet-C.
"""

import argparse
import tempfile
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import corrupt_photographs
import torch

from gold_seg.methods.registry import build_method
from gold_seg.models.classification.by_name import load_classifier
from gold_seg.models.files.config_files import read_config_file
from gold_seg.streams.batches import read_batches
from gold_seg.streams.image_sets.opening import ImageSetSettings, open_images

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT / "data/small"
RESNET32 = f"{DATA}/cifar10/resnet32.py:build"
RESNET50, VIT = "timm:resnet50.a1_in1k", "hf:google/vit-base-patch16-224"


@dataclass
class Row:
    model: str
    #: Under `DATA`, or None for photographs with computed corruptions.
    input: str | None
    batch_size: int = 64
    per_domain: int | None = None
    class_order: str = "given"


ROWS = {
    "photographs-clean": Row(RESNET50, "imagenet", per_domain=256),
    "cifar-clean": Row(RESNET32, "cifar10/source.npz"),
    "cifar-clean-sorted": Row(RESNET32, "cifar10/source.npz", class_order="sorted"),
    "cifar-corrupted-sorted": Row(RESNET32, "cifar10/corrupted.npz", class_order="sorted"),
    "cifar-corrupted": Row(RESNET32, "cifar10/corrupted.npz", batch_size=200),
    "photographs-corrupted-resnet50": Row(RESNET50, None, per_domain=64),
    "photographs-corrupted-vit": Row(VIT, None, batch_size=32, per_domain=32),
}


def measure(row: Row, scratch: Path) -> list[str]:
    """The table's cells after the stream's name."""
    path, settings = DATA / row.input if row.input else scratch / "corrupted.npz", {"source": {}, "gold": {}}
    if row.input is None:
        corrupt_photographs.write(DATA / "imagenet", path, row.per_domain)
        settings["roid"] = read_config_file(ROOT / "configs/cls/_base_/imagenetc.py")["method_settings"]["roid"]
    stream = open_images(ImageSetSettings(str(path), per_domain=row.per_domain, class_order=row.class_order))
    methods = {name: build_method(name, load_classifier(row.model), **own) for name, own in settings.items()}
    wrong, seconds, count = Counter(), Counter(), 0
    for batch in read_batches(stream, row.batch_size):
        labels = torch.tensor([sample.label for sample in batch.samples])
        count += len(labels)
        for name, method in methods.items():
            images, start = method.network.prepare([sample.image for sample in batch.samples]), time.process_time()
            wrong[name] += int((method.step(images).argmax(1) != labels).sum())
            seconds[name] += time.process_time() - start
    errors = [f"{100 * wrong[name] / count:.2f}" if name in methods else "" for name in ("source", "gold", "roid")]
    costs = [f"{seconds[name] / seconds['source']:.2f}" if name in methods else "" for name in ("gold", "roid")]
    return [f"{count:,}", str(row.batch_size), *errors, *costs]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("streams", nargs="*", metavar="STREAM", help=", ".join(ROWS))
    names = parser.parse_args().streams or list(ROWS)
    if unknown := [name for name in names if name not in ROWS]:
        parser.error(f"There is no stream {unknown[0]}. Choices: {', '.join(ROWS)}.")
    if not DATA.is_dir():
        parser.error(f"{DATA} does not exist. data/README.md says what it holds.")
    torch.set_num_threads(1)
    print("| stream | images | batch | `source` | `gold` | `roid` | cost of `gold` | cost of `roid` |")
    print("|---" * 8 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        for name in names:
            print("|", " | ".join([f"`{name}`", *measure(ROWS[name], Path(scratch))]), "|", flush=True)


if __name__ == "__main__":
    main()
