"""Shots and run folders whose right answers are known."""

import json

import numpy as np

from gold_seg.viz.pictures import Pictures, Shot

CLASSES = ["road", "Straße", "空"]
PALETTE = [(250, 0, 0), (0, 250, 0), (0, 0, 250)]


def shot(index, *, size=(24, 48), labelled=True, name=None):
    """The truth is class 0. Adaptation fixes the left half and breaks the last quarter. The grey tells the index."""
    label, source, prediction = np.zeros((3, *size), np.uint8)
    source[:, : size[1] // 2] = 1
    prediction[:, size[1] * 3 // 4 :] = 2
    image = np.full((*size, 3), index * 20 % 256, np.uint8)
    return Shot(index, name or f"f{index}", image, prediction, source, label if labelled else None)


def pictures(folder, classes=CLASSES, palette=PALETTE, **options):
    plain = dict(method="gold", length=None, rate=10, show_dir=None, compare=False, video=False, show=False)
    return Pictures(folder, classes, palette, **plain | options)


def draw(folder, shots, **options):
    drawn = pictures(folder, **options)
    try:
        for each in shots:
            drawn.add(each)
        drawn.finish()
    finally:
        drawn.close()


def write_run(folder, *, steps=10, count=1, task="segmentation", labelled=True, beside=True, text="fog", **results):
    """Along the stream the score goes from 40 to 60, and the source's stays at 30."""
    metric, parts = ("miou", "iou") if task == "segmentation" else ("error", "errors")
    classes = results.pop("classes", CLASSES)
    names = classes if task == "segmentation" else ["clear", text]
    folder.mkdir(parents=True, exist_ok=True)
    shares = [round(1 / len(classes), 4)] * len(classes)
    with (folder / "frames.jsonl").open("w") as file:
        for step in range(steps):
            progress = step / max(steps - 1, 1)
            line = {
                "format": 1,
                "index": step * count,
                "name": f"f{step}",
                "domain": "clear" if progress < 0.5 else text,
                "count": count,
                "seconds": 0.2 * count,
                "confidence": 0.9,
                "class_shares": shares,
                "events": [text] if step == 0 else [],
                "signals": {"shift": progress, "share": 0.5, "updated": step % 2 == 0, "drift": 1e-5 * progress},
            }
            line["signals"] |= {"adapter_norm": 0.0, "spectrum": [4.0, 1.0 + progress, 0.01, 0.0, -1e-9]}
            source = {"seconds": 0.1 * count, "confidence": 0.8}
            if labelled:
                line |= {metric: 40 + 20 * progress, f"running_{metric}": 40 + 10 * progress}
                source |= {metric: 30, f"running_{metric}": 30}
            print(json.dumps(line | ({"source": source} if beside else {})), file=file)
    record = {
        "format": 1,
        "task": task,
        "method": "gold",
        "frames": steps * count,
        "seconds_per_frame": 0.2,
        "data": {"kind": "folder", "input": text},
        "classes": classes,
        "palette": [PALETTE[index % 3] for index in range(len(classes))] if task == "segmentation" else None,
        "settings": {"method": {text: text}},
        "seed": 0,
        "versions": {"torch": "2"},
        "model": {"checkpoint": "street.pth"},
        "trainable_share": 0.5,
        "skipped": [],
        "skipped_frames": 0,
        "events": [{"index": 0, "name": text, "event": text}],
    }
    source = {"seconds_per_frame": 0.1}
    if labelled:
        record |= {metric: 50.0, parts: dict.fromkeys(names, 50.0) | {names[-1]: None}}
        source |= {metric: 30.0, parts: dict.fromkeys(names, 30.0)}
    if beside:
        record |= {"source": source, "cost": 2.0}
    (folder / "results.json").write_text(json.dumps(record | results))
    return folder
