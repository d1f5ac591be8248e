"""Run a video through an adapting graph, with onnxruntime, NumPy and OpenCV alone.

python examples/run_onnx.py model.onnx drive.mp4 overlay.mp4
"""

import json
import sys

import cv2
import numpy as np
import onnxruntime


class AdaptingModel:
    def __init__(self, path: str) -> None:
        self.session = onnxruntime.InferenceSession(path)
        self.notes = {key: json.loads(text) for key, text in self.session.get_modelmeta().custom_metadata_map.items()}
        images, state = self.session.get_inputs()
        self.size = images.shape[3], images.shape[2]
        self.state = np.zeros(state.shape, np.float32)

    def prepared(self, bgr: np.ndarray) -> np.ndarray:
        colours = cv2.resize(bgr, self.size)[..., :: -1 if self.notes["order"] == "rgb" else 1]
        images = (colours / 255 - self.notes["mean"]) / self.notes["std"]
        return np.ascontiguousarray(images.transpose(2, 0, 1)[None], np.float32)

    def __call__(self, bgr: np.ndarray) -> tuple[np.ndarray, float]:
        """The frame's logits (C, H, W), and the gate."""
        inputs = {"input": self.prepared(bgr), "state": self.state}
        logits, self.state, gate = self.session.run(["logits", "next_state", "gate"], inputs)
        return logits[0], gate.item()


def main(graph: str, video: str, out: str) -> None:
    model, capture, writer = AdaptingModel(graph), cv2.VideoCapture(video), None
    palette = np.array(model.notes["palette"], np.uint8)[:, ::-1]
    while (frame := capture.read()[1]) is not None:
        logits, gate = model(frame)
        size = frame.shape[1::-1]
        colours = cv2.resize(palette[logits.argmax(0)], size, interpolation=cv2.INTER_NEAREST)
        writer = writer or cv2.VideoWriter(out, cv2.VideoWriter.fourcc(*"mp4v"), capture.get(cv2.CAP_PROP_FPS), size)
        writer.write(cv2.addWeighted(frame, 0.5, colours, 0.5, 0))
        print(f"gate {gate:.2f}")
    if writer is None:
        sys.exit(f"OpenCV can read no frame of {video}.")
    writer.release()


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 4 else sys.exit(__doc__)
