"""Time an adapting graph against the frozen one, and score it, with no PyTorch. `cost.py --onnx` calls it.

python runtimes.py FRAMES FROZEN.onnx ADAPTING.onnx [FOLDER ...]
"""

import runpy
import sys
import time
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import cv2
import numpy as np
import onnxruntime
from PIL import Image

AdaptingModel = runpy.run_path(str(Path(__file__).parents[1] / "examples/run_onnx.py"))["AdaptingModel"]
UNTIMED = 3


def onnxruntime_call(path: str, inputs: dict[str, np.ndarray]) -> Callable[[], object]:
    options = onnxruntime.SessionOptions()
    # Or else one session's idle threads would take the cores from the other.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    return partial(onnxruntime.InferenceSession(path, options).run, None, inputs)


def openvino_call(path: str, inputs: dict[str, np.ndarray]) -> Callable[[], object]:
    sys.modules["openvino_telemetry"] = None
    import openvino

    return partial(openvino.Core().compile_model(path, "CPU", {"INFERENCE_PRECISION_HINT": "f32"}), inputs)


def in_turns(calls: list[Callable[[], object]], frames: int) -> np.ndarray:
    times = np.zeros((UNTIMED + frames, len(calls)))
    for row in times:
        for index, call in enumerate(calls):
            start = time.perf_counter()
            call()
            row[index] = time.perf_counter() - start
    return times[UNTIMED:].mean(0)


def miou(graph: str, folder: Path) -> float:
    model, counts = AdaptingModel(graph), 0
    for path in sorted((folder / "images").iterdir()):
        logits, _ = model(cv2.imread(str(path)))
        label, classes = np.array(Image.open(folder / "labels" / f"{path.stem}.png")).astype(int), len(logits)
        ids = np.stack([cv2.resize(each, label.shape[::-1]) for each in logits], -1).argmax(-1)
        counts += np.bincount((label * classes + ids)[label < classes], minlength=classes**2).reshape(classes, -1)
    union = counts.sum(0) + counts.sum(1) - counts.diagonal()
    return 100 * (counts.diagonal()[union > 0] / union[union > 0]).mean()


def main(frames: str, frozen: str, adapting: str, *folders: str) -> None:
    model = AdaptingModel(adapting)
    images = {"input": np.random.default_rng(0).random((1, 3, *model.size[::-1]), np.float32)}
    for runtime, call in {"onnxruntime": onnxruntime_call, "openvino": openvino_call}.items():
        if find_spec(runtime):
            own, adapted = in_turns(
                [call(frozen, images), call(adapting, images | {"state": model.state})], int(frames)
            )
            print(f"{Path(adapting).stem} in {runtime}: {adapted / own:.2f} times the frozen {1000 * own:.0f} ms")
    for folder in map(Path, folders):
        print(f"{folder.parent.name}: {miou(adapting, folder):.2f} mIoU")


if __name__ == "__main__":
    main(*sys.argv[1:])
