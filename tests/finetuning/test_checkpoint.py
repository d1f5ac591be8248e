"""A fine-tuned checkpoint loads where its source came from."""

import argparse
import copy
import datetime
import json
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from torch import nn
from torch.nn.utils import prune

from gold_seg.errors import UserError
from gold_seg.finetuning.checkpoint import write_like
from gold_seg.models.files.checkpoints import load_weights, read_checkpoint
from gold_seg.models.files.origin import to_float32
from gold_seg.models.predictors.loading import load_predictor
from gold_seg.models.predictors.settings import ModelSettings
from gold_seg.models.wrappers import copied
from tests.borrowed import Colours, command, predictor_of, write_model, write_scenes

RECORD = {"format": 1, "signatures": ["ab", "cd"]}
IMAGES = torch.rand(1, 3, 32, 32, generator=torch.Generator().manual_seed(0))
WEIGHTS = Colours().state_dict()


def trained(model):
    with torch.no_grad():
        for name, parameter in model.named_parameters():
            parameter += 0.25 * (name not in ("up", "down"))
    return model


def rewritten(tmp_path, content, key=""):
    torch.save(copy.deepcopy(content), source := tmp_path / "old.pth")
    write_like(trained(Colours()), f"{source}{key}", False, tmp_path / "model.pth", RECORD)
    return torch.load(tmp_path / "model.pth", weights_only=False)


def others(form="{}", dot="."):
    return {form.format(name.replace(".", dot)): each.clone() for name, each in WEIGHTS.items()}


@pytest.mark.parametrize("form", ["none", "bare", "nested", "safetensors"])
def test_the_record_is_inside_and_the_file_still_loads_strictly(tmp_path, form):
    source, out = tmp_path / "old", tmp_path / "model.pth"
    torch.save({"state_dict": WEIGHTS, "epoch": 3} if form == "nested" else dict(WEIGHTS), source)
    if form == "safetensors":
        safetensors.torch.save_file(WEIGHTS, source)
    for file in write_like(trained(Colours()), None if form == "none" else str(source), False, out, RECORD):
        content = torch.load(file, weights_only=True) if file == out else safetensors.torch.load_file(file)
        (model := Colours()).load_state_dict(content["state_dict"] if form == "nested" else content)
        assert torch.equal(model.head.bias, WEIGHTS["head.bias"] + 0.25)
        assert predictor_of(tmp_path, checkpoint=str(file)).trained_on == RECORD
        write_like(model, str(file), False, tmp_path / "again.pth")
        assert read_checkpoint(tmp_path / "again.pth").trained_on is None


@pytest.mark.slow
def test_what_is_exported_from_a_checkpoint_carries_its_record(tmp_path):
    onnx = pytest.importorskip("onnx")
    write_like(Colours(), None, False, tmp_path / "model.pth", RECORD)
    model = "--model", write_model(tmp_path), "--checkpoint", tmp_path / "model.pth"
    assert command("test", *model, *write_scenes(tmp_path), "--method", "source", "--work-dir", tmp_path / "run") == 0
    assert command("export", tmp_path / "run") == 0
    assert read_checkpoint(tmp_path / "run/adapted.pth").trained_on == RECORD
    assert command("export", *model, "--size", 48, 64, "--out", tmp_path / "model.onnx") == 0
    notes = {each.key: each.value for each in onnx.load(tmp_path / "model.onnx").metadata_props}
    assert json.loads(notes["trained_on"]) == RECORD


SECOND_SETS = {
    "timm": ({"state_dict": WEIGHTS, "state_dict_ema": others()}, lambda new: new["state_dict_ema"]["head.bias"]),
    "mmengine": ({"state_dict": WEIGHTS, "ema": others("module.{}")}, lambda new: new["ema"]["module.head.bias"]),
    "mmcv": (WEIGHTS | others("ema_{}", "_"), lambda new: new["ema_head_bias"]),
    "Lightning": (others("net.{}") | others("model_ema.{}", ""), lambda new: new["model_ema.headbias"]),
    "torch_ema": (
        {"model": WEIGHTS, "ema": {"shadow_params": [each.detach() for each in Colours().parameters()]}},
        lambda new: new["ema"]["shadow_params"][-1],
    ),
}


@pytest.mark.parametrize("name", SECOND_SETS)
def test_no_second_set_keeps_the_old_weights(tmp_path, name):
    content, bias_in = SECOND_SETS[name]
    assert torch.equal(bias_in(rewritten(tmp_path, content)), WEIGHTS["head.bias"] + 0.25)


def test_the_first_set_follows_a_chosen_second_and_another_network_stays(tmp_path):
    wider = others() | {"stem.weight": torch.ones(4, 3, 1, 1)}
    new = rewritten(tmp_path, {"model": WEIGHTS, "ema": others(), "teacher": wider}, ":ema")
    assert torch.equal(new["model"]["head.bias"], WEIGHTS["head.bias"] + 0.25)
    assert torch.equal(new["teacher"]["head.bias"], WEIGHTS["head.bias"])


def test_hyper_parameters_survive_and_what_cannot_is_named(tmp_path, caplog):
    when = datetime.datetime(2020, 1, 2, tzinfo=datetime.UTC)
    given = {"options": argparse.Namespace(classes=5, out=Path("a")), "root": Path("b"), "when": when, "size": (1, 2)}
    more = {"weights": np.array([0.5, 2], np.float32), "odd": range(3)}
    new = rewritten(tmp_path, {"state_dict": others("net.{}"), "hyper_parameters": given, "more": more})
    assert new["hyper_parameters"] == given
    np.testing.assert_array_equal(new["more"]["weights"], more["weights"], strict=True)
    assert "as None: more.odd." in caplog.text


