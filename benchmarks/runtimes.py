"""Time an adapting graph against the frozen one, and score it, with no PyTorch. `cost.py --onnx` calls it.

python runtimes.py FRAMES FROZEN.onnx ADAPTING.onnx FOLDER ...

Each folder has images/ and labels/. The graphs take turns on the last frame of the last one, with one thread, and the
time is the process's CPU time. ONNX Runtime widens float16 on most CPUs, so ONNX's reference evaluator scores that.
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
import onnx
import onnxruntime
from onnx.reference import ReferenceEvaluator
from onnx.reference.op_run import OpRun
from PIL import Image

AdaptingModel = runpy.run_path(str(Path(__file__).parents[1] / "examples/run_onnx.py"))["AdaptingModel"]
UNTIMED = 3


def one_thread(model: str | bytes) -> onnxruntime.InferenceSession:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 3
    return onnxruntime.InferenceSession(model, options)


class Delegated(OpRun):
    """An operator that takes minutes in NumPy. As on a GPU, it sums in float32 between tensors of float16."""

    session = None

    def _run(self, *inputs: np.ndarray | None, **_: object) -> tuple[np.ndarray, ...]:
        node, helper = self.onnx_node, onnx.helper
        feeds = {name: each for name, each in zip(node.input, inputs, strict=True) if name}
        if self.session is None:
            typed = [
                helper.make_tensor_value_info(k, helper.np_dtype_to_tensor_dtype(v.dtype), None)
                for k, v in feeds.items()
            ]
            graph = helper.make_graph([node], "one", typed, [helper.make_empty_tensor_value_info(node.output[0])])
            opsets = [helper.make_opsetid("", self.run_params["opsets"][""])]
            self.session = one_thread(helper.make_model(graph, opset_imports=opsets, ir_version=10).SerializeToString())
        return tuple(self.session.run(None, feeds))


def in_float16(path: str) -> ReferenceEvaluator:
    slow = "Conv", "ConvTranspose", "BatchNormalization", "MaxPool", "AveragePool", "Resize", "Relu", "PRelu"
    return ReferenceEvaluator(path, new_ops=[type(name, (Delegated,), {}) for name in slow])


def onnxruntime_call(path: str, inputs: dict[str, np.ndarray]) -> Callable[[], object]:
    return partial(one_thread(path).run, None, inputs)


def openvino_call(path: str, inputs: dict[str, np.ndarray]) -> Callable[[], object]:
    sys.modules["openvino_telemetry"] = None
    import openvino

    settings = {"INFERENCE_PRECISION_HINT": "f32", "INFERENCE_NUM_THREADS": 1, "ENABLE_CPU_PINNING": False}
    return partial(openvino.Core().compile_model(path, "CPU", settings), inputs)


def in_turns(calls: list[Callable[[], object]], frames: int) -> np.ndarray:
    times = np.zeros((UNTIMED + frames, len(calls)))
    for row in times:
        for index, call in enumerate(calls):
            start = time.process_time()
            call()
            row[index] = time.process_time() - start
    return np.median(times[UNTIMED:], 0)


def miou(graph: str, folder: Path) -> float:
    model, counts = AdaptingModel(graph), 0
    model.session = (in_float16 if model.notes["precision"] == "fp16" else one_thread)(graph)
    for path in sorted((folder / "images").iterdir()):
        logits, _ = model(cv2.imread(str(path)))
        label, classes = np.array(Image.open(folder / "labels" / f"{path.stem}.png")).astype(int), len(logits)
        ids = np.stack([cv2.resize(each, label.shape[::-1]) for each in logits], -1).argmax(-1)
        counts += np.bincount((label * classes + ids)[label < classes], minlength=classes**2).reshape(classes, -1)
    union = counts.sum(0) + counts.sum(1) - counts.diagonal()
    return 100 * (counts.diagonal()[union > 0] / union[union > 0]).mean()


def main(frames: str, frozen: str, adapting: str, *folders: str) -> None:
    model = AdaptingModel(adapting)
    images = {"input": model.prepared(cv2.imread(str(max(Path(folders[-1], "images").iterdir()))))}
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
