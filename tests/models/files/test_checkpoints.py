"""Checkpoints as people have them."""

import argparse
import collections
import itertools
import os
import pathlib
import zipfile

import numpy as np
import pytest
import safetensors.torch
import torch
from mmengine.config import ConfigDict
from mmengine.logging import HistoryBuffer
from torch import nn

from gold_seg.errors import UserError
from gold_seg.models.devices import resolve_device
from gold_seg.models.files.checkpoints import load_weights, read_checkpoint, weights_digest


def network(seed=0):
    """Its weights are exact in 16 bits."""
    model = nn.ModuleDict({"conv": nn.Conv2d(3, 4, 1), "bn": nn.BatchNorm2d(4), "auxiliary_head": nn.Linear(4, 2)})
    for parameter in model.parameters():
        parameter.data = torch.randint(-64, 64, parameter.shape, generator=torch.Generator().manual_seed(seed)) / 64
    return model


WEIGHTS = network().state_dict()
BOOKKEEPING = {
    "meta": {
        "dataset_meta": ConfigDict(
            classes=np.array(["road", "café"]), palette=np.asfortranarray([[1, 2, 3], [4, 5, 6]])
        ),
        "seed": np.int64(7),
        "torch": torch.__version__,
    },
    "message_hub": {"log_scalars": {"loss": HistoryBuffer([0.5, 0.25], [1, 1]), "empty": HistoryBuffer()}},
    "args": argparse.Namespace(out=pathlib.Path("out")),
    "optimizer": {"state": collections.defaultdict(dict, {0: {"momentum": torch.ones(2)}})},
    "odd": [np.array([None, "a"], object), np.random.RandomState(0).get_state()],
}


def prefixed(prefix):
    return {prefix + name: tensor for name, tensor in WEIGHTS.items()}


def load(path, **options):
    model = network(seed=1)
    load_weights(model, read_checkpoint(path, **options).state_dict, path)
    return model


FORMS = {
    "bare": WEIGHTS,
    "mmengine": {"state_dict": WEIGHTS, **BOOKKEEPING},
    "CarlaTTA": {"model": WEIGHTS, "optimizer": torch.optim.SGD(network().parameters()).state_dict(), "iter": 9},
    "tutorial": {"model_state_dict": WEIGHTS, "loss": torch.tensor(0.5)},
    "module": {"state_dict": prefixed("module.")},
    "RobustBench": {"state_dict": prefixed("module.model.")},
    "compiled": prefixed("_orig_mod.module."),
    "float16": network().half().state_dict(),
    "bfloat16": network().bfloat16().state_dict(),
    "no counters": {name: tensor for name, tensor in WEIGHTS.items() if "num_batches" not in name},
    "no auxiliary head": {name: tensor for name, tensor in WEIGHTS.items() if "auxiliary" not in name},
    "another auxiliary head": WEIGHTS
    | {"auxiliary_head.weight": torch.ones(1), "auxiliary_head.1.bias": torch.ones(1)},
}


@pytest.mark.parametrize("zipped", [True, False])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_model(tmp_path, form, zipped):
    torch.save(FORMS[form], tmp_path / "a.pth", _use_new_zipfile_serialization=zipped)
    model = load(tmp_path / "a.pth")
    torch.testing.assert_close(model.conv.state_dict(), network().conv.state_dict(), rtol=0, atol=0)
    assert weights_digest(model) == weights_digest(network()) != weights_digest(network(seed=1))


@pytest.mark.parametrize("trust", [False, True])
def test_numpy_objects_in_the_meta_become_plain_values(tmp_path, trust):
    torch.save(FORMS["mmengine"], tmp_path / "a.pth")
    with torch.serialization.safe_globals([np.ndarray, np.dtype]):
        allowed = set(torch.serialization.get_safe_globals())
        meta = read_checkpoint(tmp_path / "a.pth", trust=trust).meta
        assert set(torch.serialization.get_safe_globals()) == allowed
    assert meta["dataset_meta"] == {"classes": ["road", "café"], "palette": [[1, 2, 3], [4, 5, 6]]}
    assert meta["seed"] == 7