class LowRank(Colours):
    """As in loralib, eval() adds an update to the weight, and train() takes it out."""

    def __init__(self):
        super().__init__()
        self.up, self.down, self.merged = nn.Parameter(torch.ones(5, 1)), nn.Parameter(torch.ones(1, 3)), False

    def train(self, mode=True):
        if self.merged == mode:
            self.head.weight.data += (-1 if mode else 1) * (self.up @ self.down).detach()[..., None, None]
            self.merged = not mode
        return super().train(mode)


class BuiltMerged(Colours):
    def __init__(self):
        super().__init__()
        self.merged = False
        self.eval()

    def train(self, mode=True):
        self.head.bias.data += (self.merged == mode) * (-1 if mode else 1)
        self.merged = not mode
        return super().train(mode)


@pytest.mark.parametrize("kind", [LowRank, BuiltMerged])
@pytest.mark.parametrize("has_source", [True, False])
def test_weights_that_eval_merges_are_merged_once_after_loading(tmp_path, kind, has_source):
    torch.save(kind().state_dict(), tmp_path / "old.pth")
    source = str(tmp_path / "old.pth") if has_source else None
    model = trained(predictor_of(tmp_path, kind, checkpoint=source).network.model)
    wanted = model(IMAGES)
    write_like(model, source, False, tmp_path / "model.pth")
    (loaded := kind()).load_state_dict(torch.load(tmp_path / "model.pth"))
    torch.testing.assert_close(loaded.eval()(IMAGES), wanted)
    torch.testing.assert_close(model(IMAGES), wanted)


def test_a_tensor_that_safetensors_keeps_under_one_name_is_loaded_and_written(tmp_path):
    def build():
        model = Colours()
        model.again = model.head
        return model

    safetensors.torch.save_model(trained(build()), source := str(tmp_path / "old.safetensors"))
    load_weights(model := build(), read_checkpoint(source).state_dict, source)
    write_like(trained(model), source, False, tmp_path / "model.pth", RECORD)
    safetensors.torch.load_model(loaded := build(), tmp_path / "model.safetensors")
    torch.testing.assert_close(loaded.head.bias, WEIGHTS["head.bias"] + 0.5)
    torch.testing.assert_close(model.head.bias, loaded.head.bias)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    "change",
    [
        lambda model: nn.utils.weight_norm(model.head),
        lambda model: nn.utils.parametrizations.weight_norm(model.head),
        lambda model: prune.l1_unstructured(model.head, "weight", 0.4),
        lambda model: model.half(),
    ],
)
def test_derived_weights_and_half_precision_keep_their_form(tmp_path, change):
    change(given := Colours())
    to_float32(model := copied(given))
    write_like(trained(model), None, False, tmp_path / "model.pth")
    saved = torch.load(tmp_path / "model.pth")
    assert {key: each.dtype for key, each in saved.items()} == {k: each.dtype for k, each in given.state_dict().items()}
    given.load_state_dict(saved)
    torch.testing.assert_close(given.float().eval()(IMAGES), model(IMAGES))


@pytest.mark.slow
@pytest.mark.parametrize("source", [None, "old", "old/model.safetensors"])
def test_a_transformers_model_gets_a_folder_which_is_a_checkpoint_too(tmp_path, source):
    from tests.hf_models import segformer

    def load(model="old", checkpoint=None):
        return load_predictor(ModelSettings("segmentation", f"hf:{tmp_path / model}", checkpoint))

    for part in segformer():
        part.save_pretrained(tmp_path / "old")
    source = source and str(tmp_path / source)
    model = trained(load(checkpoint=source).network.model)
    written = write_like(model, source, False, tmp_path / "model.pth", RECORD)
    wanted = model(IMAGES).logits
    torch.testing.assert_close(
        type(model).from_pretrained(tmp_path / "model")(IMAGES).logits, wanted, rtol=1e-4, atol=1e-4
    )
    forms = [*written, f"hf:{tmp_path / 'model'}", tmp_path / "model/model.safetensors"]
    for predictor in (load("model"), *(load(checkpoint=str(each)) for each in forms)):
        torch.testing.assert_close(predictor.network.model(IMAGES).logits, wanted, rtol=1e-4, atol=1e-4)
        assert predictor.trained_on == RECORD


@pytest.mark.slow
def test_a_folder_in_shards_is_read_and_one_of_another_architecture_is_refused(tmp_path):
    from tests.hf_models import segformer, upernet

    model, processor = segformer()
    for part in (model, processor):
        part.save_pretrained(tmp_path / "old")
    trained(model).save_pretrained(tmp_path / "shards", max_shard_size="20KB")
    upernet()[0].save_pretrained(tmp_path / "other")
    found = load_predictor(ModelSettings("segmentation", f"hf:{tmp_path / 'old'}", str(tmp_path / "shards")))
    torch.testing.assert_close(found.network.model(IMAGES).logits, model.eval()(IMAGES).logits, rtol=1e-4, atol=1e-4)
    with pytest.raises(UserError, match="does not fit the model"):
        load_predictor(ModelSettings("segmentation", f"hf:{tmp_path / 'old'}", str(tmp_path / "other")))
