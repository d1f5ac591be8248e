"""Other exporters' graphs, which have the model's own weights."""

import json

import cv2
import pytest
import torch
from torch import nn

from gold_seg.comparison.trained_on import record, signature
from tests.mentors import command

pytestmark = pytest.mark.slow
onnx = pytest.importorskip("onnx")
MEAN, STD = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]]).view(2, 3, 1, 1)


class Around(nn.Module):
    def __init__(self, model, call):
        super().__init__()
        self.model, self.call, self.auxiliary = model, call, nn.Conv2d(8, 4, 1)

    def forward(self, x):
        return self.call(self, x)


def enlarged(logits):
    return nn.functional.interpolate(logits, (48, 64), mode="bilinear")


def exported(school, path, call, example=None):
    example = torch.zeros(1, 3, 48, 64) if example is None else example
    torch.onnx.export(Around(school.model(), call).eval(), (example,), path, verbose=False, external_data=False)
    return path


def compared(school, graph, folder):
    words = "--input", school.clean, "--labels", school.clean.with_name("labels"), "--work-dir", folder
    status = command("compare", *school.flags, "--candidate", graph, *words)
    return json.loads((folder / "comparison.json").read_text()) if status == 0 else None


@pytest.mark.parametrize(
    ("call", "example"),
    [
        (lambda own, x: enlarged(own.model(x)).argmax(1), None),
        (lambda own, x: (own.auxiliary(own.model[:3](x)), own.model(x)), None),
        (lambda own, x: own.model((x * STD + MEAN).clamp(0, 1)), None),
        (
            lambda own, x: enlarged(own.model(x.permute(0, 3, 1, 2).flip(1) / 255)).softmax(1).permute(0, 2, 3, 1),
            torch.zeros(1, 48, 64, 3, dtype=torch.uint8),
        ),
    ],
    ids=["ids", "auxiliary output first", "ImageNet's scale", "BGR bytes to probabilities, channels last"],
)
def test_a_graph_is_fed_and_read_as_it_asks(school, tmp_path, call, example):
    assert compared(school, exported(school, tmp_path / "new.onnx", call, example), tmp_path)["disagreement"] < 0.05


def test_one_sigmoid_is_read_as_a_probability(school, tmp_path):
    source = (
        f"import runpy, torch\nmodel = runpy.run_path({str(school.flags[1]).removesuffix(':build')!r})['build']()\n"
    )
    (tmp_path / "one.py").write_text(source + "model[6] = torch.nn.Conv2d(12, 1, 1)\nbuild = lambda: model\n")
    weights = school.model().state_dict()
    weights |= {key: weights[key][:1] - weights[key][1:2] for key in ("6.weight", "6.bias")}
    torch.save(weights, tmp_path / "one.pth")
    graph = exported(school, tmp_path / "new.onnx", lambda own, x: -own.model(x)[:, :2].diff(dim=1).sigmoid() + 1)
    flags = "--model", f"{tmp_path}/one.py:build", "--checkpoint", tmp_path / "one.pth", "--input", school.clean
    assert command("compare", *flags, "--candidate", graph, "--work-dir", tmp_path) == 0
    assert json.loads((tmp_path / "comparison.json").read_text())["disagreement"] < 0.05


def test_a_misfed_graph_is_refused_until_it_states_its_input_and_its_record_is_read(school, tmp_path, capsys):

    path = exported(school, tmp_path / "new.onnx", lambda own, x: own.model(-x))
    assert compared(school, path, tmp_path) is None
    assert "misfed" in capsys.readouterr().err
    learnt = record([signature(cv2.imread(str(school.clean / "00.png"))[..., ::-1])])
    onnx.helper.set_model_props(
        graph := onnx.load(path), {"mean": "[0]", "std": "[-1]", "order": "rgb", "trained_on": json.dumps(learnt)}
    )
    onnx.save(graph, path)
    result = compared(school, path, tmp_path)
    assert (result["disagreement"], result["left_out"]) == (pytest.approx(0, abs=0.05), 1)
