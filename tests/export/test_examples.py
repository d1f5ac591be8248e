import runpy
from pathlib import Path

import numpy as np
import pytest

from tests.borrowed import Colours, command, predictor_of, scene, write_model

pytest.importorskip("onnxruntime")
EXAMPLE = Path(__file__).parents[2] / "examples/run_onnx.py"


class Coarse(Colours):
    def forward(self, images):
        return self.head(self.norm(F.avg_pool2d(self.stem(images), 6)))  # noqa: F821


@pytest.mark.slow
def test_the_python_example_plays_a_plain_graph_as_the_commands_play_its_model(tmp_path):
    model = "--model", write_model(tmp_path, Coarse), "--height", 72
    assert command("export", *model, "--size", 48, 64, "--out", tmp_path / "model.onnx") == 0
    image = scene()[0]
    ids, gate = runpy.run_path(str(EXAMPLE))["Graph"](str(tmp_path / "model.onnx"))(image[..., ::-1].copy())
    assert gate is None
    assert np.mean(ids == predictor_of(tmp_path, Coarse, height=72)([image]).ids[0]) > 0.999