@pytest.mark.parametrize("name", ["a.safetensors", "a.pth"])
def test_safetensors_are_known_by_their_content(tmp_path, name):
    safetensors.torch.save_file(prefixed("module."), tmp_path / name, {"CLASSES": '["road"]', "format": "pt"})
    assert weights_digest(load(tmp_path / name)) == weights_digest(network())
    assert read_checkpoint(tmp_path / name).meta["CLASSES"] == ["road"]


def test_a_file_saved_on_a_gpu(tmp_path, monkeypatch):
    monkeypatch.setattr(torch.serialization, "location_tag", lambda storage: "cuda:3")
    torch.save(WEIGHTS, tmp_path / "a.pth")
    assert b"cuda:3" in (tmp_path / "a.pth").read_bytes()
    assert weights_digest(load(tmp_path / "a.pth")) == weights_digest(network())


def test_code_in_a_checkpoint_runs_only_with_trust(tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save({"state_dict": WEIGHTS, "extra": MakesFolder()}, tmp_path / "a.pth")
    with pytest.raises(UserError, match=r"a\.pth holds a Python object \(\w+\.mkdir\).*--trust-checkpoint"):
        read_checkpoint(tmp_path / "a.pth")
    assert not (tmp_path / "ran").exists()
    read_checkpoint(tmp_path / "a.pth", trust=True)
    assert (tmp_path / "ran").exists()


@pytest.mark.parametrize(("content", "protocol"), [(network(), 2), (WEIGHTS, 5)])
def test_whole_models_and_new_pickle_protocols_need_trust(tmp_path, content, protocol):
    torch.save(content, tmp_path / "a.pth", pickle_protocol=protocol)
    with pytest.raises(UserError, match="--trust-checkpoint"):
        read_checkpoint(tmp_path / "a.pth")
    assert weights_digest(load(tmp_path / "a.pth", trust=True)) == weights_digest(network())


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"\n<!DOCTYPE html><title>Quota exceeded</title>", "is an HTML page"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:4d7a\nsize 12345\n", "is a Git LFS pointer"),
        (b"model = dict()", "is neither a PyTorch nor a safetensors file"),
    ],
)
def test_what_is_no_checkpoint_is_named(tmp_path, content, cause):
    (tmp_path / "a.pth").write_bytes(content)
    with pytest.raises(UserError, match=rf"a\.pth {cause}"):
        read_checkpoint(tmp_path / "a.pth")


@pytest.mark.parametrize("form", ["zip", "legacy", "safetensors"])
def test_a_cut_off_file_is_named_wherever_it_ends(tmp_path, form):
    path = tmp_path / "a.pth"
    if form == "safetensors":
        safetensors.torch.save_file(WEIGHTS, path)
    else:
        torch.save(FORMS["mmengine"], path, _use_new_zipfile_serialization=form == "zip")
    data = path.read_bytes()
    for length in range(len(data) - 1, 9, -len(data) // 40):
        path.write_bytes(data[:length])
        with pytest.raises(UserError, match=r"a\.pth is cut off"):
            read_checkpoint(path)


def test_other_mistakes_are_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "ckpt.zip", "w") as archive:
        archive.writestr("ckpt/a.pth", "")
    torch.save({"epoch": 3}, tmp_path / "a.pth")
    causes = {"ckpt.zip": "Unpack it", "a.pth": "no state dict, only the keys epoch", "b": "not exist", "": "a folder"}
    for name, cause in causes.items():
        with pytest.raises(UserError, match=cause):
            read_checkpoint(tmp_path / name)


def test_weights_that_do_not_fit_are_named_and_none_is_loaded():
    weights = WEIGHTS | {"conv.weight": torch.ones(5, 3, 1, 1), "neck.bias": torch.ones(1)}
    weights["bn.weight"] = torch.full((4,), torch.nan)
    del weights["bn.bias"]
    model = network(seed=1)
    message = r"a\.pth .*Missing.*bn\.bias.*Unexpected.*neck\.bias.*conv\.weight is \[5, 3, 1, 1\].*NaN.*bn\.weight"
    with pytest.raises(UserError, match=message):
        load_weights(model, weights, "a.pth")
    assert weights_digest(model) == weights_digest(network(seed=1))


