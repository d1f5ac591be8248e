"""`gold-seg test` on models that are not mmseg's."""

import json
import runpy
from contextlib import nullcontext

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from PIL import Image

from gold_seg.cli import main
from gold_seg.methods.registry import build_method
from gold_seg.models.devices import mixed_precision
from gold_seg.models.predictors.frames import network_inputs
from gold_seg.models.predictors.loading import load_predictor
from gold_seg.runs.config import resolve
from gold_seg.runs.experiment import Experiment
from tests.mmseg_models import STREET_CONFIG, STREET_WEIGHTS

SIZE = 40, 56
MODULE = """
import torch
from torch import nn

class Model(nn.Sequential):
    classes = ["a", "b", "c"]

    def forward(self, images):
        assert ANY_SIZE or images.shape[2:] == (40, 56)
        return {"out": super().forward(images - 0.5)}

def build():
    torch.manual_seed(0)
    return Model(nn.Conv2d(3, 8, 3, 2, 1, bias=False), nn.BatchNorm2d(8), nn.ReLU(), nn.Conv2d(8, 3, 1, bias=False))
"""


@pytest.fixture
def frames(tmp_path):
    (tmp_path / "images").mkdir()
    frames = np.random.default_rng(0).integers(0, 256, (3, *SIZE, 3), dtype=np.uint8)
    for index, frame in enumerate(frames):
        Image.fromarray(frame).save(tmp_path / "images" / f"{index}.png")
    return frames


def run(folder, model, method, *more):
    flags = ["--model", model, "--input", folder / "images", "--work-dir", folder / method, "--method", method]
    assert main(["test", "--save-predictions", *map(str, flags), *more]) == 0
    ids = np.stack([Image.open(path) for path in sorted((folder / method / "predictions").iterdir())])
    return ids, json.loads((folder / method / "results.json").read_text())


@pytest.mark.parametrize("any_size", [True, False])
def test_a_function_in_a_file_gets_rgb_from_0_to_1(tmp_path, frames, any_size):
    (tmp_path / "mine.py").write_text(f"ANY_SIZE = {any_size}\n{MODULE}")
    model = runpy.run_path(str(tmp_path / "mine.py"))["build"]().eval()
    logits = model(torch.from_numpy(frames).permute(0, 3, 1, 2) / 255)["out"]
    ids, results = run(tmp_path, f"{tmp_path}/mine.py:build", "source")
    assert np.array_equal(ids, F.interpolate(logits, SIZE, mode="bilinear").argmax(1))
    assert results["classes"] == ["a", "b", "c"] and len(np.unique(ids)) > 1
    assert not np.array_equal(run(tmp_path, f"{tmp_path}/mine.py:build", "gold")[0], ids)
    assert main(["export", str(tmp_path / "gold"), "--out", str(tmp_path / "adapted.pth")]) == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["segformer", "mask2former", "detr", "eomt"])
def test_a_transformers_folder_predicts_as_its_own_processor_does(tmp_path, frames, name):
    from tests.hf_models import MODELS

    torch.manual_seed(0)
    model, processor = MODELS[name]()
    for part in (model.eval(), processor):
        part.save_pretrained(tmp_path / "saved")
    outputs = [model(**processor(images=frame, return_tensors="pt")) for frame in frames]
    expected = [processor.post_process_semantic_segmentation(output, [SIZE])[0] for output in outputs]
    ids, results = run(tmp_path, f"hf:{tmp_path}/saved", "source")
    assert (ids == torch.stack(expected).numpy()).mean() > 0.999
    assert results["classes"] == list(model.config.id2label.values())
    assert run(tmp_path, f"hf:{tmp_path}/saved", "tent")[1]["events"] == []


@pytest.mark.slow
def test_the_padding_of_eomts_square_is_left_out_of_the_prediction(tmp_path, frames):
    from tests.hf_models import eomt

    torch.manual_seed(0)
    model, processor = eomt(size={"shortest_edge": 48, "longest_edge": 48}, do_pad=True)
    for part in (model.eval(), processor):
        part.save_pretrained(tmp_path / "saved")
    output = model(processor(images=list(frames), return_tensors="pt")["pixel_values"])
    square = processor.post_process_semantic_segmentation(output, [(56, 56)] * 3)
    ids, _ = run(tmp_path, f"hf:{tmp_path}/saved", "source")
    assert (ids == torch.stack(square)[:, :40].numpy()).mean() > 0.85


