"""Run a video through a graph from `gold-seg export`, adapting or not, with onnxruntime, NumPy and OpenCV alone.

python examples/run_onnx.py model.onnx drive.mp4 overlay.mp4
"""

import json
import sys

import cv2
import numpy as np
import onnxruntime


class Graph:
    def __init__(self, path: str) -> None:
        self.session = onnxruntime.InferenceSession(path)
        notes = self.session.get_modelmeta().custom_metadata_map
        if not {"order", "mean", "std", "palette"} <= notes.keys():
            sys.exit(f"{path} doesn't say how it is fed. Its metadata needs order, mean, std and palette, as JSON.")
        self.notes = {key: json.loads(notes[key]) for key in ("order", "mean", "std", "palette")}
        self.input, *state = self.session.get_inputs()
        if self.input.shape[0] != 1 and isinstance(self.input.shape[0], int):
            sys.exit(f"{path} takes {self.input.shape[0]} cameras at once, and this example plays one.")
        self.state = np.zeros(state[0].shape, np.float32) if state else None

    def prepared(self, bgr: np.ndarray) -> np.ndarray:
        height, width = self.input.shape[2:]
        colours = cv2.resize(bgr, (width, height)) if isinstance(height, int) and isinstance(width, int) else bgr
        if self.notes["order"] == "grey":
            colours = cv2.cvtColor(colours, cv2.COLOR_BGR2GRAY)[..., None]
        colours = colours[..., ::-1] if self.notes["order"] == "rgb" else colours
        images = (colours / 255 - self.notes["mean"]) / self.notes["std"]
        return np.ascontiguousarray(images.transpose(2, 0, 1)[None], np.float32)

    def __call__(self, bgr: np.ndarray) -> tuple[np.ndarray, float | None]:
        """The class of each pixel (H, W), and the gate of a graph that adapts."""
        inputs, gate = {self.input.name: self.prepared(bgr)}, None
        if self.state is None:
            logits = self.session.run(None, inputs)[0]
        else:
            logits, self.state, gate = self.session.run(
                ["logits", "next_state", "gate"], inputs | {"state": self.state}
            )
        # Enlarging the classes in the place of the logits would make blocks, and lose thin things.
        maps = np.stack([cv2.resize(each, bgr.shape[1::-1]) for each in logits[0]])
        ids = maps.argmax(0) if len(maps) > 1 else (maps[0] > 0).astype(np.intp)
        return ids, None if gate is None else gate.item()


def main(graph: str, video: str, out: str) -> None:
    model, capture, writer = Graph(graph), cv2.VideoCapture(video), None
    palette = np.array(model.notes["palette"], np.uint8)[:, ::-1]
    while (frame := capture.read()[1]) is not None:
        ids, gate = model(frame)
        size = frame.shape[1::-1]
        writer = writer or cv2.VideoWriter(out, cv2.VideoWriter.fourcc(*"mp4v"), capture.get(cv2.CAP_PROP_FPS), size)
        writer.write(cv2.addWeighted(frame, 0.5, palette[ids], 0.5, 0))
        if gate is not None:
            print(f"gate {gate:.2f}")
    if writer is None:
        sys.exit(f"OpenCV can read no frame of {video}.")
    writer.release()


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 4 else sys.exit(__doc__)