def test_devices(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert resolve_device() == resolve_device("CPU") == torch.device("cpu")
    with pytest.raises(UserError, match=r"--device cuda: .*no CUDA GPU"):
        resolve_device("cuda")
    for name in ("gpu", "0", "cuda:x", "meta", ""):
        with pytest.raises(UserError, match="Unknown --device"):
            resolve_device(name)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    assert (resolve_device(), resolve_device("cuda:1")) == (torch.device("cuda"), torch.device("cuda:1"))
    with pytest.raises(UserError, match="from 0 to 1"):
        resolve_device("cuda:2")


def test_auto_passes_over_a_gpu_that_pytorch_has_no_kernels_for(monkeypatch, caplog):
    gpus = [(6, 1), (12, 0), (8, 9)]
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: len(gpus))
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda index: gpus[index])
    for built, wanted in {
        "sm_75 sm_86": "cuda:2",
        "sm_90 compute_90": "cuda:1",
        "sm_60": "cuda",
        "sm_70": "cpu",
    }.items():
        monkeypatch.setattr(torch.cuda, "get_arch_list", built.split)
        assert resolve_device() == torch.device(wanted)
    assert "no kernels for GPU 0" in caplog.text
    with pytest.raises(UserError, match=r"compute capability is 6\.1"):
        resolve_device("cuda")


def test_a_binary_serves_the_gpus_that_pytorch_says_it_does(monkeypatch):
    if not hasattr(torch.cuda, "DEVICE_REQUIREMENT_POST_JETSON_SBSA_UNIFICATION"):
        pytest.skip("this release of PyTorch has no table of them")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    for cuda, code, gpu in itertools.product(("12.6", "13.2"), *[torch.cuda.DEVICE_REQUIREMENT] * 2):
        monkeypatch.setattr(torch.version, "cuda", cuda)
        monkeypatch.setattr(torch.cuda, "get_arch_list", lambda code=code: [f"sm_{code}"])
        monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _, gpu=gpu: divmod(gpu, 10))
        assert (resolve_device().type == "cuda") == torch.cuda._code_compatible_with_device(gpu, code), (
            cuda,
            code,
            gpu,
        )


AVERAGED = network(seed=2).state_dict()
SEVERAL = {
    "model_ema": {"model_ema": AVERAGED, "model": WEIGHTS, "epoch": 3},
    "ema.module": {"ema": {"module": AVERAGED, "updates": 9}, "network": WEIGHTS, "loss": torch.ones(())},
    "ema_state_dict": {
        "state_dict": WEIGHTS,
        "ema_state_dict": {"steps": torch.tensor(4)} | {f"module.{name}": each for name, each in AVERAGED.items()},
    },
    "ema.net": {"state_dict": {f"ema.net.{name}": each for name, each in AVERAGED.items()} | prefixed("net.")},
    "model_ema.module": WEIGHTS | {f"model_ema.module.{name}": each for name, each in AVERAGED.items()},
}


@pytest.mark.parametrize("key", SEVERAL)
def test_a_second_set_of_weights_is_named_and_can_be_chosen(tmp_path, key, caplog):
    torch.save(SEVERAL[key], file := tmp_path / "a.pth")
    assert weights_digest(load(file)) == weights_digest(network()) and f"{file}:{key}." in caplog.text
    assert weights_digest(load(f"{file}:{key}")) == weights_digest(network(seed=2))
    with pytest.raises(UserError, match=r"Unknown key in the checkpoint .*'best'"):
        load(f"{file}:best")


@pytest.mark.parametrize("prefix", ["", "model.", "segmenter.net."])
def test_the_tensors_of_a_loss_are_named_and_left_out(tmp_path, prefix, caplog):
    torch.save({"state_dict": prefixed(prefix) | {"criterion.weight": torch.ones(4)}}, tmp_path / "a.pth")
    assert weights_digest(load(tmp_path / "a.pth")) == weights_digest(network()) and "criterion.weight" in caplog.text


def test_a_wrapper_takes_the_weights_of_the_network_in_it():
    wrapper = nn.ModuleDict({"net": network(seed=1), "loss": nn.CrossEntropyLoss(torch.ones(4))})
    assert load_weights(wrapper, WEIGHTS, "a.pth")["net.bn.bias"] is WEIGHTS["bn.bias"]
    assert weights_digest(wrapper.net) == weights_digest(network())
    with pytest.raises(UserError, match=r"Missing.*metric_head\.weight"):
        load_weights(nn.ModuleDict({**network(), "metric_head": nn.Linear(1, 1)}), WEIGHTS, "a.pth")
