"""Adapt one model of every family in mmseg's zoo, with random weights, and give it back.

python benchmarks/zoo.py [--only FAMILY ...] [--size H W] [--narrow]
"""

import argparse
import logging
import math
import re
import warnings
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import torch

import gold_seg
from gold_seg.core.state import snapshot
from gold_seg.errors import cause_of
from gold_seg.mmseg_import import import_mmseg
from gold_seg.models.files.config_files import read_config_file
from gold_seg.models.segmentation.networks import as_network
from gold_seg.streams.builtin.drive import BuiltInDrive

FRAMES = 3
WIDTHS = (
    r"(|in_|out_|mid_|c1_in_|ema_|project_|isa_|mla_|post_process_|stem_|base_|feat_|feedforward_)channels|embed_dims?"
)
#: The backbones whose width a config can set.
NARROWABLE = ("ResNet", "ResNetV1c", "ResNeSt", "VisionTransformer", "MAE", "BEiT")
#: Backbones by their names in the zoo's file names, lightest first.
LIGHT = (r"_r18|hr18s|mit-b0|mscan-t|vit-t|_s12|pidnet-s|slim|stdc1|v3-d8-s", r"tiny|-s_|deit-s|r50")


def lightest(family: Path) -> Path:
    """The config with the lightest backbone, and among those the smallest crop. LEVIR's take pairs of frames."""

    def weight(path: Path) -> tuple[int, int, str]:
        rank = next((rank for rank, names in enumerate(LIGHT) if re.search(names, path.stem)), len(LIGHT))
        sizes = re.findall(r"(\d{2,4})x(\d{2,4})", path.stem) or [(2048, 2048)]
        return rank, math.prod(map(int, sizes[-1])), path.name

    return min((path for path in family.glob("*.py") if "levir" not in path.stem), key=weight)


def narrow(node: Any) -> None:
    """A quarter of the channels everywhere, and so a sixteenth of the work, with the same strides and poolings."""
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        if re.fullmatch(WIDTHS, str(key)) and value != 3:
            node[key] = [each // 4 for each in value] if isinstance(value, list | tuple) else value // 4
        elif isinstance(value, dict | list):
            narrow(value)


def foggy_frames(size: tuple[int, int]) -> list[np.ndarray]:
    drive = BuiltInDrive("clear2fog")
    return [cv2.resize(sample.image, size[::-1]) for sample in drive.read(drive.length - FRAMES)]


def check(path: Path, size: tuple[int, int] | None, narrowed: bool) -> tuple[str, str]:
    """The frames' size, and what happened."""
    from mmseg.apis import inference_model, init_model

    def logits_of(model: torch.nn.Module, frame: np.ndarray) -> torch.Tensor:
        return inference_model(model, frame[..., ::-1].copy()).seg_logits.data

    try:
        config = read_config_file(path)
    except gold_seg.UserError as error:
        return "", f"stock mmseg fails here: {cause_of(error.__cause__ or error)}"
    backbone = config.model.get("backbone", {})
    narrowed &= backbone.get("type") in NARROWABLE
    if narrowed:
        if backbone.type.startswith("Res"):
            backbone.update({"stem_channels": 64, "base_channels": 64, **backbone})
        narrow(config.model)
    size = size or config.model.data_preprocessor.get("size") or config.get("crop_size") or (512, 512)
    config.test_pipeline = [dict(type="LoadImageFromFile"), dict(type="PackSegInputs")]
    frames, shown = foggy_frames(size), f"{size[0]}×{size[1]}"
    torch.manual_seed(0)
    try:
        model = gold_seg.load_model(config)
        weights, attributes = snapshot(model), set(vars(model))
        has_adapter = as_network(model).classifier.found
        events = []
        # It has the same hook as gold, and also tries the backward pass.
        with gold_seg.adapt(model, "gold-paper") as adaptation:
            for frame in frames:
                if not logits_of(model, frame).isfinite().all():
                    return shown, "FAILED: the logits are not finite"
                events += adaptation.events
            learnt = any(not torch.equal(weights[name], tensor) for name, tensor in model.state_dict().items())
    except Exception as ours:
        try:
            logits_of(init_model(config, device="cpu"), frames[0])
        except Exception as stock:
            if narrowed:
                return check(path, size, False)
            return shown, f"stock mmseg fails here: {cause_of(stock)[:100]}"
        return shown, f"FAILED: {cause_of(ours)}"
    restored = all(torch.equal(weights[name], tensor) for name, tensor in model.state_dict().items())
    if not restored or set(vars(model)) != attributes:
        return shown, "FAILED: the model did not come back"
    notes = [
        "adapted",
        *["narrowed"] * narrowed,
        *["no adapter"] * (not has_adapter),
        *["weights unchanged"] * (not learnt),
    ]
    return shown, "; ".join(dict.fromkeys([*notes, *events]))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--only", nargs="+", metavar="FAMILY")
    parser.add_argument("--size", nargs=2, type=int, metavar=("H", "W"), help="default: each config's crop size")
    parser.add_argument("--narrow", action="store_true", help="give ResNets and ViTs a quarter of their width")
    arguments = parser.parse_args()
    import_mmseg()
    import mmseg

    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    zoo = Path(mmseg.__file__).parent / ".mim/configs"
    families = [each.name for each in sorted(zoo.iterdir()) if each.name != "_base_" and any(each.glob("*.py"))]
    if unknown := set(arguments.only or ()) - set(families):
        parser.error(f"the zoo has no {', '.join(unknown)}, only {', '.join(families)}")
    print("| family | config | frames | outcome |\n|---|---|---|---|")
    failed = False
    for family in arguments.only or families:
        path = lightest(zoo / family)
        size, outcome = check(path, arguments.size and tuple(arguments.size), arguments.narrow)
        failed |= outcome.startswith("FAILED")
        print(f"| {family} | {path.stem} | {size} | {outcome} |", flush=True)
    return int(failed)


if __name__ == "__main__":
    raise SystemExit(main())