@pytest.mark.parametrize("command", ["test", "cls"])
@pytest.mark.parametrize(
    "name, kind", [("a.ONNX", "an ONNX graph"), ("a.engine", "a TensorRT engine"), ("a.pt", "a TorchScript program")]
)
def test_a_deployed_graph_is_refused_with_the_reason(tmp_path, frames, capsys, command, name, kind):
    torch.jit.trace(torch.nn.ReLU(), torch.zeros(1)).save(tmp_path / name)
    flags = ["--model", tmp_path / name, "--input", tmp_path / "images", "--work-dir", tmp_path / "run"]
    assert main([command, *map(str, flags)]) == 2
    assert f"is {kind}. Adaptation needs the PyTorch model, because" in " ".join(capsys.readouterr().err.split())


@pytest.mark.parametrize(
    "build",
    [
        "torch.compile(plain(), backend='eager', fullgraph=True)",
        "Model(*(torch.compile(each, backend='eager') for each in plain()))",
        "torch.inference_mode()(plain)()",
        "plain().double()",
        "plain().half()",
    ],
)
def test_a_function_may_build_its_model_for_deployment(tmp_path, frames, build):
    (tmp_path / "mine.py").write_text(f"ANY_SIZE = True\n{MODULE}\nplain = build\nother = lambda: {build}")
    torch.save(runpy.run_path(str(tmp_path / "mine.py"))["build"]().state_dict(), tmp_path / "mine.pth")
    predictions = []
    for function in ("plain", "other"):
        options = {"model": f"{tmp_path}/mine.py:{function}", "checkpoint": str(tmp_path / "mine.pth")}
        predictor = load_predictor(resolve({}, options))
        predictor.use(build_method("tent", predictor.network))
        predictions.append(np.stack([predictor([frame]).ids for frame in frames]))
    assert np.mean(predictions[0] == predictions[1]) > 0.98


def test_loading_a_model_seeds_no_gpu(tmp_path, monkeypatch):
    seeds = []
    monkeypatch.setattr(torch.cuda, "manual_seed_all", seeds.append)
    (tmp_path / "mine.py").write_text(f"ANY_SIZE = True\n{MODULE.replace('torch.manual_seed(0)', '')}")
    settings, before = resolve({}, {"model": f"{tmp_path}/mine.py:build"}), torch.get_rng_state()
    first = load_predictor(settings).description
    assert not seeds and torch.equal(torch.get_rng_state(), before)
    torch.rand(1)
    assert load_predictor(settings).description == first


def test_amp_never_falls_back_to_float16(monkeypatch, caplog):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: {8: (7, 5), 9: (8, 0)}[device.index])
    monkeypatch.setattr(torch, "autocast", lambda _, dtype: dtype)
    assert mixed_precision(torch.device("cuda:9"), True) is torch.bfloat16 and not caplog.text
    assert isinstance(mixed_precision(torch.device("cuda:8"), True), nullcontext) and "float32" in caplog.text


@pytest.mark.slow
def test_a_transformers_classifier_gets_its_processors_pixels_and_its_class_names(tmp_path, frames):
    from gold_seg.models.classification.by_name import load_classifier
    from tests.hf_models import vit

    torch.manual_seed(0)
    model, processor = vit()
    for part in (model.eval(), processor):
        part.save_pretrained(tmp_path / "saved")
    images = processor(images=list(frames), return_tensors="pt")["pixel_values"]
    torch.testing.assert_close(load_classifier(f"hf:{tmp_path}/saved").prepare(frames), images)
    for index, predicted in enumerate(model(images).logits.argmax(1).tolist()):
        (folder := tmp_path / "photos" / model.config.id2label[predicted]).mkdir(parents=True, exist_ok=True)
        (tmp_path / f"images/{index}.png").rename(folder / f"{index}.png")
    flags = ["--model", f"hf:{tmp_path}/saved", "--input", tmp_path / "photos", "--work-dir", tmp_path / "run"]
    assert main(["cls", *map(str, flags)]) == 0
    assert json.loads((tmp_path / "run/results.json").read_text())["source"]["error"] == 0


def test_inputs_come_as_the_network_takes_them(tmp_path, frames):
    options = {"model": str(STREET_CONFIG), "checkpoint": str(STREET_WEIGHTS), "data.input": str(tmp_path / "images")}
    options |= {"model.test_cfg": dict(mode="slide", crop_size=(40, 32), stride=(40, 32))}
    options |= {"test_pipeline": [dict(type="LoadImageFromFile"), dict(type="PackSegInputs")]}
    predictor = (experiment := Experiment(resolve({}, options))).predictor
    inputs = [each for sample in experiment.stream.read() for each in network_inputs(predictor, sample)]
    pixels = torch.cat([predictor.network.to_pixels(each) for each in inputs]).permute(0, 2, 3, 1)
    windows = [frame[:, left : left + 32] for frame in frames for left in (0, 24)]
    assert np.array_equal((255 * pixels).round(), windows)
